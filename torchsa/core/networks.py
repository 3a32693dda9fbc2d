"""The small networks inside ready-made policies and critics."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional

from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError

_CLIP = 10.0


class Normalizer(nn.Module):
    """Centres and scales each feature by all that `update` has seen. At first it changes nothing.

    `train` updates every one that it finds in a policy, between batches.
    """

    count: Tensor
    mean: Tensor
    scale: Tensor
    variance: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("count", torch.zeros((), dtype=torch.int64))
        for name, start in ("mean", 0.0), ("variance", 0.0), ("scale", 1.0):
            self.register_buffer(name, torch.full((integer(size, "size"),), start))

    def forward(self, x: Tensor) -> Tensor:
        return ((x - self.mean) / self.scale).clamp(-_CLIP, _CLIP) if self.count.item() else x

    @torch.no_grad()
    def update(self, x: Tensor) -> None:
        rows = x.reshape(-1, len(self.mean)).to(self.mean.device, torch.float64)
        variance, mean = torch.var_mean(rows, 0, correction=0)
        self.count += len(rows)
        weight, shift = len(rows) / self.count.item(), mean - self.mean
        self.variance.lerp_((variance + (1 - weight) * shift.square()).to(self.variance), weight)
        self.mean += weight * shift
        varies = self.variance.sqrt() > 1e-6 * self.mean.abs()
        self.scale.copy_(self.variance.sqrt().where(varies, 1))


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
        sizes = [
            integer(inputs, "observation_size"),
            *(integer(h, "hidden") for h in hidden),
            outputs,
        ]
        shapes = list(itertools.pairwise(sizes))
        check_size(sum(a * b for a, b in shapes), "the network", "Use narrower layers.")
        self.inputs = sizes[0]
        self.normalizer = Normalizer(inputs) if normalize else None
        self.layers = nn.ModuleList(nn.utils.skip_init(nn.Linear, *shape) for shape in shapes)
        for index, layer in enumerate(self.linears()):
            deviation = (0.01 if index == len(hidden) else 1.5) / layer.in_features**0.5
            nn.init.normal_(layer.weight, 0, deviation, generator=generator)
            nn.init.normal_(
                layer.bias, 0, 0.0 if index else 0.3 * bool(hidden), generator=generator
            )

    def linears(self) -> list[nn.Linear]:
        return [layer for layer in self.layers.children() if isinstance(layer, nn.Linear)]

    def forward(self, x: Tensor) -> Tensor:
        first, *rest = self.linears()
        if x.ndim <= 1 and not x.is_floating_point() and self.inputs > 1:
            x = first.weight.T[x] * self.inputs**0.5 + first.bias  # a one-hot row of variance 1
        else:
            x = self._rows(x).to(first.weight.dtype)
            x = x if self.normalizer is None else self.normalizer(x)
            x = functional.linear(x, first.weight, first.bias)
        for layer in rest:
            x = functional.linear(functional.silu(x), layer.weight, layer.bias)
        return x

    def _rows(self, x: Tensor) -> Tensor:
        if self.inputs == 1 and x.ndim <= 1:
            return x[..., None]
        if x.shape[-1:] == (self.inputs,):
            return x
        if x.shape[1:].numel() == self.inputs:
            return x.flatten(1)
        raise InputError(
            f"the network takes {self.inputs} numbers an observation, but got shape "
            f"{list(x.shape)}; build it with the problem's observation_size"
        )
