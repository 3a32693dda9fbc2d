"""Running phantoms from the steps of a simulator's path."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_size
from torchsa.core.errors import InputError
from torchsa.core.path import Path, Phantoms, Plan
from torchsa.models.simulators.acting import Actor
from torchsa.models.simulators.graph_phantoms import GraphPhantoms
from torchsa.models.simulators.ledger import NEGLIGIBLE, Ledger
from torchsa.numerics.generators import new_generator

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_HORIZON = 1000
"""For phantoms that no discount or time limit stops."""


class SimulationBrancher:
    """Restarts the simulator from the `states` of one path, which had these `ages`.

    Attributes:
        attached: gives the path with costs that have their gradient in the simulator's parameters.
    """

    def __init__(
        self,
        problem: "Simulation",
        drawing: Actor,
        likeliest: Actor,
        compiled: GraphPhantoms,
        states: Tensor,
        ages: Tensor | None,
        seed: int,
        attached: Callable[[Path], Path],
    ) -> None:
        self.attached = attached
        self._problem = problem
        self._drawing = drawing
        self._likeliest = likeliest
        self._compiled = compiled
        self._states = states.flatten(0, 1)
        self._ages = ages
        self._seed = seed

    def __call__(self, steps: Tensor, actions: Tensor, horizon: int | None) -> Phantoms:
        plan = Plan(repeats=1, horizon=horizon or self._usual_horizon(), pause=0, watched=0)
        return self.look_ahead(steps, actions, plan, likeliest=False)[1]

    @torch.no_grad()
    def look_ahead(
        self, steps: Tensor, actions: Tensor, plan: Plan, likeliest: bool
    ) -> tuple[Phantoms, Phantoms]:
        """The phantoms at the pause, and at the end. They may take the `likeliest` actions."""
        roots = self._states[steps]
        left = self._left(steps)
        entries = plan.repeats * actions.shape[:2].numel() * roots[0].numel()
        check_size(entries, "the phantoms", "Use fewer branches.")
        both = self._compiled(roots, left, actions, plan, self._seed) if likeliest else None
        if both is None:
            repeated = (torch.cat([part] * plan.repeats) for part in (roots, left, actions))
            early, late = self._batched(
                self._likeliest if likeliest else self._drawing, plan, *repeated
            )
            both = early.leading(plan.watched * len(steps)), late
        check_finite(both[1].costs, "the phantoms' costs")
        return both

    def _batched(
        self, actor: Actor, plan: Plan, roots: Tensor, left: Tensor, actions: Tensor
    ) -> tuple[Phantoms, Phantoms]:
        problem = self._problem
        width = actions.shape[1]
        generator = new_generator(self._seed, 1)
        ledger = Ledger(problem.objective, left, width, problem.kinds)
        states = roots.repeat_interleave(width, 0)
        early = None
        for elapsed in range(plan.horizon):
            randomness = Randomness(generator, ledger.groups, ledger.branches)
            step = problem.advance(actor if elapsed else actions.flatten(0, 1), states, randomness)
            states = ledger.enter(step)
            if not len(states):
                break
            if elapsed + 1 == plan.pause:
                early = ledger.phantoms(states)
        check_finite(states, "the phantoms' states")
        late = ledger.phantoms(states)
        return early or late, late

    @torch.enable_grad()
    def slopes(self, steps: Tensor, actions: Tensor, horizon: int) -> tuple[Tensor, int]:
        """``[kinds, steps, ...]``: the derivative of the cost ahead in each first action.

        Also how many steps that took.
        """
        problem = self._problem
        randomness = Randomness(new_generator(self._seed, 1))
        first = actions.detach() + torch.zeros_like(actions, requires_grad=True)
        states = self._states[steps]
        left = self._left(steps)
        rows = torch.arange(len(steps))
        weights = torch.ones(len(steps), dtype=torch.float64)
        total = torch.zeros(problem.kinds + 1, dtype=torch.float64)
        taken = 0
        for elapsed in range(horizon):
            step = problem.advance(self._drawing if elapsed else first, states, randomness)
            taken += len(states)
            spent = weights if step.durations is None else step.durations
            total = total + torch.cat([weights @ step.costs, spent.sum()[None]])
            weights = weights * problem.objective.survival_over(step.durations)
            going = (left[rows] > elapsed + 1) & (weights > NEGLIGIBLE)
            if step.ended is not None:
                going &= ~step.ended
            if not going.any():
                break
            states = step.reached[going]
            rows = rows[going]
            weights = weights[going]
        return _derivatives(total, first, problem.name), taken

    def _left(self, steps: Tensor) -> Tensor:
        """The steps that the time limit leaves to each branch."""
        limit = self._problem.time_limit
        if limit is None or self._ages is None:
            return torch.full((len(steps),), 2**62)
        return limit - self._ages.flatten()[steps]

    def _usual_horizon(self) -> int:
        objective = self._problem.objective
        enough = min(objective.steps_until(NEGLIGIBLE), objective.time_limit or math.inf)
        if enough > 1e6:
            return _HORIZON
        return max(int(enough) + 1, _HORIZON if self._problem.timed else 0)


def _derivatives(totals: Tensor, actions: Tensor, name: str) -> Tensor:
    slopes: list[Any] = [None]
    if totals.requires_grad:
        slopes = [
            torch.autograd.grad(total, actions, retain_graph=True, allow_unused=True)[0]
            for total in totals
        ]
    if slopes[0] is None:
        raise InputError(
            f"autograd cannot follow {name}.step from the action to the cost; use WeakDerivative"
        )
    result = torch.stack(slopes)
    check_finite(result, "the cost's derivative in the action")
    return result
