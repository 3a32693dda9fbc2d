"""Real numbers, perhaps within bounds."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Beta,
    ComposeTransform,
    Distribution,
    Gamma,
    Normal,
    TransformedDistribution,
)
from torch.nn import functional

from torchsa.actions import densities
from torchsa.actions.base import ActionSpace, Randomness
from torchsa.actions.declaring import Sides, check_room, read_shape, read_side
from torchsa.core.bounds import read_bounds
from torchsa.core.checks import as_floats, check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.families import is_a, unwrapped
from torchsa.core.policy import check_output, not_actions
from torchsa.estimators.triplets import has_rule, triplets
from torchsa.numerics.generators import parameters_of
from torchsa.numerics.rounding import TINY

SLACK = 1e-12
"""The share of a budget that is left unspent, so that no order of summing passes it."""
_ROUNDING = 1e-6
_PAIRS = 2


class Real(ActionSpace):
    """A decision that is a real number from `low` to `high`, or with a `shape` an array of them.

    Args:
        low: a number, an array, or a function of the state that gives either. None is no bound.
        high: likewise.
        max_sum: a budget that the entries share: a number, or a function of the state. Where a
            policy asks for more, what each entry asks above `low` is cut in proportion.

    >>> Real(0, 25, shape=50, max_sum=lambda state: state.depot).size
    50
    """

    continuous = True
    whole = False
    """Whether a policy's real numbers are rounded."""
    width = 1
    """The scores that a policy gives each entry."""
    dtype: type = float
    """Of the array that a plain function gets."""

    def __init__(self, low: Any, high: Any, shape: Any = None, max_sum: Any = None) -> None:
        self.shape = read_shape(shape, low, high)
        self.size = math.prod(self.shape)
        self.phantom_count = 4 * self.size  # a normal has two parameters, and each gets a pair
        self.sides = Sides(
            read_side(low, "low", self.shape, -math.inf),
            read_side(high, "high", self.shape, math.inf),
            read_side(max_sum, "max_sum", (), math.inf),
        )
        self.has_budget = max_sum is not None
        low, high, max_sum = self.sides
        name = type(self).__name__
        if self.has_budget and not callable(low) and not low.isfinite().all():
            raise InputError(f"{name} with a max_sum needs a finite low, such as 0")
        self.bounds: tuple[Tensor, Tensor] | None = None
        if not callable(low) and not callable(high):
            budget = torch.tensor([math.inf]) if callable(max_sum) else max_sum
            self.check_sides(low, high, budget, name)
            self.bounds = self.tightened(low, high, budget)[:2]

    @classmethod
    def declared(cls, size: int, bounds: Any = None) -> "Real":
        """From a problem's ``action_size`` and ``action_bounds``."""
        space = cls(None, None, integer(size, "action_size"))
        like = torch.zeros(size, dtype=torch.float64)  # float32 would move a bound of 0.1
        space.bounds = None if bounds is None else read_bounds(bounds, like)
        return space

    def tightened(
        self, low: Tensor, high: Tensor, max_sum: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The sides as values that the decision can take."""
        return low, high, max_sum

    def check_sides(self, low: Tensor, high: Tensor, max_sum: Tensor, name: str) -> None:
        check_room(*self.tightened(low, high, max_sum), name)

    def decode(self, scores: Tensor, low: Tensor, high: Tensor, max_sum: Tensor) -> Tensor:
        """The allowed action for a policy's ``[rows, scores]``, given each row's sides."""
        wanted = scores.clamp(low, high)
        if not self.has_budget:
            return wanted
        slack = SLACK * (max_sum.abs() + low.abs().sum(1, keepdim=True)) + TINY
        room = (max_sum - low.sum(1, keepdim=True) - slack).clamp(min=0)
        asked = wanted - low
        total = asked.sum(1, keepdim=True)
        return (low + asked * (room / total)).where(total > room, wanted)

    def checked(self, actions: Tensor, low: Tensor, high: Tensor, max_sum: Tensor) -> Tensor:
        """A rule's actions. Real ones are clipped to their bounds, but must keep the budget."""
        actions = actions.clamp(low, high)
        total = actions.sum(1, keepdim=True)
        if (over := total - max_sum > _ROUNDING * actions.abs().sum(1, keepdim=True)).any():
            raise InputError(
                f"the rule's entries sum to {total[over][0]:g}, where max_sum is "
                f"{max_sum[over][0]:g}; make the rule keep to it"
            )
        return Real.decode(self, actions, low, high, max_sum).where(total > max_sum, actions)

    def misfit(self, scores: Tensor, actions: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """A loss that fits the scores to a rule's actions. A score may pass a bound that it met."""
        excess = scores - actions
        excess = excess.clamp(min=0).where(actions <= low, excess)
        excess = excess.clamp(max=0).where(actions >= high, excess)
        size = (actions - actions.mean()).abs().mean().maximum(actions.abs().mean() / 10)
        return functional.smooth_l1_loss(excess / size.where(size > 0, 1), 0 * actions)

    def example(self, rows: int, masks: Tensor | None = None) -> Tensor:
        return torch.zeros(rows, self.size)

    def from_rule(self, actions: Tensor, masks: Tensor | None) -> Tensor:
        if actions[0].numel() != self.size:
            raise not_actions(actions, f"{self.size} real numbers a row")
        check_output(actions)
        return as_floats(actions, "a rule's actions").reshape(-1, self.size)

    def draw(self, distribution: Distribution, randomness: Randomness) -> Tensor:
        """Rows of one group get the same quantiles, where the family has them."""
        family, transforms = densities.unrolled(distribution)
        drawn: Tensor | None
        if is_a(family, Normal):
            standard = randomness.like(torch.randn, family.loc)
            drawn = torch.addcmul(family.loc, family.scale, standard)
        elif randomness.groups is None or (drawn := _quantiles(family, randomness)) is None:
            return self._checked(super().draw(distribution, randomness), family)
        return self._checked(ComposeTransform(transforms)(drawn), family)

    def likeliest(self, distribution: Distribution) -> Tensor:
        return self._checked(_centre(distribution), unwrapped(distribution))

    def candidates(self, distribution: Distribution, generator: torch.Generator) -> Tensor:
        """For a normal, pairs on either side of the mean, whose difference is free of curvature.

        They are clipped, since a mean that has strayed beyond the bounds would see no slope.
        """
        family, transforms = densities.unrolled(distribution)
        if not is_a(family, Normal) or not densities.is_entrywise(transforms):
            return super().candidates(distribution, generator)
        bend = ComposeTransform(transforms)
        centre = self._clipped(self.likeliest(distribution))
        actions = [centre]
        beneath = family.loc if transforms else centre
        for _ in range(_PAIRS):
            offset = family.scale * Randomness(generator).like(torch.randn, centre)
            actions += [self._clipped(bend(beneath + side)) for side in (offset, -offset)]
        return torch.stack(actions, 1)

    def preferences(self, distribution: Distribution, actions: Tensor) -> Tensor:
        like = parameters_of(distribution)[0]
        densities.check_fixed_support(distribution)
        logs = densities.entrywise(distribution, actions.movedim(1, 0).to(like), jacobian=False)
        return logs.reshape(*logs.shape[:2], -1).sum(2).T

    def _checked(self, actions: Tensor, family: Distribution) -> Tensor:
        if not actions.is_floating_point() or actions.ndim == 0 or actions[0].numel() != self.size:
            raise InputError(
                f"the problem takes {self.size} real numbers an action, but the policy's "
                f"{type(family).__name__} gives shape {list(actions.shape)}; use a GaussianPolicy"
            )
        check_output(actions)
        return actions

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        like = parameters_of(distribution)[0]
        return super().log_prob(distribution, actions.to(like))

    def straying(self, distribution: Distribution) -> Tensor | float:
        family = unwrapped(distribution)
        if self.bounds is None or not is_a(family, Normal):
            return 0.0
        beyond = (family.loc - self._clipped(family.loc.detach())).abs() / family.scale.detach()
        return (beyond - 1).relu().square().mean()

    def for_simulator(self, actions: Tensor, states: Tensor) -> Tensor:
        actions = actions.to(states.device).view(states.shape[0], -1)
        if self.whole:
            return self._clipped(actions).round().long()
        if states.is_floating_point():
            actions = actions.to(states.dtype)
        return self._clipped(actions)

    def _clipped(self, actions: Tensor) -> Tensor:
        if self.bounds is None:
            return actions
        lower, upper = (side.to(actions).view(actions.shape[1:]) for side in self.bounds)
        return actions.clamp(lower, upper)

    def phantoms(
        self, distribution: Distribution, taken: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """A pair for each coordinate and parameter, from the family's triplet g (p⁺ - p⁻)."""
        family = _with_weak_derivative(distribution)
        sample = taken.to(family.mean).reshape(1, *family.batch_shape)
        fix = "Use fewer branches, or ScoreFunction()."
        check_size(self.phantom_count * sample.numel(), "the phantoms", fix)
        rows = sample.view(-1, 1, self.size)
        one_coordinate = torch.eye(self.size, dtype=torch.bool, device=sample.device)
        actions = []
        weights = []
        for parameter, weight, plus, minus in triplets(family, sample, generator):
            scaled = (parameter * weight).reshape(-1, self.size)
            for part, sign in (plus, 1), (minus, -1):
                actions.append(part.reshape(rows.shape).where(one_coordinate, rows))
                weights.append(sign * scaled)
        every = torch.cat(actions, 1).to(taken)
        return every.view(*every.shape[:2], *taken.shape[1:]), torch.cat(weights, 1)


def _quantiles(family: Any, randomness: Randomness) -> Tensor | None:
    """Draws by inversion, with no gradient; or None if the family's quantiles are not known."""
    from scipy import special

    like = parameters_of(family)[0]
    if family.event_shape:
        return None
    levels = randomness.like(torch.rand, torch.empty(family.batch_shape, dtype=torch.float64))
    levels += 2**-25  # half of float32's step, so that none is 0
    if is_a(family, Gamma):
        standard = special.gammaincinv(to_numpy(family.concentration), levels.numpy())
        return (torch.from_numpy(standard).to(like) / family.rate).clamp(min=torch.finfo().tiny)
    if is_a(family, Beta):
        shapes = to_numpy(family.concentration1), to_numpy(family.concentration0)
        shares = torch.from_numpy(special.betaincinv(*shapes, levels.numpy()))
        return shares.to(like).clamp(torch.finfo().tiny, 1 - torch.finfo().eps)
    if type(family).__module__.startswith("torch.") and type(family).icdf is not Distribution.icdf:
        return family.icdf(levels.to(like).clamp(max=1 - torch.finfo().eps))
    return None


def _centre(distribution: Distribution) -> Tensor:
    """The mode, or the image of the base's mode. Where there is none, the mean stands in."""
    family = unwrapped(distribution)
    if type(family) is TransformedDistribution:
        return ComposeTransform(family.transforms)(_centre(family.base_dist))
    if is_a(family, Normal):
        return family.loc
    try:
        mode = family.mode
    except NotImplementedError:
        return family.mean
    inside = family.log_prob(mode).isfinite().all() if mode.isfinite().all() else False
    return mode if inside else family.mean


def _with_weak_derivative(distribution: Distribution) -> Distribution:
    family = unwrapped(distribution)
    if family.event_shape or not has_rule(family):
        raise InputError(
            f"no weak derivative is registered for {type(family).__name__} actions; "
            "use ScoreFunction(), or algorithm='score-function'"
        )
    return family
