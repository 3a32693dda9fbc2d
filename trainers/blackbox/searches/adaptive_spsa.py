"""SPSA that measures its own gains.

Each step evaluates the iterate and a pair of probes on either side of it. Half their difference is
the slope along the probe, and their second difference is the curvature, so the step is Newton's,
cut to one probe's length. The probes are stretched until their curvature stands clear of both the
noise and the slope, in every direction alike, which undoes bad scaling. Once the objective stops
falling by more than its noise, steps and probes shrink and the iterates are averaged.

The probes are Spall's (1992), and the averaging is Polyak and Juditsky's (1992). The rules that
adapt the gains are this library's own, and their constants are practical choices, not derived ones.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.numerics.generators import new_generator, next_seed
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.searches.batches import Batch
from torchsa.trainers.blackbox.searches.pacing import clip
from torchsa.trainers.blackbox.searches.probes import LEAST_PROBE, LEAST_RELATIVE_PROBE
from torchsa.trainers.blackbox.searches.reflection import Reflection

_FULL_METRIC = 200
"""Up to this many coordinates the probes can also turn, to follow a valley."""
_FIRST_PROBE = 0.1
"""Of each coordinate's scale. It is short, since a probe that is too long may leave the valley."""
_LEAST_FIRST_SCALE = 1e-3
"""A start very near 0 says little about the scale."""

_FIRST_REPEATS = 8
"""So many steps evaluate the iterate twice, since every other rule needs the noise."""
_REPEAT_EVERY = 5
"""After them one step in so many does, which keeps the noise current for few evaluations."""
_NOISE_RATE = 0.1
"""The estimates of the noise remember about ten measurements, so that they follow the iterate."""
_PROGRESS = 5.0
"""A fall of so many noise deviations starts the averaging afresh."""
_AVERAGING_WEIGHT = 3
"""Iterate n enters the average with weight 3 / (n + 3), so the early ones fade."""

_STEPS_PER_AGE = 10
"""For each coordinate: the gains hold for about so many steps without progress, and then fall."""
_GAIN_EXPONENT = 0.6
"""Just above 1/2, the slowest fall at which the iterates converge."""
_SMOOTHING = 0.3
"""Times the gain: how far the mean slope and curvature move towards each measurement."""
_LEAST_CLEARANCE = 12
"""The curvature is kept at least so many noise deviations, or two for each coordinate."""
_CLEARANCE_EXPONENT = 1 / 3
"""Curvature goes as the probe squared, so probes shrink as n^(-1/6), SPSA's asymptotic rate."""

_CURVATURE_NOISE = 4
"""In noise deviations: a difference in curvature below this is mostly chance."""
_RESHAPE_RATE = 0.4
"""An exponent of 1/2 would even out a direction's curvature in one step; this stops short."""
_RESHAPE_RATIOS = (1 / 4, 16)
"""The range to which a ratio of curvatures is cut, so that one outlier does little harm."""
_RESIZE_RATE = 0.2
"""The most by which the logarithm of the probes' length grows in a step."""
_MOST_EXCESS = 4.0
"""A curvature beyond so many times its target shrinks the probes no faster."""
_WHOLE_PROBE = 0.6
"""A shorter probe might round to the iterate's own whole number on both sides."""


class _Probe(NamedTuple):
    direction: Tensor
    """Before the metric stretches it."""
    offset: Tensor
    """From the iterate to one probe of the pair."""


@dataclass
class _Estimates:
    """The running numbers of a search. Slope and curvature are over one probe's length."""

    steps: int = 0
    repeats: int = 0
    """How often the noise has been measured."""
    steps_since_progress: int = 0
    noise: float = 0.0
    """The deviation of the objective at one point."""
    curvature: float = 0.0
    slope: float = 0.0
    """Its mean size, whatever its sign."""
    value: float = 0.0
    """The objective, averaged as the iterates are."""
    spread: float = 0.0
    """With common random numbers, how much the objective differs from seed to seed."""
    record: float = math.inf
    """The objective at the latest progress."""
    last: float | None = None
    """With common random numbers, the objective at the step before."""

    def state_dict(self) -> dict[str, float]:
        state = {name: value for name, value in vars(self).items() if value is not None}
        state["calm"] = state.pop("steps_since_progress")  # its key in a checkpoint
        return state

    def load_state_dict(self, state: dict[str, float]) -> None:
        fields = dict(state)
        fields["steps_since_progress"] = fields.pop("calm")
        vars(self).update(fields)


class AdaptiveSPSA:
    """SPSA with adaptive gains, as a `Search`: the method ``"spsa"``.

    For a direction d and the metric M, the probe is p = Md, and

        slope = [f(x + p) - f(x - p)] / 2,    curvature = f(x + p) + f(x - p) - 2 f(x),
        x ← x - gain (slope / curvature) p,

    where a curvature too small to trust is replaced by a larger one.

    Args:
        pairs: of probes in a batch, one for each rank.
    """

    recipe = "adaptive-spsa-1"

    def __init__(self, parameters: Parameters, seed: int, seeded: bool, pairs: int) -> None:
        self._parameters = parameters
        self.common_seed = seed if seeded else None
        self._pairs = pairs
        self._generator = new_generator(seed)
        self._reflection = Reflection(parameters)
        self._origin = self._reflection.start
        self._least = _WHOLE_PROBE * torch.tensor(parameters.whole)[self._reflection.free].double()
        self._size = len(self._origin)
        self._metric = self._first_metric()
        self._x = self._origin.clone()
        self._mean = self._origin.clone()
        self._estimates = _Estimates()
        self.state = {
            "generator": self._generator,
            "x": self._x,
            "mean": self._mean,
            "metric": self._metric,
            "estimates": self._estimates,
        }

    def batch_size(self) -> int:
        return self._pairs * (2 + self._centre_evaluations())

    def propose(self, most: int) -> Batch | None:
        """For each pair: both of its probes, and then the iterate."""
        if most < self.batch_size():
            return None
        start = self._x.clone()
        room = self._reflection.room(start).maximum(self._least)
        centres = [start] * self._centre_evaluations()
        probes = []
        points = []
        seeds = []
        for pair in range(self._pairs):
            probe = self._draw(self._estimates.steps + pair, room)
            probes.append(probe)
            points += [start + probe.offset, start - probe.offset, *centres]
            if self.common_seed is not None:  # every library's generator accepts 32 bits
                seeds += [next_seed(self._generator) % 2**32] * (2 + len(centres))
        design = {
            "start": start.numpy(),
            "directions": torch.stack([probe.direction for probe in probes]).numpy(),
            "offsets": torch.stack([probe.offset for probe in probes]).numpy(),
        }
        return Batch.of(self._in_box(torch.stack(points)), seeds or None, design)

    def learn(self, batch: Batch) -> None:
        if not batch.complete:
            return
        if np.isinf(batch.values).any():
            raise InputError(
                "the function returned inf, and method='spsa' needs finite numbers; "
                "use the default method, or bounds that keep x where the function is defined"
            )
        start = torch.from_numpy(batch.design["start"])
        directions = torch.from_numpy(batch.design["directions"])
        offsets = torch.from_numpy(batch.design["offsets"])
        for pair, values in enumerate(batch.values.reshape(self._pairs, -1).tolist()):
            self._learn(start, _Probe(directions[pair], offsets[pair]), values)

    def answer(self) -> np.ndarray:
        """The averaged iterate."""
        return self._in_box(self._mean[None])[0]

    def progress(self) -> dict[str, float]:
        return {
            "value": self._estimates.value,
            "noise": self._estimates.noise,
            "probe": self._metric.norm().item(),
        }

    def _in_box(self, z: Tensor) -> np.ndarray:
        return self._parameters.nearest(self._reflection(z).numpy())

    def _first_metric(self) -> Tensor:
        """A diagonal matrix; or for many coordinates, only its diagonal."""
        start = torch.tensor(self._parameters.start)[self._reflection.free].abs()
        scale = torch.where(start > 0, start, 1).clamp(min=_LEAST_FIRST_SCALE)
        lengths = (_FIRST_PROBE * torch.minimum(self._reflection.unit, scale)).maximum(self._least)
        return lengths.diag() if self._size <= _FULL_METRIC else lengths

    def _centre_evaluations(self) -> int:
        """Now and then the iterate is evaluated twice, to measure the noise."""
        steps = self._estimates.steps
        rounds = steps // self._pairs
        is_repeated = steps < _FIRST_REPEATS or rounds % _REPEAT_EVERY == 0
        return 2 if is_repeated else 1

    def _draw(self, step: int, room: Tensor) -> _Probe:
        direction = self._direction(step)
        offset = self._metric @ direction if self._metric.ndim == 2 else self._metric * direction
        return _Probe(direction, offset.clamp(-room, room))

    def _direction(self, step: int) -> Tensor:
        """Random signs; but every other step one axis, since signs cannot tell the axes apart."""
        if step % 2 == 0:
            return torch.randint(2, self._x.shape, generator=self._generator).double() * 2 - 1
        axis = step // 2 % self._size
        direction = torch.zeros_like(self._x)
        direction[axis] = self._size**0.5  # as long as a vector of signs
        return direction

    def _learn(self, start: Tensor, probe: _Probe, values: list[float]) -> None:
        estimates = self._estimates
        plus, minus, *centres = values
        value = sum(centres) / len(centres)
        slope = (plus - minus) / 2
        curvature = plus + minus - 2 * value
        self._measure_noise(value, centres)
        self._average(start, value)

        age = 1 + estimates.steps_since_progress / (_STEPS_PER_AGE * self._size)
        gain = age**-_GAIN_EXPONENT
        rate = max(_SMOOTHING * gain, 1 / (estimates.steps + 1))
        estimates.slope += rate * (abs(slope) - estimates.slope)
        estimates.curvature += rate * (curvature - estimates.curvature)

        target = self._target_curvature(age)
        self._move(probe.offset, slope, curvature, target, gain)
        self._reshape(probe.direction, curvature, gain)
        self._resize(target, gain)
        estimates.steps += 1

    def _measure_noise(self, value: float, centres: list[float]) -> None:
        estimates = self._estimates
        if len(centres) == 2:
            estimates.repeats += 1
            # Two normal draws differ by 2σ/√π on average.
            deviation = abs(centres[0] - centres[1]) * math.sqrt(math.pi) / 2
            least_rate = _NOISE_RATE / math.log(math.e + estimates.steps_since_progress)
            rate = max(1 / estimates.repeats, least_rate)
            estimates.noise += rate * (deviation - estimates.noise)
        if self.common_seed is not None:  # repeats agree, but the level differs from seed to seed
            change = 0.0 if estimates.last is None else abs(value - estimates.last)
            estimates.spread += _NOISE_RATE * (change - estimates.spread)
            estimates.last = value

    def _average(self, x: Tensor, value: float) -> None:
        """Average the iterates since the latest progress. Without noise, keep the best alone."""
        estimates = self._estimates
        noise = max(estimates.noise, estimates.spread)
        if value < estimates.record - _PROGRESS * noise:
            estimates.record = value
            estimates.steps_since_progress = 0
            weight = 1.0
        else:
            estimates.steps_since_progress += 1
            count = estimates.steps_since_progress + _AVERAGING_WEIGHT
            weight = _AVERAGING_WEIGHT / count if noise else 0.0
        self._mean.lerp_(x, weight)
        estimates.value += weight * (value - estimates.value)

    def _target_curvature(self, age: float) -> float:
        """What the probes are sized for: a curvature clear of the noise, and of the slope."""
        clearance = max(2 * self._size, _LEAST_CLEARANCE)
        clear_of_noise = self._estimates.noise * clearance * age**-_CLEARANCE_EXPONENT
        return max(clear_of_noise, self._estimates.slope)

    def _move(
        self, offset: Tensor, slope: float, curvature: float, target: float, gain: float
    ) -> None:
        """Newton's step along the probe, and no longer than it."""
        offset = offset * self._size / (self._size + self._pairs - 1)  # a batch's steps overlap
        on_ridge = curvature < -2 * (abs(slope) + _PROGRESS * self._estimates.noise)
        if on_ridge:  # both probes are clearly lower, so go to the lower one
            self._x -= math.copysign(1, slope) * offset
            return
        safe_curvature = max(curvature, self._estimates.curvature, target, abs(slope))
        if safe_curvature:
            self._x -= gain * slope / safe_curvature * offset

    def _reshape(self, direction: Tensor, curvature: float, gain: float) -> None:
        """Stretch along this direction, until it is as curved as the others."""
        estimates = self._estimates
        usual = max(estimates.curvature, _CURVATURE_NOISE * estimates.noise)
        if usual <= 0 or self._size == 1:
            return
        ratio = 1 + (curvature - estimates.curvature) / usual
        change = clip(ratio, *_RESHAPE_RATIOS) ** (-_RESHAPE_RATE * gain) - 1
        if self._metric.ndim == 2:
            self._metric.addr_(self._metric @ direction, direction, alpha=change / self._size)
        elif estimates.steps % 2 == 1:  # a diagonal can learn only from the steps along an axis
            on_axis = (direction != 0).float()
            self._metric *= 1 + change * on_axis

    def _resize(self, target: float, gain: float) -> None:
        """Stretch in all directions, but no coordinate beyond its scale or its distance moved."""
        shortfall = clip(1 - self._curvature_over(target), 1 - _MOST_EXCESS, 1)
        factor = math.exp(_RESIZE_RATE * gain * shortfall)
        is_full = self._metric.ndim == 2
        lengths = self._metric.norm(dim=1) if is_full else self._metric
        reach = torch.maximum(self._reflection.unit, (self._x - self._origin).abs())
        longest = reach * gain ** (1 / 4)  # so probes shrink even where there is no curvature
        shortest = LEAST_RELATIVE_PROBE * self._x.abs() + LEAST_PROBE
        stretch = (lengths * factor).clamp(shortest, longest).maximum(self._least) / lengths
        self._metric *= stretch[:, None] if is_full else stretch

        mean_stretch = stretch.mean().item()
        self._estimates.curvature *= mean_stretch**2
        self._estimates.slope *= mean_stretch

    def _curvature_over(self, target: float) -> float:
        curvature = self._estimates.curvature
        if target:
            return curvature / target
        return _MOST_EXCESS if curvature > 0 else 0.0
