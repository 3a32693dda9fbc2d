"""The least mean squares algorithm."""

import math
from typing import Any, NamedTuple, NoReturn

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
from torchsa.numerics.rounding import TINY
from torchsa.numerics.threads import in_parallel

_DIVERGED_RATIO = 1e12
"""An error so many times the largest target is no passing overshoot."""
_LARGEST_ERROR = 1e150
"""The square of an error much larger than this would overflow."""
_FLOOR = 0.01
"""Of the mean power. A quiet regressor would otherwise turn the targets' noise into huge steps."""
_OUTLIER = 100.0
"""One regressor adds at most so many times the mean power to it."""


class Adapted(NamedTuple):
    """What `LMS.update` saw."""

    errors: Tensor
    """Each target less its prediction from the weights before it. NaN at a gap."""
    weights: Tensor | None
    """After each step, if they were asked for."""


class LMS(nn.Module):
    """The least mean squares adaptive filter, for one stream or many.

    θ ← Π(θ + μ φ (y - φ'θ)), for regressors φ and targets y, with Π the projection on the bounds
    (Widrow and Hoff, 1960). It carries on from call to call.

    Args:
        size: the length of θ.
        step_size: μ. It must be below about 2 / |φ|², or below 2 if `normalized`.
        normalized: divide the step by |φ|², so that it does not depend on φ's unit. The divisor is
            at least 1% of its mean so far.
        bounds: ``(lower, upper)`` on which θ is projected.
        streams: if given, every tensor has one more first axis of this length.

    >>> lms = LMS(2, 0.5)
    >>> lms.update([[1, 0], [1, 1]], [4, 6]).errors.tolist(), lms.weight.tolist()
    ([4.0, 4.0], [4.0, 2.0])
    """

    weight: Tensor
    seen: Tensor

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
        leading = [] if streams is None else [integer(streams, "streams")]
        shape = [*leading, integer(size, "size")]
        check_size(math.prod(shape), "the weights", "Use fewer streams.")
        self.step_size = positive(step_size, "step_size")
        self.normalized = normalized
        self._box = torch.stack(read_bounds(bounds, torch.zeros(size, dtype=torch.float64)))
        self.register_buffer("weight", torch.zeros(shape, dtype=torch.float64).clamp(*self._box))
        self.register_buffer("seen", None)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        """`seen` is absent until the first update."""
        self._set_seen(state[f"{prefix}seen"].clone() if f"{prefix}seen" in state else None)
        super()._load_from_state_dict(state, prefix, *rest)

    def _set_seen(self, seen: Tensor | None) -> None:
        """For each stream: the largest target, the mean power, and how many steps that covers."""
        self.register_buffer("seen", seen)

    def forward(self, regressors: Tensor) -> Tensor:
        """Predictions for ``[steps, size]``, without learning."""
        x = as_floats(regressors, "regressors").to(self.weight)
        return (x @ self.weight.unsqueeze(-1)).squeeze(-1)

    def update(self, regressors: Any, targets: Any, *, history: bool = False) -> Adapted:
        """Learn from ``regressors[step]`` and ``targets[step]``. A target of NaN is a gap."""
        x = as_floats(regressors, "regressors")
        y = as_floats(targets, "targets")
        self._check_shapes(x, y)
        size = self.weight.shape[-1]
        weights = to_numpy(self.weight).reshape(-1, size).copy()
        streams = len(weights)
        steps = y.shape[-1]
        inputs = to_numpy(x).reshape(streams, steps, size)
        outputs = to_numpy(y).reshape(streams, steps)
        errors = np.empty((streams, steps))
        seen = np.zeros((streams, 3))
        if getattr(self, "seen", None) is not None:
            seen[:] = to_numpy(self.seen)
        # An empty array tells the compiled loop that there is no history to keep, or no box.
        trace = np.empty((streams, steps, size) if history else (0, 0, 0))
        box = self._box.numpy() if self._box.isfinite().any() else np.empty((0, 0))

        def adapt(piece: slice) -> bool:
            arrays = [array[piece] for array in (weights, seen, inputs, outputs, errors, trace)]
            return _adapt(*arrays, self.step_size, self.normalized, box)

        if not all(in_parallel(adapt, streams, x.numel())):
            self._explain_failure(x, y)
        self.weight.copy_(torch.from_numpy(weights).view_as(self.weight))
        self._set_seen(torch.from_numpy(seen))
        past_weights = torch.from_numpy(trace).view(x.shape) if history else None
        return Adapted(torch.from_numpy(errors).view(y.shape), past_weights)

    def _check_shapes(self, x: Tensor, y: Tensor) -> None:
        *streams, size = self.weight.shape
        if list(y.shape[:-1]) != streams or not y.ndim or x.shape != (*y.shape, size):
            raise InputError(
                f"regressors must have shape {[*streams, 'steps', size]} and targets "
                f"{[*streams, 'steps']}, not {list(x.shape)} and {list(y.shape)}"
            )

    def _explain_failure(self, x: Tensor, y: Tensor) -> NoReturn:
        """The data is checked only after a failure, which spares good data a second pass."""
        check_finite(x, "regressors")
        check_finite(y.where(~y.isnan(), 0), "targets")
        raise InputError(
            f"LMS diverged at a step_size of {self.step_size:g}, and is left as it was; "
            "lower the step, or use normalized=True"
        )

    def track(self, y: Any) -> Tensor:
        """With size 1: the estimates of a level, such as a slow chain's state, seen in noise."""
        targets = as_floats(y, "y")
        ones = torch.ones(*targets.shape, 1, dtype=torch.float64)
        weights = self.update(ones, targets, history=True).weights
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
    seen: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    errors: np.ndarray,
    trace: np.ndarray,
    step: float,
    normalized: bool,
    box: np.ndarray,
) -> bool:
    """Fill in `weights`, `seen`, `errors` and `trace`. False once an error has diverged."""
    size = weights.shape[1]
    for stream in range(len(weights)):
        theta = weights[stream].copy()
        rows = x[stream]
        largest = seen[stream, 0]
        mean_power = seen[stream, 1]
        count = seen[stream, 2]
        for t in range(y.shape[1]):
            target = y[stream, t]
            predicted = 0.0
            for k in range(size):
                predicted += rows[t, k] * theta[k]
            error = target - predicted
            errors[stream, t] = error

            if math.isnan(target):
                error = 0 * predicted  # no step at a gap, but NaN if a regressor is not finite
            elif largest:
                largest = max(largest, abs(target))
            else:  # the weights may have been learned from far larger targets
                largest = max(abs(target), abs(predicted))
            if not abs(error) <= min(_DIVERGED_RATIO * largest, _LARGEST_ERROR):
                return False

            gain = step * error
            if normalized:
                power = 0.0
                for k in range(size):
                    power += rows[t, k] * rows[t, k]
                if power > TINY:
                    count += 1
                    counted = min(power, _OUTLIER * mean_power) if mean_power else power
                    mean_power += (counted - mean_power) / count
                    gain /= max(power, _FLOOR * mean_power)
                else:
                    gain = 0.0
            for k in range(size):
                theta[k] += gain * rows[t, k]
            for k in range(box.shape[1]):
                theta[k] = min(max(theta[k], box[0, k]), box[1, k])
            for k in range(trace.shape[2]):
                trace[stream, t, k] = theta[k]
        for k in range(size):
            weights[stream, k] = theta[k]
            if not math.isfinite(theta[k]):
                return False
        seen[stream, 0] = largest
        seen[stream, 1] = mean_power
        seen[stream, 2] = count
    return True
