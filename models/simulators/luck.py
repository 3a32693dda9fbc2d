"""How much better or worse than expected each tabulated step turns out."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from torchsa.models.simulators.ledger import features
from torchsa.numerics.hashing import RowTable


class Luck:
    """With c a step's cost, β its discount and h any guess of the relative values,

        luck(x, w) = c(x, w) + β h(next(x, w)) - E[c(x, W) + β h(next(x, W))].

    Its mean is 0, so taking it from a phantom's costs adds no bias. The better h is, the less noise
    is left: none, if it is exact. This is the approximating martingale of Henderson and Glynn
    (2002). In a heavily loaded queue one event is worth hundreds of times what a decision is.

    Args:
        nodes: the graph's states.
        values: h, of a batch of features.
        chances: of each value of the noise.

    Attributes:
        table: ``[nodes, outcomes]``.
    """

    def __init__(
        self, nodes: RowTable, values: Callable[[Tensor], Tensor], chances: np.ndarray
    ) -> None:
        self._nodes = nodes
        self._guess = values
        self._chances = chances
        self._values = np.zeros(nodes.capacity + 1)  # the last is that of an end, node -1
        self._known = 0
        self.table = np.empty((nodes.capacity, len(chances)))

    def enter(
        self, nodes: np.ndarray, successors: np.ndarray, costs: np.ndarray, survival: np.ndarray
    ) -> None:
        """The last three are ``[nodes, outcomes]``."""
        new = slice(self._known, self._nodes.used)
        if new.stop > new.start:
            self._values[new] = self._guess(features(self._nodes.rows(new), None)).numpy()
            self._known = new.stop
        results = costs + survival * self._values[successors]
        self.table[nodes] = results - (results * self._chances).sum(1, keepdims=True)
