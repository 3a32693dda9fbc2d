"""The rollout, and its choice of a back end."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_finite
from torchsa.models.functions.prepared import ReturnedToPython
from torchsa.models.rollout.accounts import Report, Task
from torchsa.models.rollout.acting import Actor
from torchsa.models.rollout.compiled import CompiledRun, Draws
from torchsa.models.rollout.control_variate import control_variate_for
from torchsa.models.rollout.graph import StateGraph, UnsuitedError
from torchsa.models.rollout.memo import Memo, capacity_for
from torchsa.models.rollout.noise import Noise
from torchsa.models.rollout.outcomes import has_few_outcomes, outcomes_of_rows
from torchsa.models.rollout.perturbed import Perturbed
from torchsa.models.rollout.shared import run_shared, suits_shared
from torchsa.models.rollout.stepwise import run_stepwise
from torchsa.numerics.generators import new_generator, next_seed

_POOL = 2**17
"""Rows of noise that are drawn for a compiled task which brings none."""
_REST = 16
"""Tasks for which the compiled back end is left alone, after it has proved unsuited."""


class Rollout:
    """Runs an actor from given states, memories and first actions, and sums the costs.

    The torch back end serves everything. The compiled one takes over where states repeat, the
    action or its chances are a function of the state, and the step is compiled or has only a few
    outcomes. A `SharedPolicy` has a compiled one of its own. On the same `Noise` all give the same
    totals, but each draws actions in its own way.
    """

    def __init__(self, actor: Actor) -> None:
        self.actor = actor
        self._graph: StateGraph | None = None
        self._memo: Memo | None = None
        self._recurring: Tensor | None = None
        self._rest = 0
        self._few_outcomes: bool | None = None

    @torch.no_grad()
    def __call__(self, task: Task) -> list[Report]:
        """A report for each of the task's stops. Call `forget` before the policy changes."""
        reports = self._compiled(task) if self._suits_graph(task) else self._shared(task)
        reports = reports or self._stepwise(task)
        check_finite(reports[-1].totals, f"the cost from {self.actor.dynamics.name}.step")
        return reports

    def forget(self) -> None:
        """Drop the remembered actions. States that recurred are asked about again first."""
        self._memo = None
        if self._graph is not None and self._graph.table.used:
            self._recurring = self._graph.recurring()
            self._graph.clear()

    def _suits_graph(self, task: Task) -> bool:
        dynamics = self.actor.dynamics
        if self._rest:
            self._rest -= 1
            return False
        space = dynamics.action_space
        if self.actor.draws_by_state and dynamics.compiled_step and not space.is_decoded:
            return bool(capacity_for(task.states))
        if not self.actor.is_function or space.continuous or space.is_decoded:
            return False
        if self._few_outcomes is None and not dynamics.compiled_step:
            self._few_outcomes = has_few_outcomes(dynamics)
        return bool((dynamics.compiled_step or self._few_outcomes) and capacity_for(task.states))

    def _compiled(self, task: Task) -> list[Report] | None:
        """None if the task must be run again by the other back end."""
        dynamics = self.actor.dynamics
        function = dynamics.compiled_step
        if self._graph is None or bool(function) != bool(self._graph.function):
            self._graph = StateGraph(self.actor, task.states)
        graph = self._graph
        graph.function = function
        try:
            draws = self._prepare(graph, task)
            if self._recurring is not None and not graph.learned:
                graph.learn(graph.add_states(self._recurring.to(task.states)))
            run = CompiledRun(dynamics, graph, task, draws)
            return [run.report(*stop) for stop in task.stops]
        except (UnsuitedError, ReturnedToPython):
            self._graph = self._recurring = None
            self._rest = _REST
            return None

    def _shared(self, task: Task) -> list[Report] | None:
        system = self.actor.dynamics.compiled_system if suits_shared(self.actor, task) else None
        try:
            return [run_shared(self.actor, task, system)] if system else None
        except (UnsuitedError, ReturnedToPython):
            return None

    def _prepare(self, graph: StateGraph, task: Task) -> Draws:
        """Tell the graph of the task's noise, and give it a control variate if that can be done."""
        dynamics = self.actor.dynamics
        generator = new_generator(task.seed)
        noise = task.noise or Noise(dynamics.noise(_POOL, generator), 1 + next_seed(generator))
        seeds = np.empty(0, np.uint64)
        outcomes = np.empty(0, np.uint8)
        if graph.function:
            seeds = noise.rows.numpy().view(np.uint64)
        elif (numbered := outcomes_of_rows(noise.rows)) is None:
            raise UnsuitedError
        else:
            outcomes, distinct = numbered
            graph.tabulate(distinct)
        if task.values is not None and self.actor.greedy:
            states = 0 if self._recurring is None else len(self._recurring)
            graph.control = control_variate_for(
                dynamics, task, graph.table, noise.rows, outcomes, states
            )
        return Draws(
            np.uint64(noise.key), seeds, graph.control.outcomes if graph.control else outcomes
        )

    def _stepwise(self, task: Task) -> list[Report]:
        actor = self.actor
        if task.moves is not None:
            return run_stepwise(Perturbed(actor, task.moves), task, threads=False)
        if actor.reentrant and actor.dynamics.compiled_step:
            return run_stepwise(actor, task, threads=True)
        if actor.is_function and task.states.is_cpu:
            actor = self._memo = self._memo or Memo(actor, task.states)
        return run_stepwise(actor, task, threads=False)

    def state_dict(self) -> dict[str, Any]:
        """A network's rounding depends on which states it gets together, so they are saved."""
        if self._recurring is None and not self._rest:
            return {}
        return {"frequent": self._recurring, "rest": self._rest}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._graph = self._memo = None
        self._recurring = state.get("frequent")
        self._rest = state.get("rest", 0)
