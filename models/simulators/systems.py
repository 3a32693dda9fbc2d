"""A batch of independent runs of a simulator under one policy."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.policy import Policy
from torchsa.models.functions.prepared import ReturnedToPython
from torchsa.models.simulators.acting import actor_for
from torchsa.models.simulators.action_cache import ActionCache
from torchsa.models.simulators.graph import can_walk
from torchsa.models.simulators.graph_runs import GraphRuns, Stretch
from torchsa.numerics.generators import new_generator

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_FIRST_STRETCH = 16
_MOST_NOISE = 2**20
"""Numbers that are drawn at once."""


class Systems:
    """Each run's noise does not depend on the policy, nor on the other runs.

    Where actions can be remembered, a compiled loop takes a stretch of steps at a time. It gives
    the same results as single steps do.

    Attributes:
        alive: the numbers of the runs that have not been dropped.
    """

    def __init__(self, problem: "Simulation", policy: Policy, seed: int, runs: int) -> None:
        problem.refresh()
        self.problem = problem
        self.runs = runs
        self.alive = torch.arange(runs)
        self._generator = new_generator(seed)
        self._randomness = Randomness(new_generator(seed, 1))
        self._actor = actor_for(problem, problem.as_policy(policy))
        self._states = problem.reset(runs, self._generator)
        self._noise = problem.noise(runs, self._generator).clone()[None]
        self._drawn = 1
        self._longest = max(1, _MOST_NOISE // max(1, self._noise.numel()))
        self._compiled: GraphRuns | None = None
        self._ahead: Stretch | None = None
        if isinstance(self._actor, ActionCache) and can_walk(problem, self._states):
            self._compiled = GraphRuns(problem, self._actor.decide, self._states)

    def take(self, most: int) -> Stretch:
        """From 1 to `most` steps of the runs that are alive."""
        if self._ahead is None:
            if not len(self._noise):
                self._draw()
            self._ahead = self._walk() or self._step()
        taken = self._ahead
        self._ahead = None
        if len(taken.costs) > most:
            self._ahead = taken.part(slice(most, None))
            taken = taken.part(slice(most))
        if self._compiled is None or len(self.alive) == self.runs:
            return taken
        return taken.part((slice(None), self.alive))

    def keep(self, which: Tensor) -> None:
        """Drop the runs that have ended."""
        self._states = self._states[which.to(self._states.device)]
        self.alive = self.alive[which]

    def _draw(self) -> None:
        """Stretches grow, and stop at the time limit, after which a step may make no sense."""
        steps = min(max(self._drawn, _FIRST_STRETCH), self._longest)
        if self.problem.time_limit:
            steps = min(steps, self.problem.time_limit - self._drawn)
        noise = self.problem.noise(steps * self.runs, self._generator)
        self._noise = noise.unflatten(0, (steps, self.runs)).clone()
        self._drawn += steps

    def _walk(self) -> Stretch | None:
        compiled = self._compiled
        if compiled is None:
            return None
        try:
            stretch = compiled.advance(self._noise) if compiled.pays else None
        except ReturnedToPython:
            stretch = None
        if stretch is None:
            self._states = compiled.states[self.alive]
            self._compiled = None
        else:
            self._noise = self._noise[:0]
        return stretch

    def _step(self) -> Stretch:
        noise = self._noise[0]
        self._noise = self._noise[1:]
        randomness = self._randomness
        if len(self.alive) < self.runs:
            noise = noise[self.alive.to(noise.device)]
            randomness = Randomness(randomness.generator, self.alive, self.runs)
        step = self.problem.apply(self._states, self._actor(self._states, randomness), noise)
        self._states = step.reached
        return Stretch(step.costs, step.ended, step.durations).part(None)
