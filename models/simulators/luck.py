"""How much better or worse than expected each step turns out, where it has few outcomes."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
from torch import Tensor

from torchsa.models.simulators.ledger import features
from torchsa.models.simulators.outcomes import every_outcome, successors
from torchsa.numerics.hashing import RowTable

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation, Step


class Luck:
    """With c a step's cost, β its discount and h any guess of the relative values,

        luck(x, w) = c(x, w) + β h(next(x, w)) - E[c(x, W) + β h(next(x, W))].

    Its mean is 0, so taking it from a phantom's costs adds no bias. The better h is, the less noise
    is left: none, if it is exact. This is the approximating martingale of Henderson and Glynn
    (2002). In a heavily loaded queue one event is worth hundreds of times what a decision is.

    Args:
        reached: the table that numbers the states which steps lead to.
        values: h, of a batch of features.
        pool: the outcome of each row of `noise`, from which the phantoms draw.

    Attributes:
        table: ``[nodes, outcomes]``.
    """

    def __init__(
        self,
        problem: "Simulation",
        reached: RowTable,
        values: Callable[[Tensor], Tensor],
        pool: np.ndarray,
        noise: Tensor,
    ) -> None:
        self._problem = problem
        self._reached = reached
        self._guess = values
        self._chances = np.bincount(pool) / len(pool)
        self._noises = noise[[int((pool == each).argmax()) for each in range(len(self._chances))]]
        self._values = np.zeros(reached.capacity + 1)  # the last is that of `ENDED`
        self._known = 0
        self.table = np.empty((reached.capacity, len(self._chances)))

    def simulate(self, nodes: np.ndarray, states: Tensor, actions: Tensor) -> None:
        """`enter` nodes whose steps nobody has tabulated. `reached` must be this luck's own."""
        most = self._reached.capacity // len(self._noises)
        for begin in range(0, len(nodes), most):
            part = slice(begin, begin + most)
            step = every_outcome(self._problem, states[part], actions[part], self._noises)
            if len(step.reached) > self._reached.room:
                self._reached.clear()
                self._known = 0
            self.enter(nodes[part], successors(self._reached, step), step)

    def enter(self, nodes: np.ndarray, places: np.ndarray, step: "Step") -> None:
        """From `every_outcome` of these nodes, and the `places` of its `successors`."""
        new = slice(self._known, self._reached.used)
        if new.stop > new.start:
            self._values[new] = self._guess(features(self._reached.rows(new), None)).numpy()
            self._known = new.stop
        times = 1 if step.durations is None else step.durations.numpy()
        ahead = self._problem.objective.survival**times * self._values[places]
        results = (step.costs.numpy()[:, 0] + ahead).reshape(len(nodes), -1)
        self.table[nodes] = results - (results * self._chances).sum(1, keepdims=True)
