"""What `minimize` and `find_root` share: a user's function, its box, and a budget."""

import pathlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.bounds import check_inside, read_bounds
from torchsa.core.checks import as_floats, check_finite, integer
from torchsa.core.errors import InputError

LEAST_EVALUATIONS = 4
"""The first step of `minimize`: two probes, and the iterate twice."""
_STORED_COORDINATES = 100
"""Of the start and the bounds, in a run's settings: enough to tell runs apart, and to read."""


@dataclass(frozen=True)
class Found:
    """The answer of `minimize` or `find_root`."""

    x: Any
    """An array if `x0` was one, and otherwise a tensor."""
    value: Any
    """The mean of the function over the iterates that `x` averages."""
    evaluations: int
    seconds: float
    logdir: pathlib.Path | None


class BlackBox:
    """Calls a function of something like `x0` on flat float64 points, and counts the calls.

    Args:
        scalar: the function returns one number, and not one for each coordinate.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        x0: Any,
        bounds: Any,
        evaluations: int,
        *,
        scalar: bool,
        batched: bool = False,
    ) -> None:
        if not callable(function):
            raise InputError(
                f"the first argument must be a function, not {type(function).__name__}"
            )
        self._function = function
        self._batched = batched
        self._as_array = isinstance(x0, np.ndarray | np.generic)
        self._like = as_floats(x0, "x0").detach()
        if not self._like.numel():
            raise InputError("x0 is empty; give it at least one coordinate")
        check_finite(self._like, "x0")
        lower, upper = read_bounds(bounds, self._like)
        check_inside(self._like, lower, upper, "x0", "start inside them")
        self.start = _flat_copy(self._like)
        self.lower = _flat_copy(lower)
        self.upper = _flat_copy(upper)
        if not (self.lower < self.upper).any():
            raise InputError("the bounds fix every coordinate, so there is nothing to find")
        self._width = 1 if scalar else len(self.start)
        self.budget = integer(evaluations, "evaluations", least=LEAST_EVALUATIONS)
        self.state = {"calls": 0}

    @property
    def calls(self) -> int:
        return self.state["calls"]

    @property
    def left(self) -> int:
        return self.budget - self.calls

    def unit(self) -> Tensor:
        """A guess at each coordinate's scale: a quarter of its box, or its size but at least 1."""
        return torch.minimum(self.start.abs().clamp(min=1), (self.upper - self.lower) / 4)

    def settings(self) -> dict[str, Any]:
        return {
            "x0": self.start[:_STORED_COORDINATES].tolist(),
            "lower": self.lower[:_STORED_COORDINATES].tolist(),
            "upper": self.upper[:_STORED_COORDINATES].tolist(),
            "size": len(self.start),
        }

    def __call__(self, points: Tensor, seed: int | None = None) -> Tensor:
        """``[points, values]``. A seed, if there is one, is the function's second argument."""
        extra = [] if seed is None else [seed]
        with torch.no_grad():
            if self._batched:
                values = self._read(self._function(self.as_given(points), *extra), len(points))
            else:
                results = (self._function(self.as_given(point), *extra) for point in points)
                values = torch.cat([self._read(result, 1) for result in results])
        finite = values.isfinite().all(1)
        if not finite.all():
            raise InputError(
                f"the function returned NaN or infinity at {self.as_given(points[~finite][0])}; "
                "give bounds that keep x where it is defined"
            )
        self.state["calls"] += len(points)
        return values

    def as_given(self, points: Tensor) -> Any:
        """A copy of flat points, with the shape and the type of `x0`."""
        shape = (*points.shape[:-1], *self._like.shape)
        result = points.to(self._like, copy=True).view(shape)
        return result.numpy() if self._as_array else result

    def _read(self, result: Any, count: int) -> Tensor:
        values = as_floats(result, "the function's result")
        if values.numel() != count * self._width:
            wanted = "one number" if self._width == 1 else "one number for each coordinate"
            raise InputError(f"the function must return {wanted}, not shape {list(values.shape)}")
        return _flat_copy(values).view(count, self._width)


def _flat_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float64, copy=True).flatten()
