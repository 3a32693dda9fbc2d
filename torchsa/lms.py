"""The least mean squares algorithm."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.bounds import read_bounds
from torchsa.core.checks import (
    as_floats,
    check_finite,
    check_size,
    integer,
    number,
    positive,
    to_numpy,
)
from torchsa.core.errors import InputError
from torchsa.numerics.compiling import vectorised
from torchsa.numerics.threads import in_parallel


class Adapted(NamedTuple):
    """What `LMS.update` saw."""

    errors: Tensor
    """Each target less its prediction from the weights before it. NaN at a gap."""
    weights: Tensor | None
    """After each step, if they were asked for."""


class LMS(nn.Module):
    """θ ← Π(θ + μ φ (y - φ'θ)), for one stream or many. It carries on from call to call.

    Args:
        size: the length of θ.
        step_size: μ. It must be below about 2 / |φ|², or below 2 if `normalized`.
        normalized: divide the step by |φ|², so that it does not depend on φ's unit.
        bounds: ``(lower, upper)`` on which θ is projected.
        streams: if given, every tensor has one more first axis of this length.

    >>> lms = LMS(2, 0.5)
    >>> lms.update([[1, 0], [1, 1]], [4, 6]).errors.tolist(), lms.weight.tolist()
    ([4.0, 4.0], [4.0, 2.0])
    """

    weight: Tensor

    def __init__(
        self,
        size: int,
        step_size: float,
        *,
        normalized: bool = False,
        bounds: Any = None,
        streams: int | None = None,
    ) -> None:
        super().__init__()
        shape = [*([] if streams is None else [integer(streams, "streams")]), integer(size, "size")]
        check_size(math.prod(shape), "the weights", "Use fewer streams.")
        self.step_size, self.normalized = positive(step_size, "step_size"), normalized
        self._box = torch.stack(read_bounds(bounds, torch.zeros(size, dtype=torch.float64)))
        self.register_buffer("weight", torch.zeros(shape, dtype=torch.float64).clamp(*self._box))

    def forward(self, regressors: Tensor) -> Tensor:
        """Predictions for ``[steps, size]``, without learning."""
        return (as_floats(regressors, "regressors").to(self.weight) @ self.weight[..., None])[
            ..., 0
        ]

    def update(self, regressors: Any, targets: Any, *, history: bool = False) -> Adapted:
        """Learn from ``regressors[step]`` and ``targets[step]``. A target of NaN is a gap."""
        x, y = as_floats(regressors, "regressors"), as_floats(targets, "targets")
        *streams, size = self.weight.shape
        if list(y.shape[:-1]) != streams or not y.ndim or x.shape != (*y.shape, size):
            raise InputError(
                f"regressors must have shape {[*streams, 'steps', size]} and targets "
                f"{[*streams, 'steps']}, not {list(x.shape)} and {list(y.shape)}"
            )
        weights = to_numpy(self.weight).reshape(-1, size).copy()
        flat = len(weights), y.shape[-1]
        errors, trace = np.empty(flat), np.empty((*flat, size) if history else (0, 0, 0))
        box = self._box.numpy() if self._box.isfinite().any() else np.empty((0, 0))
        arrays = weights, to_numpy(x).reshape(*flat, size), to_numpy(y).reshape(flat), errors, trace

        def adapt(piece: slice) -> bool:
            return _adapt(*(a[piece] for a in arrays), self.step_size, self.normalized, box)

        if not all(in_parallel(adapt, len(weights), x.numel())):
            check_finite(x, "regressors")
            check_finite(y.where(~y.isnan(), 0), "targets")
            raise InputError(
                f"LMS diverged at a step_size of {self.step_size:g}, and is left as it was; "
                "lower the step, or use normalized=True"
            )
        self.weight.copy_(torch.from_numpy(weights).view_as(self.weight))
        return Adapted(
            torch.from_numpy(errors).view(y.shape),
            torch.from_numpy(trace).view(x.shape) if history else None,
        )

    def track(self, y: Any) -> Tensor:
        """With size 1: the estimates of a level, such as a slow chain's state, seen in noise."""
        targets = as_floats(y, "y")
        weights = self.update(
            torch.ones(*targets.shape, 1, dtype=torch.float64), targets, history=True
        ).weights
        assert weights is not None
        return weights[..., 0]

    @staticmethod
    def tracking_step(switch_rate: float, jump: float = 1.0, noise: float = 1.0) -> float:
        """The paper's rule, μ ∝ √ε, for a level that jumps by `jump` with probability ε a step.

        The mean square error is about μ noise²/2 + ε jump²/2μ, which this minimises.
        """
        rate = number(switch_rate, "switch_rate", 0, 1, above=True)
        return min(1.0, math.sqrt(rate) * positive(jump, "jump") / positive(noise, "noise"))


@vectorised
def _adapt(
    weights: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    errors: np.ndarray,
    trace: np.ndarray,
    step: float,
    normalized: bool,
    box: np.ndarray,
) -> bool:
    """Returns False once an error is not finite, or has outgrown every target 10^12 times."""
    size = weights.shape[1]
    for s in range(len(weights)):
        w, rows, largest = weights[s].copy(), x[s], 0.0
        for t in range(y.shape[1]):
            target, predicted, power = y[s, t], 0.0, 0.0
            for k in range(size):
                predicted += rows[t, k] * w[k]
            errors[s, t] = error = target - predicted
            if target != target:
                error = 0 * predicted
            else:
                largest = max(largest, abs(target)) if largest else max(abs(target), abs(predicted))
            if not abs(error) <= min(1e12 * largest, 1e150):
                return False
            gain = step * error
            if normalized:
                for k in range(size):
                    power += rows[t, k] * rows[t, k]
                gain = gain / power if power > 1e-300 else 0.0
            for k in range(size):
                w[k] += gain * rows[t, k]
            for k in range(box.shape[1]):
                w[k] = min(max(w[k], box[0, k]), box[1, k])
            for k in range(trace.shape[2]):
                trace[s, t, k] = w[k]
        weights[s] = w
    return np.isfinite(weights).all()
