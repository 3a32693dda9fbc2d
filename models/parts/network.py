"""The network that all parts share, in torch and for one system in a compiled loop."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import check_size, integer
from torchsa.models.parts.layout import Parts
from torchsa.numerics.compiling import inlined, lean
from torchsa.numerics.lanes import LANES, load, relu, spread, store, total

ROWS_AT_ONCE = 4
"""Parts in one pass of a layer: enough sums side by side to keep the processor busy."""


class SharedNetwork(nn.Module):
    """A `Tower` for each `Kind` of score. The system's scores are means over the parts.

    The towers share no weight. The cost may be far more sensitive to one kind of decision, such as
    a depot's order, whose noise would then drown what the others have to learn.
    """

    def __init__(self, parts: Parts, hidden: int, generator: torch.Generator | None) -> None:
        super().__init__()
        own, common = parts.inputs
        self.hidden = integer(hidden, "hidden")
        self.means = own if parts.declared else 0
        self._split = parts.part_channels
        sizes = own, common + self.means + 1, hidden
        self.towers = nn.ModuleList(
            Tower(*sizes, len(kind.channels), generator) for kind in parts.kinds
        )

    def forward(self, own: Tensor, common: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
        """The parts' `shares`, ``[rows, parts, 1]``, are their weights in every mean."""
        means = (shares * own[..., : self.means]).sum(1)
        context = torch.cat([common, means, own.new_ones(own.shape[0], 1)], 1)
        outputs = torch.cat([tower(own, context, shares) for tower in self.towers], 2)
        return outputs[..., : self._split], (shares * outputs[..., self._split :]).sum(1)


class Tower(nn.Module):
    """Two layers for each part, which see the others through means (Zaheer and others, 2017).

    With x a part's inputs, and c the system's inputs, the mean of x and a 1,

        h = relu(x W₁ + c U₁),    g = relu(h W₂ + mean(h) U₂ + b) ∘ (1 + x G),

    and the outputs are linear in g, x and c. They start at 0. The factor 1 + x G lets one input
    scale the effect of another, as a server's speed scales its queue.
    """

    def __init__(
        self, own: int, context: int, hidden: int, channels: int, generator: torch.Generator | None
    ) -> None:
        super().__init__()
        weights = (hidden + own + context) * (2 * hidden + channels)
        check_size(weights, "the network", "Use a narrower one.")

        def drawn(inputs: int, variance: float) -> nn.Parameter:
            """The outputs of the layer have this variance."""
            deviation = (variance / inputs) ** 0.5
            return nn.Parameter(deviation * torch.randn(inputs, hidden, generator=generator))

        self.first = drawn(own, 1)
        self.first_context = drawn(context, 1 / 2)
        self.second = drawn(hidden, 1)
        self.second_pooled = drawn(hidden, 1)
        self.second_bias = nn.Parameter(torch.zeros(hidden))
        self.gate = drawn(own, 1 / 4)
        self.head = nn.Parameter(torch.zeros(channels, hidden))
        self.skip = nn.Parameter(torch.zeros(channels, own))
        self.context_skip = nn.Parameter(torch.zeros(channels, context))

    def last_layer(self) -> list[nn.Parameter]:
        return [self.head, self.skip, self.context_skip]

    def forward(self, own: Tensor, context: Tensor, shares: Tensor) -> Tensor:
        first = (own @ self.first + (context @ self.first_context)[:, None]).relu()
        pooled = (shares * first).sum(1) @ self.second_pooled + self.second_bias
        second = (first @ self.second + pooled[:, None]).relu() * (1 + own @ self.gate)
        return second @ self.head.T + own @ self.skip.T + (context @ self.context_skip.T)[:, None]


@lean
def forward(
    weights: np.ndarray,
    edges: np.ndarray,
    own: np.ndarray,
    context: np.ndarray,
    shares: np.ndarray,
    room: tuple[np.ndarray, ...],
    out: np.ndarray,
    stride: int,
) -> None:
    """`Tower.forward` for one system. Its parameters lie between the `edges` of the `weights`.

    All arrays are flat. `own` is ``[inputs, rows]``, with a row for each part and spare ones up to
    a multiple of `ROWS_AT_ONCE`. The `room` holds three layers of as many rows, two of one row,
    and a number for each row. The parts' outputs lie a `stride` apart, and with 0 their mean is
    given.
    """
    first, second, gates, bias, mean, sums = room
    hidden = len(bias)
    inputs = (edges[1] - edges[0]) // hidden
    count = len(shares)
    for at in range(0, hidden, LANES):
        store(bias, at, _times(context, weights, edges[1] + at, hidden))
    _layer(own, (1, len(sums)), weights[edges[0] :], bias, first)
    for at in range(0, hidden, LANES):
        summed = spread(0)
        for part in range(count):
            unit = relu(load(first, part * hidden + at))
            store(first, part * hidden + at, unit)
            summed += unit * spread(shares[part])
        store(mean, at, summed)
    for at in range(0, hidden, LANES):
        store(bias, at, load(weights, edges[4] + at) + _times(mean, weights, edges[3] + at, hidden))
    _layer(first, (hidden, 1), weights[edges[2] :], bias, second)
    for at in range(0, hidden, LANES):
        store(bias, at, spread(1))
    _layer(own, (1, len(sums)), weights[edges[5] :], bias, gates)
    for channel in range((edges[7] - edges[6]) // hidden):
        shared = _dot(context, weights[edges[8] + channel * len(context) :])
        for part in range(count):
            sums[part] = shared
        for at in range(0, hidden, LANES):
            head = load(weights, edges[6] + channel * hidden + at)
            for part in range(count):
                unit = relu(load(second, part * hidden + at)) * load(gates, part * hidden + at)
                sums[part] += total(unit * head)
        for k in range(inputs):
            skip = weights[edges[7] + channel * inputs + k]
            for part in range(count):
                sums[part] += skip * own[np.uint64(k * len(sums) + part)]
        summed = np.float32(0)
        for part in range(count):
            out[np.uint64(part * stride + channel)] = sums[part]
            summed += shares[part] * sums[part]
        if not stride:
            out[channel] = summed


@inlined
def _layer(
    x: np.ndarray, strides: tuple[int, int], weights: np.ndarray, bias: np.ndarray, out: np.ndarray
) -> None:
    """`strides` are those of a row of x, and of an input."""
    hidden = len(bias)
    rows = len(out) // hidden
    across, along = strides
    for at in range(0, hidden, LANES):
        for row in range(0, rows, ROWS_AT_ONCE):
            a = b = c = d = load(bias, at)
            for k in range(len(x) // rows):
                weight = load(weights, k * hidden + at)
                first = row * across + k * along
                a += spread(x[np.uint64(first)]) * weight
                b += spread(x[np.uint64(first + across)]) * weight
                c += spread(x[np.uint64(first + 2 * across)]) * weight
                d += spread(x[np.uint64(first + 3 * across)]) * weight
            store(out, row * hidden + at, a)
            store(out, (row + 1) * hidden + at, b)
            store(out, (row + 2) * hidden + at, c)
            store(out, (row + 3) * hidden + at, d)


@inlined
def _times(x: np.ndarray, weights: np.ndarray, at: int, hidden: int) -> object:
    summed = spread(0)
    for k in range(len(x)):
        summed += spread(x[k]) * load(weights, k * hidden + at)
    return summed


@inlined
def _dot(x: np.ndarray, weights: np.ndarray) -> np.float32:
    summed = np.float32(0)
    for k in range(len(x)):
        summed += x[k] * weights[k]
    return summed
