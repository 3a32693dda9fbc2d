"""A user's parameters, named or not and whole or real, as one vector in a box."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.bounds import check_inside, read_bounds
from torchsa.core.checks import as_floats, check_finite, integer, number
from torchsa.core.errors import InputError


class Parameters:
    """From `x0`: a number, a list, an array, a tensor, or a dict of numbers.

    Args:
        bounds: as `read_bounds` takes them, or for a dict one ``(lower, upper)`` by name.
        integers: the names or positions of the whole numbers, or True for all.

    Attributes:
        start: flat and in float64, as are `lower` and `upper`.
        whole: True for each whole number.
    """

    def __init__(self, x0: Any, bounds: Any, integers: Any) -> None:
        self._x0 = x0
        self._names = list(x0) if isinstance(x0, Mapping) else None
        if self._names is not None:
            x0 = [number(value, f"x0[{name!r}]") for name, value in x0.items()]
        given = as_floats(x0, "x0").detach().cpu().double()
        check_finite(given, "x0")
        if not given.numel():
            raise InputError("x0 is empty; give at least one parameter")
        self._shape = given.shape
        lower, upper = read_bounds(self._unnamed(bounds), given)
        check_inside(given, lower, upper, "x0", "start within them")
        self.start, self.lower, self.upper = (
            x.flatten().numpy().copy() for x in (given, lower, upper)
        )
        self.whole = self._read_integers(integers)
        self.lower[self.whole] = np.ceil(self.lower[self.whole])
        self.upper[self.whole] = np.floor(self.upper[self.whole])
        broken = self.whole & (self.start % 1 != 0)
        if broken.any():
            raise InputError(f"x0 holds {self.start[broken][0]:g} for a whole number; round it")

    def _unnamed(self, bounds: Any) -> Any:
        if not isinstance(bounds, Mapping):
            return bounds
        lower: list[Any] = [None] * self._shape.numel()
        upper = lower.copy()
        for name, pair in bounds.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"bounds[{name!r}] must be (lower, upper), not {pair!r}")
            position = self._position(name, "bounds")
            lower[position], upper[position] = pair
        return lower, upper

    def _read_integers(self, integers: Any) -> np.ndarray:
        whole = np.full(len(self.start), integers is True)
        if isinstance(integers, str | int) and not isinstance(integers, bool):
            integers = [integers]
        if integers is not None and not isinstance(integers, bool):
            whole[[self._position(key, "integers") for key in integers]] = True
        return whole

    def _position(self, key: Any, argument: str) -> int:
        if self._names is not None and key in self._names:
            return self._names.index(key)
        if isinstance(key, str):
            known = f"has {', '.join(map(str, self._names))}" if self._names else "is no dict"
            raise InputError(f"{argument} names {key!r}, but x0 {known}")
        return integer(key, f"a position in {argument}", 0, self._shape.numel() - 1)

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest point that is allowed."""
        return np.where(self.whole, x.round(), x).clip(self.lower, self.upper) + 0.0

    def as_given(self, x: np.ndarray) -> Any:
        """A dict for a dict, an array for an array, and otherwise a tensor; of ints if all are."""
        if self._names is not None:
            return self.as_plain(x)
        values = torch.tensor(x).view(self._shape)
        if self.whole.all():
            values = values.long()
        elif isinstance(self._x0, Tensor) and self._x0.is_floating_point():
            values = values.to(self._x0)
        return values.numpy() if isinstance(self._x0, np.ndarray) else values

    def as_plain(self, x: np.ndarray) -> Any:
        """As `as_given`, with a tuple of Python's numbers, or one number, in place of a tensor."""
        numbers = [int(v) if whole else v for v, whole in zip(x.tolist(), self.whole, strict=True)]
        if self._names is not None:
            return dict(zip(self._names, numbers, strict=True))
        if isinstance(self._x0, np.ndarray) or len(self._shape) > 1:
            return np.array(numbers).reshape(self._shape)
        return tuple(numbers) if self._shape else numbers[0]
