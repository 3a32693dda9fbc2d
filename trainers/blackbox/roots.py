"""Robbins-Monro root finding."""

import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.trainers.blackbox.jacobian import REPEATS, Differences
from torchsa.trainers.blackbox.objective import BlackBox, Found
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.running.run import Run

RECIPE = "robbins-monro-1"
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
_NO_ROOT = 5.0
"""A mean residual of so many standard errors is more than noise."""
_ONE_SIDED = 0.999
"""So is one whose signs have this mean, however wild its size."""
_CLOSE = 1e-4
"""Without noise, a residual must fall to this share of the equation's size at the start."""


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
    changed tenfold. The arguments are those of `minimize`. It warns if the residual stays clear of
    its noise.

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
    settings = {**parameters.settings(), "recipe": RECIPE}
    with Run(logdir, search.state, settings, resume=resume) as run:
        for _ in run.steps(None, until=lambda: search.calls >= evaluations):
            run.log(search.step())
        x = parameters.as_given(search.mean.numpy())
        value = parameters.as_given(search.value.numpy())
        if search.has_missed():
            warnings.warn(
                f"no root was reached: the function averages {value} around {x}. There may be none "
                "within the bounds; otherwise try another start, or more evaluations",
                stacklevel=2,
            )
        return Found(x, value, search.calls, run.seconds, run.logdir)


class _RobbinsMonro:
    """The search behind `find_root`. Its tensors change in place, since a `Run` holds them.

    Attributes:
        mean: the averaged iterate.
        value: the function, averaged likewise.
        state: what a `Run` must save.
    """

    def __init__(self, function: Callable[[Any], Any], parameters: Parameters, budget: int) -> None:
        start = torch.tensor(parameters.start)
        size = len(start)
        self._function = BlackBox(function, parameters, width=size)
        self._parameters = parameters
        self._budget = budget
        self._start = start
        self._lower = torch.tensor(parameters.lower)
        self._upper = torch.tensor(parameters.upper)
        self._x = start.clone()
        self.mean = start.clone()
        self.value = torch.zeros_like(start)
        quarter = (self._upper - self._lower) / 4
        self._usual_probe = start.abs().clamp(min=1).minimum(quarter) / _PROBES_PER_UNIT
        self._probe = start.abs().where(start != 0, 1).minimum(quarter) / _PROBES_PER_UNIT
        self._inverse_jacobian = start.new_zeros(size, size)
        self._last_newton = torch.zeros_like(start)
        self._spent = {"calls": 0}
        # Once measured, it also holds the equations' "sizes" and "last sizes", the residuals'
        # "moments", and as "mark" the residual at the Jacobian's point.
        self._counters: dict[str, Any] = {
            "steps": 0,  # in the average
            "turns": 0,  # steps that went against the one before
            "due": 0,  # the number of evaluations at which to measure the Jacobian again
        }
        self.state = {
            "budget": self._spent,
            "clock": self._counters,
            "inverse": self._inverse_jacobian,
            "probe": self._probe,
            "x": self._x,
            "mean": self.mean,
            "value": self.value,
            "last": self._last_newton,
        }

    @property
    def calls(self) -> int:
        return self._spent["calls"]

    def step(self) -> dict[str, float]:
        if self._counters["due"] <= self.calls <= self._budget / 2:
            self._measure_jacobian()
            self._counters["due"] = 2 * self.calls
        observed = self._evaluate(self._x[None])[0]
        if self._is_far_from_mark(observed):
            self._counters["steps"] = 0
            self._counters["due"] = 0
        self._average(observed)

        newton = self._inverse_jacobian @ observed
        if self._in_probes(newton) @ self._in_probes(self._last_newton) < 0:
            self._counters["turns"] += 1
            self._counters["mark"] = None
        self._last_newton.copy_(newton)
        step = newton * _DAMPING / (1 + self._counters["turns"]) ** _GAIN_EXPONENT
        self._move(step)
        return {"root/residual": self.value.norm().item(), "root/step": step.norm().item()}

    def has_missed(self) -> bool:
        """Whether some equation's mean residual stands clear of its noise."""
        if not self._counters.keys() >= {"moments", "sizes"}:  # in a run of format 1
            return False
        square, sign = self._counters["moments"]
        count = max(1, self._counters["steps"] / 2)  # the weights are uneven
        error = ((square - self.value.square()).clamp(min=0) / count).sqrt()
        is_clear = (self.value.abs() > _NO_ROOT * error) | (sign.abs() > _ONE_SIDED)
        is_large = self.value.abs() > _CLOSE * self._counters["sizes"]
        is_stalled = self.value.abs() > self._counters["last sizes"] / 2
        return bool((is_clear & (is_large | is_stalled)).any())

    def _evaluate(self, points: Tensor) -> Tensor:
        values = torch.from_numpy(self._function(points.numpy()))
        finite = values.isfinite().all(1)
        if not finite.all():
            x = self._parameters.as_given(points[~finite][0].numpy())
            raise InputError(
                f"the function returned NaN or infinity at {x}; give bounds that hold the root, "
                "and keep x where the function is defined"
            )
        self._spent["calls"] += len(points)
        return values

    def _is_far_from_mark(self, observed: Tensor) -> bool:
        """Whether a run of steps without a turn has changed the residual's order of size.

        The average and the Jacobian then stem from another region.
        """
        mark = self._counters.get("mark")
        if mark is None:
            return False
        size = self._in_probes(self._inverse_jacobian @ observed).norm()
        ratio = size / self._in_probes(self._inverse_jacobian @ mark).norm()
        if ratio < 1 / _FAR or ratio > _FAR:
            self._counters["mark"] = observed
            return True
        return False

    def _in_probes(self, step: Tensor) -> Tensor:
        return step / self._probe.where(self._probe > 0, 1)

    def _average(self, observed: Tensor) -> None:
        weight = _AVERAGING_WEIGHT / (self._counters["steps"] + _AVERAGING_WEIGHT)
        self._counters["steps"] += 1
        self.mean.lerp_(self._x, weight)
        self.value.lerp_(observed, weight)
        moments = torch.stack([observed.square(), observed.sign()])
        self._counters.setdefault("moments", moments).lerp_(moments, weight)

        now = self._in_probes(self._inverse_jacobian @ observed).abs().max()
        usual = self._in_probes(self._inverse_jacobian @ self.value).abs().max()
        if 0 < now <= _NOISE_FREE * usual:  # an exact 0 may be one outcome of a noisy count
            self._counters["steps"] = 0

    def _move(self, step: Tensor) -> None:
        """No coordinate goes further than two probes, or half of its distance from the start."""
        travelled = (self._x - self._start).abs()
        reach = torch.maximum(2 * self._probe, travelled / 2).clamp(min=_LEAST_REACH)
        overshoot = (step.abs() / reach).max().clamp(min=1)
        self._x.sub_(step / overshoot)
        self._x.clamp_(self._lower, self._upper)

    def _measure_jacobian(self) -> None:
        """At the averaged iterate, for at most half of the evaluations that are left."""
        is_first = self.calls == 0
        box = self._lower, self._upper
        each = (self._budget - self.calls) // (2 * len(self._x))
        differences = Differences(self._evaluate, self.mean, box, self._usual_probe, is_first)
        jacobian = differences.jacobian(self._probe, tries=(each - REPEATS) // (2 * REPEATS))
        self._inverse_jacobian.copy_(jacobian.inverse)
        first_sizes = self._counters.get("sizes", jacobian.sizes)
        self._counters["sizes"] = first_sizes * (jacobian.sizes > 0)
        self._counters["last sizes"] = jacobian.sizes
        self._counters["mark"] = jacobian.residual
