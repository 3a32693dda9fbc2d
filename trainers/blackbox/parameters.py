"""A user's parameters, named or not and whole or real, as one vector in a box."""

import copy
import math
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.bounds import check_inside, read_bounds
from torchsa.core.checks import as_floats, check_finite, integer, number, to_numpy
from torchsa.core.errors import InputError

_STORED = 100
"""Coordinates of the start and the bounds in a run's settings: enough to tell runs apart."""


class Box(NamedTuple):
    """Bounds as SciPy names them, since two lists of two may also be a pair for each coordinate."""

    lb: Any
    ub: Any


class Parameters:
    """A search space, from `x0`: a number, a list, an array, a tensor, or a dict of numbers.

    Args:
        bounds: as `read_bounds` takes them, or for a dict one ``(lower, upper)`` by name.
        integers: the names or positions of the whole numbers, or True for all.

    Attributes:
        start: flat and in float64, as are `lower` and `upper`.
        whole: True for each whole number.
        names: the keys of a dict, or else None.
    """

    def __init__(self, x0: Any, bounds: Any, integers: Any) -> None:
        self._x0 = x0
        self.names = list(x0) if isinstance(x0, Mapping) else None
        if self.names is not None:
            x0 = [number(value, f"x0[{name!r}]") for name, value in x0.items()]
        given = as_floats(x0, "x0").detach()
        check_finite(given, "x0")
        if not given.numel():
            raise InputError("x0 is empty; give at least one parameter")
        self._like = given
        self._shape = given.shape
        lower, upper = read_bounds(self._unnamed(bounds), given, is_start=True)
        check_inside(given, lower, upper, "x0", "start inside them")
        self.start = to_numpy(given).flatten()
        self.lower = to_numpy(lower).flatten()
        self.upper = to_numpy(upper).flatten()
        self.whole = self._read_integers(integers)
        self.lower[self.whole] = np.ceil(self.lower[self.whole])
        self.upper[self.whole] = np.floor(self.upper[self.whole])
        broken = self.whole & (self.start % 1 != 0)
        if broken.any():
            raise InputError(f"x0 holds {self.start[broken][0]:g} for a whole number; round it")
        self._any_whole = bool(self.whole.any())

    def _unnamed(self, bounds: Any) -> Any:
        if not isinstance(bounds, Mapping):
            return bounds
        lower = [-math.inf] * self._shape.numel()
        upper = [math.inf] * self._shape.numel()
        for name, pair in bounds.items():
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"bounds[{name!r}] must be (lower, upper), not {pair!r}")
            position = self._position(name, "bounds")
            low, high = pair
            lower[position] = -math.inf if low is None else low
            upper[position] = math.inf if high is None else high
        return Box(as_floats(lower, "bounds"), as_floats(upper, "bounds"))

    def _read_integers(self, integers: Any) -> np.ndarray:
        whole = np.full(len(self.start), integers is True)
        if isinstance(integers, str | int) and not isinstance(integers, bool):
            integers = [integers]
        if integers is not None and not isinstance(integers, bool):
            whole[[self._position(key, "integers") for key in integers]] = True
        return whole

    def _position(self, key: Any, argument: str) -> int:
        if self.names is not None and key in self.names:
            return self.names.index(key)
        if isinstance(key, str):
            known = f"has {', '.join(map(str, self.names))}" if self.names else "is no dict"
            raise InputError(f"{argument} names {key!r}, but x0 {known}")
        return integer(key, f"a position in {argument}", 0, self._shape.numel() - 1)

    @property
    def free(self) -> np.ndarray:
        """True for each coordinate that the bounds do not fix."""
        return self.lower < self.upper

    def check_free(self) -> None:
        if not self.free.any():
            raise InputError("the bounds fix every coordinate, so there is nothing to find")

    def settings(self) -> dict[str, Any]:
        """What a run stores, and may not change on resuming."""
        whole = np.flatnonzero(self.whole)[:_STORED].tolist()
        return {
            "x0": self.start[:_STORED].tolist(),
            "lower": self.lower[:_STORED].tolist(),
            "upper": self.upper[:_STORED].tolist(),
            "size": len(self.start),
            "names": None if self.names is None else [str(name) for name in self.names],
            "integers": whole or None,
        }

    def compared(self) -> dict[str, Any]:
        """What ranks must share. A checksum stands for whatever the text of an array leaves out."""
        bounds = np.stack([self.lower, self.upper], 1)
        arrays = {"x0": self.start, "bounds": bounds, "integers": self.whole}
        return {"names": self.names} | {
            name: f"{array[:8].tolist()} (checksum {zlib.crc32(array.tobytes()):08x})"
            for name, array in arrays.items()
        }

    def with_whole_fixed(self, start: np.ndarray) -> "Parameters":
        """The same from another start, with bounds that fix its whole numbers."""
        other = copy.copy(self)
        other.start = start
        other.lower = np.where(self.whole, start, self.lower)
        other.upper = np.where(self.whole, start, self.upper)
        return other

    def nearest(self, x: np.ndarray) -> np.ndarray:
        """The nearest point that is allowed, or one for each row."""
        if self._any_whole:
            x = np.where(self.whole, x.round(), x)
        return np.minimum(np.maximum(x, self.lower), self.upper) + 0.0  # no -0.0

    def as_given(self, x: np.ndarray) -> Any:
        """A copy of a point, or of rows of them, shaped and typed as `x0`.

        A list or a number becomes a tensor. Its numbers are ints if all are whole.
        """
        if self.names is not None:
            return self.as_plain(x) if x.ndim == 1 else self._columns(x)
        values = torch.from_numpy(x.reshape((*x.shape[:-1], *self._shape)))
        dtype = torch.int64 if self.whole.all() else self._like.dtype
        values = values.to(self._like.device, dtype, copy=True)
        return values.numpy() if isinstance(self._x0, np.ndarray | np.generic) else values

    def as_points(self, rows: np.ndarray) -> list[Any]:
        """Each row `as_given`; but a list with whole numbers stays a list, to hold real ints."""
        is_list = not isinstance(self._x0, np.ndarray | Tensor) and len(self._shape) <= 1
        if self.names is not None or (is_list and self._any_whole):
            points = [self.as_plain(row) for row in rows]
            return [list(point) if isinstance(point, tuple) else point for point in points]
        together = self.as_given(rows)
        if isinstance(together, Tensor):
            return [point.clone() for point in together.unbind()]
        return [together[row, ...] for row in range(len(rows))]

    def as_precise_as_given(self, rows: np.ndarray) -> np.ndarray:
        """Rounded as `as_points` rounds them for an `x0` in float32."""
        if self._like.dtype == torch.float64 or self.whole.all():
            return rows
        return torch.from_numpy(rows).to(self._like.dtype).double().numpy() + 0.0

    def as_vector(self, point: Any) -> np.ndarray:
        """The reverse of `as_points`, for one point."""
        if self.names is not None:
            if not isinstance(point, Mapping) or not point.keys() >= set(self.names):
                raise InputError(f"a point must be a dict of {self.names}, not {point!r}")
            point = [point[name] for name in self.names]
        vector = to_numpy(as_floats(point, "a point")).ravel()
        if len(vector) != len(self.start):
            raise InputError(f"a point must hold {len(self.start)} numbers, not {len(vector)}")
        return vector + 0.0

    def _columns(self, rows: np.ndarray) -> dict[Any, np.ndarray]:
        kinds = [np.int64 if whole else np.float64 for whole in self.whole]
        return {name: rows[:, k].astype(kinds[k]) for k, name in enumerate(self.names or ())}

    def as_plain(self, x: np.ndarray) -> Any:
        """As `as_given`, with a tuple of Python's numbers, or one number, in place of a tensor."""
        numbers = x.tolist()
        for position in np.flatnonzero(self.whole) if self._any_whole else ():
            numbers[position] = int(numbers[position])
        if self.names is not None:
            return dict(zip(self.names, numbers, strict=True))
        if isinstance(self._x0, np.ndarray) or len(self._shape) > 1:
            return np.array(numbers).reshape(self._shape)
        return tuple(numbers) if self._shape else numbers[0]
