"""SPSA that measures its own gains.

Each step evaluates the iterate and a pair of probes on either side of it. Half their difference is
the slope along the probe, and their second difference is the curvature, so the step is Newton's,
cut to one probe's length. The probes are stretched until their curvature stands clear of both the
noise and the slope, in every direction alike, which undoes bad scaling. Once the objective stops
falling by more than its noise, steps and probes shrink and the iterates are averaged.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsa.io.ranks import Ranks
from torchsa.numerics.generators import new_generator, next_seed
from torchsa.trainers.blackbox.objective import BlackBox

_FULL_METRIC = 200
"""Up to this many coordinates the probes can also turn, to follow a valley."""
_PROGRESS = 5.0
"""A fall of so many noise deviations starts the averaging afresh."""


class CalibratedSPSA:
    def __init__(self, box: BlackBox, seed: int, common: bool, ranks: Ranks) -> None:
        self._box, self._common, self._ranks = box, common, ranks
        self._fold = _Fold(box)
        self._generator = new_generator(seed)
        self._origin, self._unit = self._fold.start, box.unit()[self._fold.free]
        start = box.start[self._fold.free].abs()
        lengths = 0.1 * torch.minimum(self._unit, start.where(start > 0, 1).clamp(min=1e-3))
        self._size = len(lengths)
        self._metric = lengths.diag() if self._size <= _FULL_METRIC else lengths
        self._x, self._mean = self._origin.clone(), self._origin.clone()
        self._now: dict[str, Any] = dict.fromkeys(("steps", "repeats", "calm"), 0)
        self._now |= dict.fromkeys(("noise", "curvature", "slope", "value", "spread"), 0.0)
        self._now["record"] = math.inf
        self.state = {
            "generator": self._generator,
            "x": self._x,
            "mean": self._mean,
            "metric": self._metric,
            "estimates": self._now,
        }

    def cost_of_step(self) -> int:
        return self._ranks.size * (2 + self._centres())

    def _centres(self) -> int:
        """Now and then the iterate is evaluated twice, to measure the noise."""
        return 2 if self._now["steps"] < 8 or self._now["steps"] // self._ranks.size % 5 == 0 else 1

    def step(self) -> dict[str, float]:
        """Every rank draws all the probes, evaluates its own, and then learns from all."""
        ranks, start, room = self._ranks, self._x.clone(), self._fold.room(self._x)
        plans = []
        for rank in range(ranks.size):
            direction = self._direction(self._now["steps"] + rank)
            probe = self._metric @ direction if self._metric.ndim == 2 else self._metric * direction
            seed = next_seed(self._generator) % 2**32 if self._common else None
            plans.append((direction, probe.clamp(-room, room), seed))
        _, offset, seed = plans[ranks.rank]
        points = torch.stack([start + offset, start - offset, *[start] * self._centres()])
        results = ranks.stack(self._box(self._fold(points), seed)[:, 0])
        self._box.state["calls"] += results.numel() - len(points)
        for (direction, offset, _), values in zip(plans, results.tolist(), strict=True):
            self._learn(start, direction, offset, values)
        return {
            "minimize/value": results[:, 2:].mean().item(),
            "minimize/noise": self._now["noise"],
            "minimize/probe": offset.norm().item(),
            "minimize/evaluations": self._box.state["calls"],
        }

    def _learn(self, start: Tensor, direction: Tensor, offset: Tensor, values: list[float]) -> None:
        now, (plus, minus, *centres) = self._now, values
        offset = offset * self._size / (self._size + self._ranks.size - 1)  # ranks' steps overlap
        value = sum(centres) / len(centres)
        slope, curvature = (plus - minus) / 2, plus + minus - 2 * value
        self._average(start, value, centres)

        age = 1 + now["calm"] / (10 * self._size)
        gain, memory = age**-0.6, max(0.3 * age**-0.6, 1 / (now["steps"] + 1))
        now["slope"] += memory * (abs(slope) - now["slope"])
        now["curvature"] += memory * (curvature - now["curvature"])
        target = max(now["noise"] * max(2 * self._size, 12) * age ** (-1 / 3), now["slope"])
        if curvature < -2 * (abs(slope) + _PROGRESS * now["noise"]):  # on a ridge: step off it
            self._x -= math.copysign(1, slope) * offset
        elif stiffness := max(curvature, now["curvature"], target, abs(slope)):
            self._x -= gain * slope / stiffness * offset
        self._reshape(direction, curvature, gain)
        self._resize(target, gain)
        now["steps"] += 1

    def answer(self) -> tuple[Tensor, float]:
        return self._fold(self._mean[None])[0], self._now["value"]

    def _direction(self, step: int) -> Tensor:
        """Random signs; but every other step one axis, since signs cannot tell the axes apart."""
        turn, axis = divmod(step, 2)
        if axis:
            return torch.zeros_like(self._x).index_fill_(
                0, torch.tensor(turn % self._size), self._size**0.5
            )
        return torch.randint(2, self._x.shape, generator=self._generator).double() * 2 - 1

    def _average(self, x: Tensor, value: float, centres: list[float]) -> None:
        now = self._now
        if len(centres) == 2:
            now["repeats"] += 1
            deviation = abs(centres[0] - centres[1]) * math.sqrt(math.pi) / 2
            memory = max(1 / now["repeats"], 0.1 / math.log(math.e + now["calm"]))
            now["noise"] += memory * (deviation - now["noise"])
        if self._common:  # repeats agree, but the level differs from seed to seed
            now["spread"] += 0.1 * (abs(value - now.get("last", value)) - now["spread"])
            now["last"] = value
        noise = max(now["noise"], now["spread"])
        now["calm"] += 1
        if value < now["record"] - _PROGRESS * noise:
            now["record"], now["calm"] = value, 0
        weight = 3 / (now["calm"] + 3) if noise or not now["calm"] else 0.0
        self._mean.lerp_(x, weight)
        now["value"] += weight * (value - now["value"])

    def _reshape(self, direction: Tensor, curvature: float, gain: float) -> None:
        """Stretch along this direction, until it is as curved as the others."""
        usual = max(self._now["curvature"], 4 * self._now["noise"])
        if usual <= 0 or self._size == 1:
            return
        ratio = 1 + (curvature - self._now["curvature"]) / usual
        change = min(max(ratio, 1 / 4), 16) ** (-0.4 * gain) - 1
        if self._metric.ndim == 2:
            self._metric.addr_(self._metric @ direction, direction, alpha=change / self._size)
        elif self._now["steps"] % 2:
            self._metric *= 1 + change * (direction != 0)

    def _resize(self, target: float, gain: float) -> None:
        """Stretch in all directions, but no coordinate beyond its scale or its distance moved."""
        now, metric = self._now, self._metric
        ratio = now["curvature"] / target if target else float(now["curvature"] > 0) * 4
        factor = math.exp(0.2 * gain * min(max(1 - ratio, -3), 1))
        before = metric.norm(dim=1) if metric.ndim == 2 else metric.clone()
        most = torch.maximum(self._unit, (self._x - self._origin).abs())
        least = 1e-13 * self._x.abs() + 1e-100
        stretch = (before * factor).clamp(least, most * gain ** (1 / 4)) / before
        metric *= stretch[:, None] if metric.ndim == 2 else stretch
        mean = stretch.mean().item()
        now["curvature"] *= mean**2
        now["slope"] *= mean


class _Fold:
    """Maps all of space on to the box, by mirrors at the bounds with rounded corners.

    So every probe is inside, and a minimum at a bound is as smooth as any other.
    """

    def __init__(self, box: BlackBox) -> None:
        self._template, self.free = box.start, box.lower < box.upper
        self._lower, self._upper = box.lower[self.free], box.upper[self.free]
        self._margin = margin = box.unit()[self.free] / 20
        self._low, self._high = self._lower - margin, self._upper + margin
        self._bounded = bool((self._lower.isfinite() | self._upper.isfinite()).any())
        x = box.start[self.free]
        gaps = torch.stack([x - self._lower, self._upper - x])
        above, below = 2 * (gaps.clamp(min=margin / 100) * margin).sqrt()  # a mirror has no slope
        x = x.where(above >= 2 * margin, self._low + above)
        self.start = x.where(below >= 2 * margin, self._high - below)

    def room(self, z: Tensor) -> Tensor:
        """How far a probe may go before a mirror's image misleads it."""
        if not self._bounded:
            return torch.full_like(z, math.inf)
        z = self._mirrored(z)
        return torch.minimum(z - self._low, self._high - z) * 0.7 + 2 * self._margin

    def _mirrored(self, z: Tensor) -> Tensor:
        low, high = self._low, self._high
        period = 2 * (high - low)
        z = z.where(period.isinf() | ((z >= low) & (z <= high)), low + (z - low) % period)
        return z.where(z >= low, 2 * low - z).where(z <= high, 2 * high - z)

    def __call__(self, z: Tensor) -> Tensor:
        if self._bounded:
            z, low, high, margin = self._mirrored(z), self._low, self._high, self._margin
            z = z.where(z > low + 2 * margin, self._lower + (z - low).square() / (4 * margin))
            z = z.where(z < high - 2 * margin, self._upper - (high - z).square() / (4 * margin))
        points = self._template.repeat(len(z), 1)
        points[:, self.free] = z
        return points
