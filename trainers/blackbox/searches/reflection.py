"""A change of variables that lets a search without bounds stay inside a box."""

import math

import torch
from torch import Tensor

from torchsa.trainers.blackbox.parameters import Parameters

_MARGINS_PER_UNIT = 20
"""The rounded corners take so small a part of a coordinate's scale that the rest is undistorted."""
_START_GAPS_PER_MARGIN = 100
"""A start on a bound is moved in by this part of the margin, since a mirror has no slope."""
_ROOM_SHARE = 0.7
"""Of the way to the nearest mirror, so that a probe stops short of it."""


class Reflection:
    """Maps all of space on to the box, by mirrors at the bounds with rounded corners.

    So every probe is inside, and a minimum at a bound is as smooth as any other. The mirrors stand
    a margin m outside the bounds. Within 2m of the lower one, z maps to lower + (z - mirror)² / 4m,
    and likewise at the upper one; between them it maps to itself. Hansen's CMA-ES package handles
    bounds in the same way.

    Attributes:
        free: the coordinates that the bounds do not fix. A point z has only these.
        unit: a guess at each one's scale: a quarter of its box, or its size but at least 1.
        start: the z that maps to the box's start.
    """

    def __init__(self, parameters: Parameters) -> None:
        start = torch.tensor(parameters.start)
        lower = torch.tensor(parameters.lower)
        upper = torch.tensor(parameters.upper)
        self.free = torch.tensor(parameters.free)
        self.unit = torch.minimum(start.abs().clamp(min=1), (upper - lower) / 4)[self.free]
        self._template = start
        self._lower = lower[self.free]
        self._upper = upper[self.free]
        self._margin = self.unit / _MARGINS_PER_UNIT
        self._low_mirror = self._lower - self._margin
        self._high_mirror = self._upper + self._margin
        self._bounded = bool((self._lower.isfinite() | self._upper.isfinite()).any())
        self.start = self._inverse(start[self.free])

    def __call__(self, z: Tensor) -> Tensor:
        """The points of the box for ``[points, free coordinates]``."""
        if self._bounded:
            z = self._round_corners(self._between_mirrors(z))
        points = self._template.repeat(len(z), 1)
        points[:, self.free] = z
        return points

    def room(self, z: Tensor) -> Tensor:
        """How far a probe may go before a mirror's image misleads it."""
        if not self._bounded:
            return torch.full_like(z, math.inf)
        z = self._between_mirrors(z)
        nearest = torch.minimum(z - self._low_mirror, self._high_mirror - z)
        return nearest * _ROOM_SHARE + 2 * self._margin

    def _between_mirrors(self, z: Tensor) -> Tensor:
        low = self._low_mirror
        high = self._high_mirror
        period = 2 * (high - low)
        inside = (z >= low) & (z <= high)
        z = torch.where(period.isinf() | inside, z, low + (z - low) % period)
        reflected = torch.where(z >= low, z, 2 * low - z)
        return torch.where(z <= high, reflected, 2 * high - z)

    def _round_corners(self, z: Tensor) -> Tensor:
        margin = self._margin
        near_lower = self._lower + (z - self._low_mirror).square() / (4 * margin)
        z = torch.where(z > self._low_mirror + 2 * margin, z, near_lower)
        near_upper = self._upper - (self._high_mirror - z).square() / (4 * margin)
        return torch.where(z < self._high_mirror - 2 * margin, z, near_upper)

    def _inverse(self, x: Tensor) -> Tensor:
        margin = self._margin
        gaps = torch.stack([x - self._lower, self._upper - x])
        gaps = gaps.clamp(min=margin / _START_GAPS_PER_MARGIN)
        above_low, below_high = 2 * (gaps * margin).sqrt()
        z = torch.where(above_low >= 2 * margin, x, self._low_mirror + above_low)
        return torch.where(below_high >= 2 * margin, z, self._high_mirror - below_high)
