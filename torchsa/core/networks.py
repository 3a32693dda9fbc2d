"""The small networks inside ready-made policies and critics."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError

CLIP = 10.0
"""In standard deviations. A feature that has hardly varied so far must not swamp the others."""
_LEAST_VARIATION = 1e-6
"""A deviation below this share of the mean is float32's rounding, so the feature is constant."""
_HIDDEN_GAIN = 1.5
"""Near the √2 that keeps the variance through a rectifier (He, Zhang, Ren and Sun, 2015)."""
OUTPUT_GAIN = 0.01
"""Small, so that a new policy is almost uniform and a new critic almost 0."""
_FIRST_BIAS_DEVIATION = 0.3
"""Spreads the bends of the first hidden layer's units, which would all be at the origin."""
_FOLLOWING = 0.15
_FOLLOWED_BATCHES = 30
"""A fading normalizer gives a new batch that weight for so long, and then less, as 1/n²."""


class Normalizer(nn.Module):
    """Centres and scales each feature by all that `update` has seen. At first it changes nothing.

    `train` updates every one in a policy between batches, from the input that it really gets.

    A batch with mean m and variance v, which is a share w of all the rows so far, is merged by

        variance ← (1 - w) variance + w (v + (1 - w) (m - mean)²)
        mean ← mean + w (m - mean),

    the pairwise update of Chan, Golub and LeVeque (1979).
    """

    count: Tensor
    mean: Tensor
    scale: Tensor
    variance: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros((), dtype=torch.int64))
        shape = (integer(size, "size"),)
        self.register_buffer("mean", torch.zeros(shape))
        self.register_buffer("variance", torch.zeros(shape))
        self.register_buffer("scale", torch.ones(shape))

    def forward(self, x: Tensor) -> Tensor:
        standard = (x - self.mean) / self.scale
        return standard.clamp(-CLIP, CLIP).where(self.count > 0, x)

    @torch.no_grad()
    def update(self, x: Tensor) -> None:
        rows = x.reshape(-1, len(self.mean)).to(self.mean.device, torch.float64)
        batch_variance, batch_mean = torch.var_mean(rows, 0, correction=0)
        self.count += len(rows)
        weight = self.share(len(rows))
        shift = batch_mean - self.mean
        spread = batch_variance + (1 - weight) * shift.square()
        self.variance.lerp_(spread.to(self.variance), weight)
        self.mean += weight * shift
        self._set_scale()

    def share(self, rows: int) -> float:
        """The weight of the latest `rows`, which have been counted."""
        return rows / self.count.item()

    def _set_scale(self) -> None:
        deviation = self.variance.sqrt()
        varies = deviation > _LEAST_VARIATION * self.mean.abs()
        self.scale.copy_(deviation.where(varies, 1))


class FadingNormalizer(Normalizer):
    """A `Normalizer` for a policy that may start out unstable, with queues that grow.

    It follows the first batches, forgetting the wild ones, and then settles, since any change
    moves the network's output. Far from the mean it grows as a logarithm, by 2 asinh(z / 2), so
    that a rare long queue is still told from a longer one.
    """

    def forward(self, x: Tensor) -> Tensor:
        return 2 * asinh((x - self.mean) / (2 * self.scale))

    @torch.no_grad()
    def update(self, x: Tensor) -> None:
        rows = x.reshape(-1, len(self.mean)).to(self.mean.device, torch.float64)
        variance, mean = torch.var_mean(rows, 0, correction=0)
        self.count += 1
        batches = self.count.item()
        settling = min(1, _FOLLOWED_BATCHES / batches) ** 2
        weight = 1.0 if batches == 1 else _FOLLOWING * settling
        self.variance.lerp_(variance.to(self.variance), weight)
        self.mean.lerp_(mean.to(self.mean), weight)
        self._set_scale()


def asinh(z: Tensor) -> Tensor:
    """Torch's own is 5 times slower, but can be exported."""
    if torch.compiler.is_compiling():
        return z.asinh()
    sign = torch.ones_like(z).copysign(z.detach())
    return sign * (sign * z + (z * z + 1).sqrt()).log()


def linear(
    inputs: int,
    outputs: int,
    gain: float,
    generator: torch.Generator | None,
    bias: float | None = None,
) -> nn.Linear:
    """A layer whose outputs have about `gain` times the size of its inputs.

    `bias` is the deviation of its biases, by default a fifth of the gain.
    """
    check_size(inputs * outputs, "the network", "Use narrower layers.")
    layer = nn.utils.skip_init(nn.Linear, inputs, outputs)
    nn.init.normal_(layer.weight, 0, gain / inputs**0.5, generator=generator)
    nn.init.normal_(layer.bias, 0, 0.2 * gain if bias is None else bias, generator=generator)
    return layer


class Perceptron(nn.Module):
    """SiLU layers whose output starts near 0. A vector of whole numbers is read as one-hot rows."""

    def __init__(
        self,
        inputs: int,
        hidden: Sequence[int],
        outputs: int,
        generator: torch.Generator | None,
        normalize: bool = True,
    ) -> None:
        super().__init__()
        self.inputs = integer(inputs, "observation_size")
        widths = [integer(width, "hidden") for width in hidden]
        shapes = list(itertools.pairwise([self.inputs, *widths, outputs]))
        weights = sum(fan_in * fan_out for fan_in, fan_out in shapes)
        check_size(weights, "the network", "Use narrower layers.")
        self.normalizer = Normalizer(inputs) if normalize else None
        self.layers = nn.ModuleList()
        for depth, shape in enumerate(shapes[:-1]):
            bias = _FIRST_BIAS_DEVIATION if depth == 0 else 0.0
            self.layers.append(linear(*shape, _HIDDEN_GAIN, generator, bias))
        self.layers.append(linear(*shapes[-1], OUTPUT_GAIN, generator, bias=0.0))

    def linears(self) -> list[nn.Linear]:
        return [layer for layer in self.layers.children() if isinstance(layer, nn.Linear)]

    def forward(self, x: Tensor, shift: Tensor | None = None) -> Tensor:
        """`shift` is added to the first layer's output."""
        first, *rest = self.linears()
        numbered = x.ndim <= 1 and not x.is_floating_point() and self.inputs > 1
        if numbered:
            x = first.weight.T[x] * self.inputs**0.5 + first.bias  # a one-hot row of variance 1
        else:
            x = self._rows(x).to(first.weight.dtype)
            if self.normalizer is not None:
                x = self.normalizer(x)
            x = functional.linear(x, first.weight, first.bias)
        if shift is not None:
            x = x + shift
        for layer in rest:
            x = functional.linear(functional.silu(x), layer.weight, layer.bias)
        return x

    def _rows(self, x: Tensor) -> Tensor:
        if self.inputs == 1 and x.ndim <= 1:
            return x[..., None]
        if x.ndim > 1 and math.prod(x.shape[1:]) == self.inputs:
            return x.flatten(1)
        if x.shape[-1:] == (self.inputs,):
            return x
        raise InputError(
            f"the network takes {self.inputs} numbers an observation, but got shape "
            f"{list(x.shape)}; build it with the problem's observation_size"
        )
