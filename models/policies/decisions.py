"""The network with which `train` controls a simulator: quantities and choices, of any kind."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Independent, Normal

from torchsa.actions import declared_space
from torchsa.actions.autoregressive import Autoregressive
from torchsa.core.checks import as_tensor, integer
from torchsa.core.errors import InputError
from torchsa.core.networks import OUTPUT_GAIN, FadingNormalizer, linear
from torchsa.models.policies.masking import under_mask
from torchsa.models.policies.networks import units_of
from torchsa.numerics.generators import new_generator

_FREE_VALUES = 8
"""Up to so many values each have a full say of their own. With more, each is tried too seldom."""
_TAIL = 4
"""How steeply the logits fall with the logarithm of the distance from the peak."""
_CALENDAR_PACE = 1.5
"""A value's own weights are met by only a few of a batch's states."""
_SPREAD_PACE = 4
"""A deviation must shrink a hundredfold while the weights, under one step size, move by about 1."""


class DecisionPolicy(nn.Module):
    """A network for one or several numbered decisions, or for real ones.

    The logits of a decision are a peak that can lie anywhere, so that ordering 7 learns from
    ordering 8, plus a term for each value, so that "order nothing" can stand apart. Each decision
    sees those before it, and the cost grows with the sum of their sizes. Real actions are normal.

    Args:
        observation_size: the numbers in an observation, or how many states there are if an
            observation is a state's number.
        num_actions: a count, or a tuple with one for each decision.
        action_size: in place of `num_actions`, how many real numbers an action has.
        bounds: ``(lower, upper)`` of real actions, which set their units.
        calendars: the position, least value and greatest of each entry such as a period or a
            regime. Each value gets weights of its own, since it need not be like its neighbours.
        seed: for the first weights. With None they come from torch's default generator.

    >>> DecisionPolicy(3, (100, 100, 100), seed=0)(torch.zeros(5, 3)).sample().shape
    torch.Size([5, 3])
    """

    def __init__(
        self,
        observation_size: int,
        num_actions: int | Sequence[int] | None = None,
        *,
        action_size: int | None = None,
        bounds: Any = None,
        hidden: Sequence[int] = (48, 48),
        calendars: Sequence[Sequence[int]] = (),
        seed: int | None = None,
    ) -> None:
        super().__init__()
        if (num_actions is None) == (action_size is None):
            raise InputError("give either num_actions, or action_size for real actions")
        counts = declared_space(num_actions, action_size, None).num_actions
        sizes = [integer(observation_size, "observation_size")]
        sizes += [integer(width, "hidden") for width in hidden]
        self._arguments = {
            "observation_size": sizes[0],
            "num_actions": counts,
            "action_size": action_size,
            "hidden": sizes[1:],
            "calendars": [[int(number) for number in each] for each in calendars],
        }
        generator = None if seed is None else new_generator(seed)
        self.normalizer = FadingNormalizer(sizes[0])
        shapes = itertools.pairwise(sizes)
        self.layers = nn.ModuleList(linear(*shape, 1.0, generator) for shape in shapes)
        self.calendars = nn.ModuleList(_Calendar(sizes, *each) for each in calendars)
        self.head: nn.Module
        if counts is None:
            self.head = _Amounts(sizes[-1], action_size or 0, bounds, generator)
        else:
            self.head = _Choices(sizes[-1], counts, generator)

    def set_units(self, bounds: Any) -> None:
        """As if it had been built with these bounds."""
        head: Any = self.head
        head.middle, head.unit = units_of(bounds, head.spread, share=1 / 4)

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return self._arguments

    def forward(self, observations: Tensor, mask: Any = None) -> Distribution:
        """`mask` has a row for each observation, with several decisions' masks side by side."""
        observations = as_tensor(observations, "observations")
        x = self._inputs(observations)
        for depth, layer in enumerate(self.layers):
            x = layer(x)
            for calendar in self.calendars:
                x = x + calendar(observations, depth)
            x = x.relu_()
        return under_mask(self.head(x), mask, self._arguments["num_actions"])

    def _inputs(self, observations: Tensor) -> Tensor:
        like = self.normalizer.mean
        size = len(like)
        if observations.ndim == 1 and not observations.is_floating_point() and size > 1:
            return nn.functional.one_hot(observations, size).to(like) * size**0.5
        if observations.ndim == 0 or observations.shape[1:].numel() != size:
            raise InputError(
                f"the network takes a batch of observations of {size} numbers, but got shape "
                f"{list(observations.shape)}; for one observation, add a first axis"
            )
        return self.normalizer(observations.reshape(-1, size).to(like))


class _Calendar(nn.Module):
    """A bias in each layer for each value of one entry. Any other value gets none."""

    def __init__(self, sizes: list[int], position: int, least: int, greatest: int) -> None:
        super().__init__()
        self._position = integer(position, "a calendar's position", 0, sizes[0] - 1)
        self._least = least
        self._count = integer(greatest - least + 1, "a calendar's number of values", most=10**5)
        self.biases = nn.ParameterList(torch.zeros(self._count, width) for width in sizes[1:])

    def forward(self, observations: Tensor, depth: int) -> Tensor:
        biases = self.biases[depth]
        values = observations.reshape(observations.shape[0], -1)[:, self._position].to(biases)
        rows = (values - self._least).long().clamp(0, self._count - 1)
        pace = _CALENDAR_PACE * (rows + self._least == values)
        return biases.index_select(0, rows) * pace[:, None]


class _Logits(nn.Module):
    """Of one decision: own(v) - 4 log(1 + ((v - peak) / width)²) for each value v.

    The tails are heavy, so that far values are still tried, and can overtake the peak.
    """

    places: Tensor
    shares: Tensor

    def __init__(self, inputs: int, count: int, generator: torch.Generator | None) -> None:
        super().__init__()
        self.layer = linear(inputs, 2 + count, OUTPUT_GAIN, generator)
        shares = torch.full((count,), min(1.0, _FREE_VALUES / count))
        shares[[0, -1]] = 1
        self.register_buffer("shares", 2 * shares)
        self.register_buffer("places", torch.linspace(-1, 1, count))

    def forward(self, x: Tensor) -> Tensor:
        outputs = self.layer(x)
        own = outputs[..., 2:] * self.shares
        count = len(self.places)
        if count <= 3:
            return own
        peak = outputs[..., :1] / 2
        log_narrowness = (outputs[..., 1:2] / 2).clamp(max=math.log(2 * count))
        distance = (self.places - peak) * log_narrowness.exp()
        return own - _TAIL * (1 + distance * distance).log()


class _Choices(nn.Module):
    sharpness: Tensor
    greatest: Tensor

    def __init__(
        self, inputs: int, counts: int | tuple[int, ...], generator: torch.Generator | None
    ) -> None:
        super().__init__()
        self.several = isinstance(counts, tuple)
        each = counts if isinstance(counts, tuple) else (counts,)
        later = range(1, len(each))
        self.logits = nn.ModuleList(_Logits(inputs, count, generator) for count in each)
        self.from_state = nn.ModuleList(linear(inputs, inputs, 1.0, generator) for _ in later)
        self.from_earlier = nn.ModuleList(linear(3 * d, inputs, 0.5, generator) for d in later)
        self.register_buffer("greatest", (torch.tensor(each) - 1).clamp(min=1))
        self.register_buffer("sharpness", torch.ones(()))

    def forward(self, x: Tensor) -> Distribution:
        first = self.logits[0](x) * self.sharpness
        if not self.several:
            return Categorical(logits=first, validate_args=False)

        def conditional(earlier: Tensor) -> Tensor:
            d = earlier.shape[2]
            if d == 0:
                return first[:, None]
            share = earlier.to(x) / self.greatest[:d]
            features = torch.cat([2 * share - 1, share == 0, share == 1], 2)
            answer = self.from_state[d - 1](x)[:, None] + self.from_earlier[d - 1](features)
            return self.logits[d](x[:, None] + answer.relu_()) * self.sharpness

        return Autoregressive(conditional, x.shape[0], len(self.logits))


class _Amounts(nn.Module):
    """The mean starts midway between the bounds, the deviation at a quarter of their width."""

    middle: Tensor
    unit: Tensor
    sharpness: Tensor

    def __init__(
        self, inputs: int, size: int, bounds: Any, generator: torch.Generator | None
    ) -> None:
        super().__init__()
        self.mean = linear(inputs, size, OUTPUT_GAIN, generator)
        self.spread = nn.Parameter(torch.zeros(size))
        middle, unit = units_of(bounds, self.spread, share=1 / 4)
        self.register_buffer("middle", middle)
        self.register_buffer("unit", unit)
        self.register_buffer("sharpness", torch.ones(()))

    def forward(self, x: Tensor) -> Distribution:
        mean = torch.addcmul(self.middle, self.unit, self.mean(x))
        deviation = self.unit * (_SPREAD_PACE * self.spread).exp() / self.sharpness
        return Independent(Normal(mean, deviation, validate_args=False), 1, validate_args=False)
