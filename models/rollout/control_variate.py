"""A martingale control variate, for steps that have only a few outcomes."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchsa.models.rollout.accounts import Task
from torchsa.models.rollout.dynamics import Dynamics, Step
from torchsa.models.rollout.outcomes import every_outcome, outcomes_of_seeds, successors
from torchsa.numerics.hashing import RowTable

_LEAST_HORIZON = 32
"""From here on, a function's rollouts gather enough noise for it to be worth finding."""
_MOST_STEPS = 2**17
"""Finding it takes a function one for each state and outcome. More would crowd out the rollouts."""


class ControlVariate:
    """The approximating martingale of Henderson and Glynn (2002): a sum of one term a step.

    With c a step's cost, β its discount and h any guess of the relative values,

        term(x, w) = c(x, w) + β h(next(x, w)) - E[c(x, W) + β h(next(x, W))].

    Its mean is 0, so taking it from a rollout's costs adds no bias. The better h is, the less noise
    is left: none, if it is exact. In a heavily loaded queue one event is worth hundreds of times
    what a decision is.

    Args:
        reached: the table that numbers the states which steps lead to.
        values: h, of a batch of states.
        outcomes: that of each row of `noise`, from which the rollouts draw.

    Attributes:
        terms: ``[nodes, outcomes]``.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        reached: RowTable,
        values: Callable[[Tensor], Tensor],
        outcomes: np.ndarray,
        noise: Tensor,
    ) -> None:
        self._dynamics = dynamics
        self._reached = reached
        self._guess = values
        self.outcomes = outcomes
        self._chances = np.bincount(outcomes) / len(outcomes)
        self._noises = noise[[int((outcomes == k).argmax()) for k in range(len(self._chances))]]
        self._values = np.zeros(reached.capacity + 1)  # the last is that of `ENDED`
        self._known = 0
        self.terms = np.empty((reached.capacity, len(self._chances)))

    def simulate(self, nodes: np.ndarray, states: Tensor, actions: Tensor) -> None:
        """`enter` nodes whose steps are not tabulated. The table of states may be cleared."""
        most = self._reached.capacity // len(self._noises)
        for begin in range(0, len(nodes), most):
            part = slice(begin, begin + most)
            step = every_outcome(self._dynamics, states[part], actions[part], self._noises)
            if len(step.reached) > self._reached.room:
                self._reached.clear()
                self._known = 0
            self.enter(nodes[part], successors(self._reached, step), step)

    def enter(self, nodes: np.ndarray, places: np.ndarray, step: Step) -> None:
        """Find these nodes' terms from `every_outcome`, and the `places` of its `successors`."""
        new = slice(self._known, self._reached.used)
        if new.stop > new.start:
            self._values[new] = self._guess(self._reached.rows(new)).numpy()
            self._known = new.stop
        times = 1 if step.durations is None else step.durations.numpy()
        ahead = self._dynamics.objective.survival**times * self._values[places]
        results = (step.costs.numpy()[:, 0] + ahead).reshape(len(nodes), -1)
        self.terms[nodes] = results - (results * self._chances).sum(1, keepdims=True)


def control_variate_for(
    dynamics: Dynamics,
    task: Task,
    table: RowTable,
    noise: Tensor,
    outcomes: np.ndarray,
    states: int,
) -> ControlVariate | None:
    """For a graph with this `table`, which will hold about so many `states`.

    The `outcomes` of the rows of `noise` are empty if they are a function's seeds.
    """
    assert task.values is not None and task.first_actions is not None
    if len(outcomes):
        return ControlVariate(dynamics, table, task.values, outcomes, noise)
    if task.stops[-1][0] < _LEAST_HORIZON:
        return None
    rows = np.arange(len(task.states))
    actions = task.first_actions[rows, rows % task.width]
    found = outcomes_of_seeds(dynamics, task.states, actions, noise, _MOST_STEPS // (1 + states))
    if found is None:
        return None
    reached = RowTable(task.states, table.capacity)
    return ControlVariate(dynamics, reached, task.values, found, noise)
