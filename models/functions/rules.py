"""A rule of one observation, as a function of a batch."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import to_numpy
from torchsa.models.functions import purity
from torchsa.models.functions.jit.captured import Capture
from torchsa.models.functions.rowwise import Rowwise
from torchsa.models.functions.values.layouts import Layout

_CHECKED = 32
_WORTH_COMPILING = 100_000
"""Calls in Python that take about as long as compiling does."""
_NUMBERS_A_CALL = 8
"""A call on a wider observation counts for several."""


class BatchedRule:
    """A rule of one observation, as a function of a batch.

    `rule` takes an observation and, if there are `parameters`, a value of that layout. It gets NaN
    in any `hidden` columns. It is compiled once it has been called often, which it is not where
    states repeat.
    """

    _hidden: np.ndarray | None = None

    def __init__(
        self,
        rule: Callable[..., Any],
        observation: Layout,
        action: Layout,
        parameters: Layout | None = None,
        hidden: np.ndarray | None = None,
    ) -> None:
        self._hidden = hidden
        self.rule = rule
        self._arguments = {"state": observation}
        if parameters is not None:
            self._arguments["parameters"] = parameters
        self._action = action
        self._begin()

    def _begin(self) -> None:
        self._rowwise = Rowwise(self.rule, "the rule", self._arguments, self._action)
        self._calls = 0

    def __getstate__(self) -> dict[str, Any]:
        """Without any compiled code."""
        fresh = Rowwise(self.rule, "the rule", self._arguments, self._action)
        return vars(self) | {"_rowwise": fresh, "_calls": 0}

    def __call__(self, observations: Tensor, *parameters: Sequence[float]) -> Tensor:
        rows = to_numpy(observations.double()).reshape(len(observations), -1)
        if self._hidden is not None:
            rows = rows.copy()
            rows[:, self._hidden] = np.nan
        batches = [rows, *(np.tile(np.array(x, float), (len(rows), 1)) for x in parameters)]
        if self._rowwise.stale:
            self._begin()
        calls = max(len(rows), rows.size // _NUMBERS_A_CALL)
        if self._calls < _WORTH_COMPILING <= self._calls + calls and self.is_pure(*batches):
            self._rowwise.compile(*(batch[:_CHECKED] for batch in batches))
        self._calls += calls
        return torch.from_numpy(self._rowwise(*batches))

    def is_pure(self, *batches: np.ndarray) -> bool:
        """Whether it gives one action for each observation, which may then be remembered."""
        before = Capture(self.rule)
        if before.own_generator():
            return False
        some = [batch[:_CHECKED] for batch in batches]
        with purity.global_draws() as used:
            forwards = self._rowwise(*some)
            backwards = self._rowwise(*(batch[::-1].copy() for batch in some))
        repeats = np.array_equal(forwards, backwards[::-1])
        return repeats and not used and not before.changes()
