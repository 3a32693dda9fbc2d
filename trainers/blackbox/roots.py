"""Robbins-Monro root finding."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError
from torchsa.io.storage import File, with_arrays
from torchsa.trainers.blackbox.jacobian import REPEATS, Differences
from torchsa.trainers.blackbox.objective import BlackBox, Found
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.running.run import Run

_RECIPE = "robbins-monro-1"
"""The versioned name that a checkpoint stores."""

_LEAST_EVALUATIONS = 16 * REPEATS
"""For each unknown. The Jacobian may take half, which is three tries at the probe's length."""
_PROBES_PER_UNIT = 10
"""The first probe is short beside the coordinate's scale, and grows only if the noise hides it."""
_DAMPING = 0.5
"""Of Newton's step, which then converges even if the slope is nearly four times that measured."""
_GAIN_EXPONENT = 0.7
"""Averaging needs steps that fall faster than n^(-1/2), but slower than 1/n."""
_AVERAGING_WEIGHT = 3
"""Iterate n enters the average with weight 3 / (n + 2), so the early ones fade."""
_NOISE_FREE = 1e-9
"""A value this far below the average shows that there is no noise to average out."""
_LEAST_REACH = 1e-300
"""Keeps a coordinate with no probe from dividing by zero."""
_FAR = 10.0
"""A residual that has changed by this factor stems from another region."""
_NO_ROOT = 5.0
"""A mean residual of so many standard errors is more than noise."""
_ONE_SIDED = 0.999
"""So is one whose signs have this mean, however wild its size."""
_CLOSE = 1e-4
"""Without noise, a residual must fall to this share of the equation's size at the start."""
_ADRIFT = 0.01
"""An iterate that leads its average by this share of its whole way is still running."""


def find_root(
    function: Callable[[Any], Any],
    x0: Any,
    evaluations: int = 2000,
    *,
    bounds: Any = None,
    logdir: File | None = None,
    resume: bool = False,
) -> Found:
    """Solve E[function(x)] = 0 by x ← x - ε J⁻¹ function(x), with averaging.

    The function returns one noisy number for each coordinate, and may rise or fall. Its Jacobian J
    is measured by differences, again each time the evaluations have doubled, or the residual has
    changed tenfold. Its arguments mean what they do in `minimize`. It warns if the residual stays
    clear of its noise.

    The recursion is Robbins and Monro's (1951). The gain ε falls only when successive steps turn
    back, which they do near the root (Kesten, 1958).

    >>> round(find_root(lambda x: 2 - x * x, 1.0).x.item(), 6)
    1.414214
    """
    parameters = Parameters(x0, bounds, None)
    parameters.check_free()
    size = len(parameters.start)
    check_size(size * size, "the Jacobian", "Step the parameters with a torch optimizer.")
    least = _LEAST_EVALUATIONS * size
    if integer(evaluations, "evaluations") < least:
        raise InputError(f"evaluations must be at least {least} for {size} unknowns")
    search = _RobbinsMonro(function, parameters, evaluations)
    settings = {**parameters.settings(), "recipe": _RECIPE}
    with Run(logdir, search.state, settings, resume=resume) as run:
        for _ in run.steps(None, until=lambda: search.calls >= evaluations):
            run.log(search.step())
        x = parameters.as_given(search.mean)
        value = parameters.as_given(search.value)
        if search.has_missed():
            warnings.warn(
                f"no root was reached: the function averages {value} around {x}. There may be none "
                "within the bounds; otherwise try another start, or more evaluations",
                stacklevel=2,
            )
        return Found(x, value, search.calls, run.seconds, run.logdir)


@dataclass
class _Clock:
    """What a search has counted and measured. A run of format 1 holds the three counts alone."""

    steps: int = 0
    """In the average. At 0 it starts afresh."""
    turns: int = 0
    """Steps that went against the one before."""
    due: int = 0
    """The number of evaluations at which to measure the Jacobian again."""
    mark: np.ndarray | None = None
    """The residual at the Jacobian's point, until a step turns."""
    moments: np.ndarray | None = None
    """The residuals' squares and signs, averaged."""
    sizes: np.ndarray | None = None
    """Of the equations, at the first Jacobian."""
    last_sizes: np.ndarray | None = None

    def state_dict(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(with_arrays(state))


class _RobbinsMonro:
    """The recursion behind `find_root`. Its arrays change in place, since a `Run` holds them.

    Attributes:
        mean: the averaged iterate.
        value: the function, averaged likewise.
        state: what a `Run` must save.
    """

    def __init__(self, function: Callable[[Any], Any], parameters: Parameters, budget: int) -> None:
        start = parameters.start
        size = len(start)
        self._function = BlackBox(function, parameters, width=size)
        self._parameters = parameters
        self._budget = budget
        self._x = start.copy()
        self.mean = start.copy()
        self.value = np.zeros(size)
        quarter = parameters.upper / 4 - parameters.lower / 4
        self._usual_probe = np.minimum(np.maximum(abs(start), 1), quarter) / _PROBES_PER_UNIT
        self._probe = np.minimum(np.where(start != 0, abs(start), 1), quarter) / _PROBES_PER_UNIT
        self._inverse_jacobian = np.zeros((size, size))
        self._last_newton = np.zeros(size)
        self._spent = {"calls": 0}
        self._clock = _Clock()
        self.state = {
            "budget": self._spent,
            "clock": self._clock,
            "inverse": torch.from_numpy(self._inverse_jacobian),
            "probe": torch.from_numpy(self._probe),
            "x": torch.from_numpy(self._x),
            "mean": torch.from_numpy(self.mean),
            "value": torch.from_numpy(self.value),
            "last": torch.from_numpy(self._last_newton),
        }

    @property
    def calls(self) -> int:
        return self._spent["calls"]

    def step(self) -> dict[str, float]:
        if self._clock.due <= self.calls <= self._budget / 2:
            self._measure_jacobian()
            self._clock.due = 2 * self.calls
        observed = self._evaluate(self._x[None])[0]
        with np.errstate(over="ignore", invalid="ignore"):  # a residual may be too large to square
            step = self._learn(observed)
        return {"root/residual": math.hypot(*self.value), "root/step": math.hypot(*step)}

    @np.errstate(over="ignore", invalid="ignore")
    def has_missed(self) -> bool:
        """Whether some equation's mean residual stands clear of its noise."""
        clock = self._clock
        if clock.moments is None or clock.sizes is None or clock.last_sizes is None:
            return False
        square, sign = clock.moments
        count = max(1, clock.steps / 2)  # the weights are uneven
        error = np.sqrt(np.maximum(square - self.value**2, 0) / count)
        residual = abs(self.value)
        is_clear = (residual > _NO_ROOT * error) | (abs(sign) > _ONE_SIDED)
        is_large = residual > _CLOSE * clock.sizes
        is_stalled = residual > clock.last_sizes / 2
        travelled = abs(self._x - self._parameters.start)
        is_adrift = (abs(self._x - self.mean) > np.maximum(self._probe, _ADRIFT * travelled)).any()
        return bool((is_clear & (is_large | is_stalled | is_adrift)).any())

    def _evaluate(self, points: np.ndarray) -> np.ndarray:
        values = self._function(points)
        finite = np.isfinite(values).all(1)
        if not finite.all():
            x = self._parameters.as_given(points[~finite][0])
            raise InputError(
                f"the function returned NaN or infinity at {x}; give bounds that hold the root, "
                "and keep x where the function is defined"
            )
        self._spent["calls"] += len(points)
        return values

    def _learn(self, observed: np.ndarray) -> np.ndarray:
        """Average the iterate, and take a step, which is returned as it was before any cut."""
        clock = self._clock
        newton = self._inverse_jacobian @ observed
        in_probes = self._in_probes(newton)
        if self._has_left_region(in_probes):
            clock.mark = observed
            clock.steps = 0
            clock.due = 0
        self._average(observed)
        if self._has_outrun_average(in_probes):
            clock.steps = 0

        if in_probes @ self._in_probes(self._last_newton) < 0:
            clock.turns += 1
            clock.mark = None
        self._last_newton[:] = newton
        step = newton * _DAMPING / (1 + clock.turns) ** _GAIN_EXPONENT
        self._move(step)
        return step

    def _has_left_region(self, newton: np.ndarray) -> bool:
        """On the way to the root: whether steps without a turn have changed the residual tenfold.

        The average and the Jacobian then stem from another region.
        """
        if self._clock.mark is None:
            return False
        now = math.hypot(*newton)
        then = math.hypot(*self._in_probes(self._inverse_jacobian @ self._clock.mark))
        return now < then / _FAR or now > then * _FAR

    def _has_outrun_average(self, newton: np.ndarray) -> bool:
        """At the root, turns or not: whether there is no noise, so that averaging only lags.

        A residual of exactly 0 does not show that, since it may be one outcome of a noisy count.
        """
        usual = abs(self._in_probes(self._inverse_jacobian @ self.value)).max()
        return bool(0 < abs(newton).max() <= _NOISE_FREE * usual)

    def _in_probes(self, step: np.ndarray) -> np.ndarray:
        return step / np.where(self._probe > 0, self._probe, 1)

    def _average(self, observed: np.ndarray) -> None:
        clock = self._clock
        weight = _AVERAGING_WEIGHT / (clock.steps + _AVERAGING_WEIGHT)
        clock.steps += 1
        moments = np.array([observed**2, np.sign(observed)])
        if clock.moments is None:
            clock.moments = moments
        for mean, latest in (self.mean, self._x), (self.value, observed), (clock.moments, moments):
            mean[:] = latest if weight == 1 else mean + weight * (latest - mean)

    def _move(self, step: np.ndarray) -> None:
        """No coordinate goes further than two probes, or half of its distance from the start."""
        box = self._parameters
        travelled = abs(self._x - box.start)
        reach = np.maximum(np.maximum(2 * self._probe, travelled / 2), _LEAST_REACH)
        overshoot = max((abs(step) / reach).max(), 1)
        self._x[:] = np.minimum(np.maximum(self._x - step / overshoot, box.lower), box.upper)

    def _measure_jacobian(self) -> None:
        """At the averaged iterate, for at most half of the evaluations that are left."""

        def function(points: Tensor) -> Tensor:
            return torch.from_numpy(self._evaluate(points.numpy()))

        clock = self._clock
        is_first = self.calls == 0
        each = (self._budget - self.calls) // (2 * len(self._x))
        box = torch.tensor(self._parameters.lower), torch.tensor(self._parameters.upper)
        usual = torch.tensor(self._usual_probe)
        differences = Differences(function, torch.tensor(self.mean), box, usual, is_first)
        tries = (each - REPEATS) // (2 * REPEATS)
        jacobian = differences.jacobian(torch.from_numpy(self._probe), tries)
        self._inverse_jacobian[:] = jacobian.inverse.numpy()
        sizes = jacobian.sizes.numpy()
        clock.sizes = (sizes if clock.sizes is None else clock.sizes) * (sizes > 0)
        clock.last_sizes = sizes
        clock.mark = jacobian.residual.numpy()
