"""Measuring a noisy function's Jacobian, whatever the units of x and of each equation."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

REPEATS = 8
"""Evaluations at each point of a difference, so that its noise can be measured too."""
_CLEAR = 4.0
"""A difference of so many standard errors is taken to be more than noise."""
_OVERSIZE = 100.0
"""A probe that changes the function so many times its residual reaches far past the root."""
_LEAP = 8.0
"""The factor by which a probe of the wrong order of size changes."""


class Jacobian(NamedTuple):
    inverse: Tensor
    residual: Tensor
    sizes: Tensor
    """For each equation, its residual and its changes over the probes; 0 if it showed noise."""


class Differences:
    """Finite differences around a point.

    Args:
        function: from rows of points to rows of values. It keeps the points inside the box.
        usual: for each axis, a probe below which one that sees nothing grows faster.
        may_shrink: shorten probes that reach far past the root.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        x: Tensor,
        box: tuple[Tensor, Tensor],
        usual: Tensor,
        may_shrink: bool,
    ) -> None:
        self._function = function
        self._x = x
        self._box = box
        self._usual = usual
        self._may_shrink = may_shrink
        self._centre = function(x.repeat(REPEATS, 1))

    def jacobian(self, probes: Tensor, tries: int) -> Jacobian:
        """Each of `probes` changes in place, at most `tries` times, until its effect is clear."""
        columns = [self._column(axis, probes, tries) for axis in range(len(probes))]
        changes = torch.stack(columns, 1) * probes
        rows = changes.abs().sum(1, keepdim=True)
        rows = rows.where(rows > 0, 1)
        # Without units, or the pseudo-inverse would drop an equation whose numbers are small.
        inverse = probes[:, None] * torch.linalg.pinv(changes / rows) / rows.T
        is_exact = (self._centre == self._centre[0]).all(0)
        residual = self._centre.mean(0)
        return Jacobian(inverse, residual, is_exact * (residual.abs() + changes.abs().sum(1)))

    def _column(self, axis: int, probes: Tensor, tries: int) -> Tensor:
        column = torch.zeros_like(self._x)
        probes[axis] /= 2
        has_grown = False
        has_shrunk = False
        for _ in range(tries if probes[axis] else 0):  # the bounds may fix this coordinate
            changes, width = self._changes(axis, probes[axis])
            clear = _is_clear(changes)
            if has_shrunk and not clear.any():
                probes[axis] *= _LEAP
                break
            if width:
                column = changes.mean(0) / width
            if not clear.any():
                probes[axis] *= _LEAP if probes[axis] < self._usual[axis] / _LEAP else 2
                has_grown = True
            elif self._may_shrink and not has_grown and self._is_oversize(changes)[clear].all():
                probes[axis] /= _LEAP
                has_shrunk = True
            else:
                break
        return column

    def _is_oversize(self, changes: Tensor) -> Tensor:
        residual = self._centre.abs().mean(0)
        return (changes.mean(0).abs() > _OVERSIZE * residual) & (residual > 0)

    def _changes(self, axis: int, probe: Tensor) -> tuple[Tensor, Tensor]:
        """Repeated differences and the distance that they span. At a flat point, one-sided."""
        points = self._x.repeat(2, REPEATS, 1)
        points[0, :, axis] += probe
        points[1, :, axis] -= probe
        points.clamp_(*self._box)
        plus, minus = self._function(points.flatten(0, 1)).view(points.shape)
        high, low = points[:, 0, axis]
        is_flat = not _is_clear(plus - minus).any()
        if is_flat and (_is_clear(plus - self._centre) & _is_clear(minus - self._centre)).any():
            return plus - self._centre, high - self._x[axis]
        return plus - minus, high - low


def _is_clear(changes: Tensor) -> Tensor:
    return changes.mean(0).abs() > _CLEAR * changes.std(0) / REPEATS**0.5
