"""Running phantoms from the steps of a simulator's path."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_size
from torchsa.core.errors import InputError
from torchsa.core.objective import NEGLIGIBLE, Objective
from torchsa.core.path import Front, Path, Phantoms, Plan
from torchsa.models.rollout.accounts import Report, Task
from torchsa.models.rollout.acting import Systems
from torchsa.models.rollout.dynamics import Dynamics
from torchsa.models.rollout.outcomes import idle_actions
from torchsa.models.rollout.rollout import Rollout
from torchsa.numerics.generators import new_generator
from torchsa.numerics.hashing import RowTable
from torchsa.numerics.random import derive_seed

_HORIZON = 1000
"""For phantoms that no discount or time limit stops."""
_NEARLY_1 = 0.999
"""Lookahead's discount for an episode's total. With none, any value would be consistent in a cycle
of free steps, and a policy that idles there for ever would never learn that it gains nothing."""
_RATE_RUNS = 256
"""So many runs, of at least as many steps, show the policy's cost per unit of time."""


@dataclass(frozen=True)
class SimulationBrancher:
    """Restarts the simulator from the steps of one path. The tensors have a row for each step.

    Attributes:
        left: the steps to the time limit, if there is one.
        attached: gives the path with costs that have their gradient in the simulator's parameters.
    """

    drawing: Rollout
    greedy: Rollout
    states: Tensor
    memory: Tensor | None
    left: Tensor | None
    seed: int
    attached: Callable[[Path], Path]

    def __call__(self, steps: Tensor, actions: Tensor, horizon: int | None) -> Phantoms:
        stops = [(horizon or self._usual_horizon(), len(steps))]
        task = self._task(steps, stops)._replace(first_actions=actions)
        return _phantoms(self._run(self.drawing, task)[0])

    def look_ahead(
        self, steps: Tensor, actions: Tensor, plan: Plan, greedy: bool
    ) -> tuple[Phantoms, Phantoms]:
        """The phantoms at the pause, and at the end. They may take the `greedy` actions."""
        rollout = self.greedy if greedy else self.drawing
        stops = [(plan.pause, plan.watched * len(steps)), (plan.horizon, plan.repeats * len(steps))]
        task = self._task(steps, stops)._replace(first_actions=actions)
        if (guess := plan.values) and self.left is None:
            task = task._replace(values=lambda states: guess(_features(states)))
        idle = None
        if self._dynamics.objective == Objective(discount=1):
            task = task._replace(discount=_NEARLY_1)
            idle = idle_actions(self._dynamics, task.states, actions, task.seed)
        rate = self._rate(rollout, plan.horizon)
        early, late = (
            _phantoms(report)._replace(front=_front(report, task.left, elapsed), rate=rate)
            for report, (elapsed, _) in zip(self._run(rollout, task), stops, strict=True)
        )
        return early, late._replace(idle=idle)

    @property
    def _dynamics(self) -> Dynamics:
        return self.drawing.actor.dynamics

    def _spread_steps(self) -> Tensor:
        """Evenly spaced steps of the path, from which to measure a long-run average."""
        return torch.linspace(0, len(self.states) - 1, _RATE_RUNS).long()

    def _task(self, steps: Tensor, stops: list[tuple[int, int]]) -> Task:
        memory, left = (None if part is None else part[steps] for part in (self.memory, self.left))
        return Task(self.states[steps], stops, derive_seed(self.seed, 1), memory=memory, left=left)

    def _run(self, rollout: Rollout, task: Task) -> list[Report]:
        entries = task.branches * task.width * task.states[0].numel()
        check_size(entries, "the phantoms", "Use fewer branches.")
        try:
            return rollout(task)
        finally:
            rollout.forget()

    def _rate(self, rollout: Rollout, horizon: int) -> Tensor | None:
        """The long-run cost of a unit of time, which prices the phantoms' unequal durations.

        The path's own would not do, since it explores and the phantoms do not.
        """
        dynamics = self._dynamics
        if not (dynamics.timed and dynamics.objective.discount is None and rollout.actor.greedy):
            return None
        length = max(horizon, _RATE_RUNS)
        second_half = (torch.arange(length) >= length // 2).double()
        task = self._task(self._spread_steps(), [(length, _RATE_RUNS)])._replace(taper=second_half)
        *costs, time, _ = rollout(task)[0].totals.sum((0, 1))
        return torch.stack(costs) / time if time else None

    def criterion(self, steps: int, greedy: bool) -> tuple[Tensor, int]:
        """Each kind of cost of the policy, from about so many steps; and their number.

        For the long-run average the runs begin on the path, and otherwise afresh.
        """
        dynamics = self._dynamics
        seed = derive_seed(self.seed, 2)
        is_average = dynamics.objective.discount is None
        if is_average:
            task = self._task(self._spread_steps(), [(math.ceil(steps / _RATE_RUNS), _RATE_RUNS)])
        else:
            length = self._usual_horizon()
            starts = dynamics.reset(min(_RATE_RUNS, 1 + steps // length), new_generator(seed))
            limit = dynamics.objective.time_limit
            left = torch.full([len(starts)], limit) if limit else None
            repeats = max(1, steps // (length * len(starts)))
            task = Task(starts, [(length, repeats * len(starts))], seed, left=left)
        report = self._run(self.greedy if greedy else self.drawing, task._replace(seed=seed))[0]
        *costs, time, _ = report.totals.mean((0, 1))
        return torch.stack(costs) / (time if is_average else 1), report.steps

    @torch.enable_grad()
    def slopes(self, steps: Tensor, actions: Tensor, horizon: int) -> tuple[Tensor, int]:
        """``[kinds, steps, ...]``: the derivative of the cost ahead in each first action.

        Also how many steps that took. Autograd must follow the sums, so torch takes them here.
        """
        task = self._task(steps, [])
        dynamics = self._dynamics
        generator = new_generator(task.seed)
        systems = Systems(self.drawing.actor, task.states, task.memory)
        first = actions.detach() + torch.zeros_like(actions, requires_grad=True)
        left = torch.full((len(steps),), horizon) if task.left is None else task.left
        weights = torch.ones(len(steps), dtype=torch.float64)
        total = torch.zeros(dynamics.kinds + 1, dtype=torch.float64)
        taken = 0
        for elapsed in range(horizon):
            noise = dynamics.noise(len(weights), generator)
            step = systems.step(noise, Randomness(generator), None if elapsed else first).on_host()
            taken += len(weights)
            spent = weights if step.durations is None else step.durations
            total = total + torch.cat([weights @ step.costs, spent.sum()[None]])
            weights = weights * dynamics.objective.survival_over(step.durations)
            going = (left > elapsed + 1) & (weights > NEGLIGIBLE)
            if step.ended is not None:
                going &= ~step.ended
            if not going.any():
                break
            systems.keep(going.nonzero()[:, 0])
            left = left[going]
            weights = weights[going]
        return _derivatives(total, first, dynamics.name), taken

    def _usual_horizon(self) -> int:
        objective = self._dynamics.objective
        enough = min(objective.effective_horizon, objective.time_limit or math.inf)
        if enough > 1e6:
            return _HORIZON
        return max(int(enough) + 1, _HORIZON if self._dynamics.timed else 0)


def _phantoms(report: Report) -> Phantoms:
    columns = report.totals.movedim(2, 0)
    branches, width = report.weights.shape
    unmet = int(report.weights[:, 1:].count_nonzero())
    started = branches * (width - 1)
    counts = started, unmet, report.steps
    return Phantoms(columns[:-2], *counts, columns[-2], work=report.work, controls=report.controls)


def _front(report: Report, left: Tensor | None, elapsed: int) -> Front:
    """The end states, for bootstrapping. Under a time limit they include the steps `left`."""
    states = _features(report.states)
    if report.memory is not None:
        states = torch.cat([states, report.memory.cpu().float()], 1)
    rows = report.rows
    if left is not None and len(states):
        ahead = left.repeat(len(rows) // len(left))[:, None] - elapsed
        pairs = torch.stack(torch.broadcast_tensors(rows, ahead.where(report.weights > 0, 0)), 2)
        table = RowTable(pairs[0], rows.numel())
        rows = torch.from_numpy(table.add(pairs.flatten(0, 1))).view(rows.shape)
        distinct = table.rows(slice(table.used))
        states = torch.cat([states[distinct[:, 0]], distinct[:, 1:]], 1)
    return Front(states, rows, report.weights)


def _features(states: Tensor) -> Tensor:
    return states.cpu().reshape(len(states), states.shape[1:].numel()).float()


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
