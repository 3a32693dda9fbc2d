"""Independent runs of a simulator under one policy, which go on stretch by stretch."""

import torch
from torch import Tensor

from torchsa.core.checks import check_size
from torchsa.core.policy import Policy
from torchsa.models.rollout.accounts import Task
from torchsa.models.rollout.acting import Actor
from torchsa.models.rollout.dynamics import Dynamics
from torchsa.models.rollout.noise import Noise
from torchsa.models.rollout.rollout import Rollout
from torchsa.models.scores.runs import StepSample
from torchsa.numerics.generators import new_generator, next_seed

_MOST_NOISE = 2**20
"""Numbers that are drawn at once."""
_MOST_KEPT_STEPS = 2**18
_MOST_KEPT_NUMBERS = 2**22


class Replications:
    """Independent replications of a simulator under one policy, side by side.

    Their noise does not depend on the policy, so under one seed policies share random numbers.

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
        check_size(runs * dynamics.kinds, "the runs' costs and metrics", "Ask for fewer runs.")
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

    @property
    def sample_size(self) -> int:
        """About how many steps `each_step` keeps."""
        return max(1, min(_MOST_KEPT_STEPS, _MOST_KEPT_NUMBERS // self.dynamics.kinds))

    def each_step(self, steps: int) -> StepSample:
        """The columns of the next `steps`, undiscounted; or of a random share of them."""
        blocks = []
        share = 1.0
        kept = 0
        for _ in range(steps):
            weights = self.weights
            if not weights.any():
                break
            drawn = torch.rand(len(weights), generator=self._generator) < share
            which = (drawn & (weights > 0)).nonzero()[:, 0]
            undiscounted = self.run(1)[which, :-2] / weights[which, None]
            blocks.append(torch.column_stack([which, undiscounted]))
            kept += len(which)
            if kept > 2 * self.sample_size:
                rows = torch.cat(blocks)
                blocks = [rows[torch.rand(len(rows), generator=self._generator) < 1 / 2]]
                kept = len(blocks[0])
                share /= 2
        rows = torch.cat(blocks)
        return StepSample(rows[:, 1:], rows[:, 0].long())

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
