"""Independent runs in one compiled loop, over a `StateGraph`."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.models.simulators.graph import Arrays, Scratch, StateGraph, land, launch
from torchsa.models.simulators.outcomes import ENDED
from torchsa.numerics.compiling import lean

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation


class Stretch(NamedTuple):
    """Some steps of a batch of runs. A run pays nothing after its end."""

    costs: Tensor
    """``[steps, runs, kinds]``."""
    ended: Tensor | None
    """``[steps, runs]``: True at a run's last step."""
    durations: Tensor | None

    def part(self, index: Any) -> "Stretch":
        costs, ended, durations = (None if each is None else each[index] for each in self)
        assert costs is not None
        return Stretch(costs, ended, durations)


class GraphRuns:
    """Runs from these `states`, under the policy whose actions `decide` gives."""

    def __init__(
        self, problem: "Simulation", decide: Callable[[Tensor], Tensor], states: Tensor
    ) -> None:
        self._problem = problem
        self._graph = StateGraph(problem, decide, states)
        self.states = states
        """A run that has ended keeps some state, which means nothing."""
        self._alive = np.arange(len(states))

    @property
    def pays(self) -> bool:
        """Whether states have repeated enough so far."""
        return self._graph.asked <= self._graph.steps

    def advance(self, noise: Tensor) -> Stretch | None:
        """One step for each of ``noise[step, run]``; or None, and no step, if it cannot."""
        graph = self._graph
        problem = self._problem
        steps, runs = noise.shape[:2]
        outcomes = graph.outcomes(noise.flatten(0, 1))
        if outcomes is None or not self._make_room(runs):
            return None
        tape = outcomes.reshape(steps, runs)
        nodes = graph.enter(self.states)
        elapsed = np.zeros(runs, np.int64)
        charges = np.zeros((1 + problem.timed, steps, runs))

        def loop(arrays: Arrays, scratch: Scratch, own: np.ndarray) -> int:
            return _run(arrays, scratch, own, nodes, elapsed, tape, charges)

        pending = self._alive
        while len(pending):
            pending = graph.run(loop, pending, 1, (steps - elapsed[pending]).sum())
            if not graph.learn_missed():
                going = nodes != ENDED
                states = graph.table.rows(nodes[going])
                graph.clear()
                nodes[going] = graph.enter(states)

        ended = np.zeros((steps, runs), bool)
        stopped = self._alive[nodes[self._alive] == ENDED]
        ended[elapsed[stopped] - 1, stopped] = True
        self._alive = self._alive[nodes[self._alive] != ENDED]
        self.states = graph.table.rows(nodes.clip(min=0))
        costs = torch.from_numpy(charges[0, ..., None])
        durations = torch.from_numpy(charges[-1]) if problem.timed else None
        return Stretch(costs, torch.from_numpy(ended) if problem.terminates else None, durations)

    def _make_room(self, runs: int) -> bool:
        """For the runs' states, and for those that one round can miss."""
        if not self._graph.has_room(4 * runs):
            self._graph.clear()
        return self._graph.has_room(4 * runs)


@lean
def _run(
    graph: Arrays,
    scratch: Scratch,
    runs: np.ndarray,
    nodes: np.ndarray,
    elapsed: np.ndarray,
    tape: np.ndarray,
    charges: np.ndarray,
) -> int:
    """The runs take one step each in turn, so that the processor overlaps their look-ups."""
    stalled = 0
    active = len(runs)
    steps = 0
    while stalled < active:
        kept = stalled
        for place in range(stalled, active):
            run = np.uint64(runs[place])
            step = np.uint64(elapsed[run])
            launch(graph, scratch, 0, nodes[run], tape[step, run])
            if scratch.failure[0]:
                return 0
            reached, cost, duration = land(graph, scratch, 0, nodes[run], tape[step, run])
            if reached < ENDED:
                runs[kept] = runs[stalled]
                runs[stalled] = run
                stalled += 1
                kept += 1
                continue
            charges[0, step, run] = cost
            if graph.timed:
                charges[1, step, run] = duration
            nodes[run] = reached
            elapsed[run] += 1
            steps += 1
            if reached != ENDED and elapsed[run] < len(tape):
                runs[kept] = run
                kept += 1
        active = kept
    scratch.counts[1] = steps
    return stalled
