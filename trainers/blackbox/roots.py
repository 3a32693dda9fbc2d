"""Robbins-Monro root finding."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.trainers.blackbox.objective import BlackBox, Found
from torchsa.trainers.running.run import Run

RECIPE = "robbins-monro-1"
"""The versioned name that a checkpoint stores."""

_REPEATS = 8
"""Pairs of evaluations in a difference, so that its noise can be measured too."""
_CLEAR = 4.0
"""A difference of so many standard errors is taken to be more than noise."""
_LEAST_EVALUATIONS = 16 * _REPEATS
"""For each unknown. The Jacobian may take half, which is four tries at the probe's length."""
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
    is measured by differences, again each time the evaluations have doubled. The arguments are
    those of `minimize`. Check that the result's `value` is near 0: if not, no root was reached.

    The recursion is Robbins and Monro's (1951). The gain ε falls only when successive steps turn
    back, which they do near the root (Kesten, 1958).

    >>> round(find_root(lambda x: 2 - x * x, 1.0).x.item(), 6)
    1.414214
    """
    box = BlackBox(function, x0, bounds, evaluations, scalar=False)
    size = len(box.start)
    check_size(size * size, "the Jacobian", "Step the parameters with a torch optimizer.")
    least = _LEAST_EVALUATIONS * size
    if box.budget < least:
        raise InputError(f"evaluations must be at least {least} for {size} unknowns")
    search = _RobbinsMonro(box)
    state = {"budget": box.state, **search.state}
    settings = {**box.settings(), "recipe": RECIPE}
    with Run(logdir, state, settings, resume=resume) as run:
        for _ in run.steps(None, until=lambda: box.left == 0):
            run.log(search.step())
        x = box.as_given(search.mean)
        value = box.as_given(search.value)
        return Found(x, value, box.calls, run.seconds, run.logdir)


class _RobbinsMonro:
    """The search behind `find_root`. Its tensors change in place, since a `Run` holds them.

    Attributes:
        mean: the averaged iterate.
        value: the function, averaged likewise.
        state: what a `Run` must save.
    """

    def __init__(self, box: BlackBox) -> None:
        size = len(box.start)
        self._box = box
        self._x = box.start.clone()
        self.mean = box.start.clone()
        self.value = torch.zeros_like(box.start)
        self._probe = box.unit() / _PROBES_PER_UNIT
        self._inverse_jacobian = box.start.new_zeros(size, size)
        self._last_newton = torch.zeros_like(box.start)
        self._counters = {
            "steps": 0,  # in the average
            "turns": 0,  # steps that went against the one before
            "due": 0,  # the number of evaluations at which to measure the Jacobian again
        }
        self.state = {
            "clock": self._counters,
            "inverse": self._inverse_jacobian,
            "probe": self._probe,
            "x": self._x,
            "mean": self.mean,
            "value": self.value,
            "last": self._last_newton,
        }

    def step(self) -> dict[str, float]:
        box = self._box
        if self._counters["due"] <= box.calls <= box.budget / 2:
            self._inverse_jacobian.copy_(torch.linalg.pinv(self._jacobian()))
            self._counters["due"] = 2 * box.calls
        observed = box(self._x[None])[0]
        self._average(observed)

        newton = self._inverse_jacobian @ observed
        if newton @ self._last_newton < 0:
            self._counters["turns"] += 1
        self._last_newton.copy_(newton)
        step = newton * _DAMPING / (1 + self._counters["turns"]) ** _GAIN_EXPONENT
        self._move(step)
        return {"root/residual": self.value.norm().item(), "root/step": step.norm().item()}

    def _average(self, observed: Tensor) -> None:
        weight = _AVERAGING_WEIGHT / (self._counters["steps"] + _AVERAGING_WEIGHT)
        self._counters["steps"] += 1
        self.mean.lerp_(self._x, weight)
        self.value.lerp_(observed, weight)
        is_tiny = observed.abs().max() <= _NOISE_FREE * self.value.abs().max()
        if is_tiny and observed.any():  # an exact 0 may be one outcome of a noisy count
            self._counters["steps"] = 0

    def _move(self, step: Tensor) -> None:
        """No coordinate goes further than two probes, or half of its distance from the start."""
        travelled = (self._x - self._box.start).abs()
        reach = torch.maximum(2 * self._probe, travelled / 2).clamp(min=_LEAST_REACH)
        overshoot = (step.abs() / reach).max().clamp(min=1)
        self._x.sub_(step / overshoot)
        self._x.clamp_(self._box.lower, self._box.upper)

    def _jacobian(self) -> Tensor:
        """At the averaged iterate, for at most half of the evaluations that are left."""
        size = len(self._x)
        evaluations = self._box.left // (2 * size)
        tries = evaluations // (2 * _REPEATS)
        return torch.stack([self._column(axis, tries) for axis in range(size)], 1)

    def _column(self, axis: int, tries: int) -> Tensor:
        """The probe is halved, and then doubled until its effect stands clear of the noise."""
        self._probe[axis] /= 2
        column = torch.zeros_like(self._x)
        if self._probe[axis] == 0:  # the bounds fix this coordinate
            return column
        for _ in range(tries):
            changes, width = self._differences(axis)
            change = changes.mean(0)
            if width:
                column = change / width
            if (change.abs() > _CLEAR * changes.std(0) / _REPEATS**0.5).any():
                break
            self._probe[axis] *= 2
        return column

    def _differences(self, axis: int) -> tuple[Tensor, Tensor]:
        """Repeated central differences along one axis, and the distance that they span."""
        points = self.mean.repeat(2, _REPEATS, 1)
        points[0, :, axis] += self._probe[axis]
        points[1, :, axis] -= self._probe[axis]
        points.clamp_(self._box.lower, self._box.upper)
        plus, minus = self._box(points.flatten(0, 1)).view(points.shape)
        width = points[0, 0, axis] - points[1, 0, axis]
        return plus - minus, width
