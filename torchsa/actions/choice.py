"""One of a list of values."""

import math
import numbers
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from torchsa.actions import categorical
from torchsa.actions.declaring import Sides, read_shape
from torchsa.actions.numbered import Numbered
from torchsa.core.checks import MAX_COUNT, check_size, integer
from torchsa.core.errors import InputError


class Choice(Numbered):
    """A decision that is one of some `values`, or with a `shape` an array of such.

    Args:
        values: a count, for the numbers below it; or a list of names, or of numbers. In a system
            of n parts, the count n picks a part.

    >>> Choice(["wait", "repair", "replace"]).count, Choice([0, 12, 18, 24], shape=3).size
    (3, 3)
    """

    dtype = int

    def __init__(self, values: Any, shape: Any = None) -> None:
        self.values = None if isinstance(values, numbers.Number) else _listed(values)
        self.width = integer(values if self.values is None else len(self.values), "a Choice")
        super().__init__(self.width)
        self.shape = read_shape(shape)
        self.size = math.prod(self.shape)
        fix = "Make it a tuple of several decisions, or an Integer."
        check_size(self.size * self.width, "a Choice", fix, MAX_COUNT)

    @property
    def sides(self) -> Sides:
        every = torch.ones(self.size * self.width, dtype=torch.float64)
        return Sides(0 * every, every, math.inf * every[:1])

    def check_sides(self, low: Tensor, high: Tensor, max_sum: Tensor, name: str) -> None:
        self.check_masks(self._by_entry(high) > 0)

    def decode(self, scores: Tensor, low: Tensor, high: Tensor, max_sum: Tensor) -> Tensor:
        """The place of the allowed value that is scored highest."""
        return self._by_entry(scores.where(high > 0, -math.inf)).argmax(2).to(scores)

    def checked(self, actions: Tensor, low: Tensor, high: Tensor, max_sum: Tensor) -> Tensor:
        allowed = high.reshape(-1, self.width) > 0
        return categorical.from_rule(actions.flatten(), self.width, allowed).view_as(actions)

    def misfit(self, scores: Tensor, actions: Tensor, low: Tensor, high: Tensor) -> Tensor:
        logits = self._by_entry(categorical.masked(scores, high > 0))
        return functional.cross_entropy(logits.flatten(0, 1), actions.flatten().long())

    def _by_entry(self, rows: Tensor) -> Tensor:
        return rows.unflatten(1, (self.size, self.width))


def _listed(values: Any) -> tuple[Any, ...]:
    if isinstance(values, str | Set | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"a Choice takes a count, or a list of values, not {values!r:.100}")
    listed = tuple(
        each.item() if isinstance(each, np.generic | Tensor) else each for each in values
    )
    is_numeric = all(isinstance(each, numbers.Real) and math.isfinite(each) for each in listed)
    if not is_numeric and not all(isinstance(each, str) for each in listed):
        raise InputError(f"a Choice's values must be all names or all numbers, not {listed!r:.100}")
    if len(set(listed)) < len(listed):
        raise InputError(f"a Choice lists a value twice, in {listed!r:.100}; list each once")
    return listed
