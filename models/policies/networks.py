"""Ready-made policies for observations that a table cannot hold."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Independent, Normal

from torchsa.actions.categorical import masked
from torchsa.core.bounds import read_bounds
from torchsa.core.checks import action_mask, as_floats, as_tensor, check_finite, integer, positive
from torchsa.core.errors import InputError
from torchsa.core.networks import Normalizer, Perceptron
from torchsa.models.policies.masking import under_mask
from torchsa.models.policies.parametrizations import Exponential, by_name
from torchsa.numerics.generators import new_generator

__all__ = ["GaussianPolicy", "MLPPolicy", "Normalizer", "ThresholdPolicy"]

_LEAST_PROBABILITY = 1e-12
"""A spherical head can give an action no chance at all, and a mask may leave only such actions."""
_FIRST_DEVIATION = 0.5
"""In half-widths of the bounds, so that 95% of the first actions fall within them."""
_MOST_ACTION_SIZE = 10**6
"""A larger size is taken for a mistake, and refused before anything is allocated."""


def units_of(bounds: Any, like: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The bounds' middle, and a `share` of their width. Without both: the nearest to 0, and 1."""
    lower, upper = read_bounds(bounds, like.detach())
    bounded = (upper > lower) & (upper - lower).isfinite()
    nearest_to_zero = torch.zeros_like(lower).clamp(lower, upper)
    middle = torch.where(bounded, (lower + upper) / 2, nearest_to_zero)
    return middle, torch.where(bounded, (upper - lower) * share, 1)


class MLPPolicy(nn.Module):
    """A network that chooses among finitely many actions, almost uniformly at first.

    Args:
        observation_size: the numbers in an observation, or how many states there are if an
            observation is a state's number.
        parametrization: the head, ``"exponential"`` or ``"spherical"``.
        mask: for numbered states, ``[states, actions]``: False where an action is not allowed.
        normalize: begin with a `Normalizer`.
        seed: for the first weights. With None they come from torch's default generator.

    >>> MLPPolicy(4, 3)(torch.zeros(5, 4)).probs.shape
    torch.Size([5, 3])
    """

    mask: Tensor | None
    uniform: Tensor

    def __init__(
        self,
        observation_size: int,
        num_actions: int,
        parametrization: str = "exponential",
        *,
        hidden: Sequence[int] = (32, 32),
        mask: Any = None,
        normalize: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        actions = integer(num_actions, "num_actions")
        if mask is not None:
            mask = action_mask(mask, observation_size, actions)
        self._arguments = {
            "observation_size": observation_size,
            "num_actions": actions,
            "parametrization": parametrization,
            "hidden": list(hidden),
            "mask": mask,
            "normalize": normalize,
        }
        self.head = by_name(parametrization)
        self.register_buffer("mask", mask)
        self.register_buffer("uniform", self.head.right_inverse(torch.ones(actions) / actions))
        generator = None if seed is None else new_generator(seed)
        self.network = Perceptron(observation_size, hidden, len(self.uniform), generator, normalize)

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return self._arguments

    def remember_mask(self, mask: Tensor) -> None:
        """Keep to ``mask[state, action]`` from now on, also once saved."""
        self.mask = self._arguments["mask"] = mask.to(self.uniform.device)

    def forward(self, observations: Tensor, mask: Any = None) -> Categorical:
        """`mask` is ``[rows, actions]``, True where an action is allowed."""
        observations = as_tensor(observations, "observations")
        outputs = self.network(observations)
        if isinstance(self.head, Exponential):
            if self.mask is not None:
                outputs = masked(outputs, self.mask[observations])
            return under_mask(Categorical(logits=outputs, validate_args=False), mask)
        chances = self.head(outputs + self.uniform) + _LEAST_PROBABILITY
        if self.mask is not None:
            chances = chances.where(self.mask[observations], 0)
        return under_mask(Categorical(probs=chances, validate_args=False), mask)


class GaussianPolicy(nn.Module):
    """Independent normal actions, whose mean is a network and whose deviation is learned.

    action ~ N(middle + unit network(observation), (unit exp(log_std))²), in each coordinate.

    Args:
        bounds: ``(lower, upper)`` of the actions. They set the units: the mean starts at their
            middle, and the deviation at a quarter of their width. The problem does the clipping.
    """

    middle: Tensor
    unit: Tensor

    def __init__(
        self,
        observation_size: int,
        action_size: int,
        *,
        bounds: Any = None,
        hidden: Sequence[int] = (32, 32),
        normalize: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        size = integer(action_size, "action_size", most=_MOST_ACTION_SIZE)
        self._arguments = {
            "observation_size": observation_size,
            "action_size": size,
            "hidden": list(hidden),
            "normalize": normalize,
        }
        generator = None if seed is None else new_generator(seed)
        self.network = Perceptron(observation_size, hidden, size, generator, normalize)
        self.log_std = nn.Parameter(torch.full((size,), math.log(_FIRST_DEVIATION)))
        self.register_buffer("middle", torch.zeros(size))
        self.register_buffer("unit", torch.ones(size))
        self.set_units(bounds)

    def set_units(self, bounds: Any) -> None:
        """As if it had been built with these bounds."""
        self.middle, self.unit = units_of(bounds, self.log_std, share=1 / 2)

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return self._arguments

    def forward(self, observations: Tensor) -> Independent:
        outputs = self.network(as_tensor(observations, "observations"))
        mean = torch.addcmul(self.middle, self.unit, outputs)
        deviation = self.unit * self.log_std.exp()
        normal = Normal(mean, deviation, validate_args=False)
        return Independent(normal, 1, validate_args=False)


class ThresholdPolicy(nn.Module):
    """A smooth threshold policy: it takes action k when one feature has passed k thresholds.

    P(action > k) = sigmoid((x - threshold_k) / width). The thresholds and the width are learned.

    Args:
        feature: which entry of a vector observation is x.
        increasing: if False, the actions are in the reverse order.

    >>> ThresholdPolicy([2.5, 4.5], width=0.01)(torch.arange(7)).mode.tolist()
    [0, 0, 0, 1, 1, 2, 2]
    """

    def __init__(
        self, thresholds: Any, width: float = 1.0, *, feature: int = 0, increasing: bool = True
    ) -> None:
        super().__init__()
        start = as_floats(thresholds, "thresholds").detach().flatten().clone()
        check_finite(start, "thresholds")
        if not len(start) or (start.diff() < 0).any():
            raise InputError("thresholds must be one or more numbers in increasing order")
        self.feature = integer(feature, "feature", least=0)
        self.increasing = increasing
        self._arguments = {
            "thresholds": start.tolist(),
            "feature": feature,
            "increasing": increasing,
        }
        self.thresholds = nn.Parameter(start)
        self.log_width = nn.Parameter(start.new_tensor(positive(width, "width")).log())

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return self._arguments

    def forward(self, observations: Tensor) -> Categorical:
        x = as_tensor(observations, "observations")
        if x.ndim > 1:
            x = x[..., self.feature]
        distances = x[..., None] - self.thresholds.sort().values
        passed = (distances / self.log_width.exp()).sigmoid()
        at_least = nn.functional.pad(passed, (1, 0), value=1.0)  # P(action ≥ k)
        above = nn.functional.pad(passed, (0, 1))  # P(action > k)
        chances = at_least - above
        if not self.increasing:
            chances = chances.flip(-1)
        return Categorical(probs=chances, validate_args=False)
