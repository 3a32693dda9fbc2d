"""Independent runs of a simulator under one policy, which go on stretch by stretch."""

import torch
from torch import Tensor

from torchsa.core.policy import Policy
from torchsa.models.rollout.accounts import Task
from torchsa.models.rollout.acting import Actor
from torchsa.models.rollout.dynamics import Dynamics
from torchsa.models.rollout.noise import Noise
from torchsa.models.rollout.rollout import Rollout
from torchsa.numerics.generators import new_generator, next_seed

_MOST_NOISE = 2**20
"""Numbers that are drawn at once."""


class Replications:
    """Each run's noise does not depend on the policy, nor on the other runs.

    Args:
        roots: where they begin, if not afresh. Runs that share a root share their noise.

    Attributes:
        states: those of the runs. One that has ended has some state, which means nothing.
        weights: what the discount has left of each run; 0 once it has ended.
        steps: how many each has taken, and `taken` how many they all have.
        left: the steps that each may take in all, if they are limited.
        moves: those of a `Task`, for the stretches to come.
    """

    def __init__(
        self, dynamics: Dynamics, policy: Policy, seed: int, runs: int, roots: Tensor | None = None
    ) -> None:
        self.dynamics = dynamics
        self._rollout = Rollout(Actor(dynamics, policy))
        self._generator = new_generator(seed)
        self._copies = 1 if roots is None else runs // len(roots)
        firsts = dynamics.reset(runs, self._generator) if roots is None else roots
        self.states = firsts.repeat_interleave(self._copies, 0)
        self.moves: Tensor | None = None
        self.left: Tensor | None = None
        self.taken = 0
        self._memory: Tensor | None = None
        self.weights = torch.ones(runs, dtype=torch.float64)
        self.steps = 0
        numbers = runs * dynamics.noise(1, self._generator).numel()
        self._longest = max(1, _MOST_NOISE // max(1, numbers))

    def run(self, steps: int, taper: Tensor | None = None) -> Tensor:
        """``[runs, kinds + 2]``: the totals of a `Report`, over the next `steps`."""
        totals = torch.zeros(len(self.weights), self.dynamics.kinds + 2, dtype=torch.float64)
        for begin in range(0, steps, self._longest):
            end = min(begin + self._longest, steps)
            if self.weights.any():
                totals += self._stretch(end - begin, None if taper is None else taper[begin:end])
        return totals

    def _stretch(self, steps: int, taper: Tensor | None) -> Tensor:
        runs = len(self.weights)
        noise = self.dynamics.noise(steps * runs // self._copies, self._generator)
        task = Task(
            self.states,
            [(steps, runs)],
            next_seed(self._generator),
            memory=self._memory,
            left=None if self.left is None else self.left - self.steps,
            weights=self.weights,
            noise=Noise(noise.repeat_interleave(self._copies, 0)),
            negligible=0.0,
            taper=taper,
            moves=self.moves,
        )
        (report,) = self._rollout(task)
        self.steps += steps
        self.taken += report.steps
        self.weights = report.weights[:, 0]
        if len(report.states):
            self.states = report.states[report.rows[:, 0]]
            self._memory = None if report.memory is None else report.memory[report.rows[:, 0]]
        return report.totals[:, 0]
