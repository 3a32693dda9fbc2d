"""Log-probabilities that a score function can trust, under any torch distribution."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    IndependentTransform,
    MixtureSameFamily,
    Normal,
    SigmoidTransform,
    TanhTransform,
    Transform,
    TransformedDistribution,
    constraints,
)

from torchsa.core.errors import InputError
from torchsa.core.families import is_a, support_of, unwrapped
from torchsa.core.graphs import moves

_SATURATED = 8
"""Within so many roundings of ±1, tanh has lost its argument."""
_CLAMPED_SHARE = 0.01
_CLAMPED_BY_CHANCE = 8
"""So many clamped draws, and that share of the rest, bias a score function by little."""


def log_prob(distribution: Distribution, actions: Tensor) -> Tensor:
    """One number for each row of `actions`, which may have spare axes but no other size."""
    check_fixed_support(distribution)
    rows = len(actions)
    size = actions[0].numel()
    shape = distribution.batch_shape + distribution.event_shape
    if shape[:1] != (rows,) or shape[1:].numel() != size:
        if shape.numel() != size:  # one distribution may serve all the rows
            raise InputError(
                f"the actions have shape {list(actions.shape)}, but the policy's distribution has "
                f"shape {list(shape)}; give each step an action of the policy's size"
            )
        shape = torch.Size([rows, *shape])
    return entrywise(distribution, actions.reshape(shape)).reshape(rows, -1).sum(1)


def entrywise(distribution: Distribution, values: Tensor, jacobian: bool = True) -> Tensor:
    """As ``distribution.log_prob``, though perhaps not summed over the event's axes.

    Far out, tanh rounds to ±1, whose inverse is infinite. Such a value stands for the whole tail
    of the normal beneath, so it gets that tail's probability. Without the `jacobian`, a transformed
    normal gives the density beneath, which peaks at the image of its mean.
    """
    base, transforms = unrolled(distribution)
    squashed = any(isinstance(each, TanhTransform) for each in transforms)
    if not (transforms and is_a(base, Normal) and is_entrywise(transforms)):
        logs = distribution.log_prob(values)
        if squashed and not logs.isfinite().all():
            raise InputError(
                "tanh has rounded an action to ±1, where it has no inverse; lower the deviation, "
                "or squash a Normal"
            )
        return logs
    edge = 1 - _SATURATED * torch.finfo(values.dtype).eps
    side = torch.zeros_like(values)  # 1 or -1 in a tail
    log_slopes = torch.zeros_like(values)
    for transform in reversed(transforms):
        if isinstance(transform, TanhTransform):
            side = side.where(values.abs() < edge, values.sign())
            values = values.clamp(-edge, edge)
        before = transform.inv(values)
        if jacobian:
            log_slopes = log_slopes + transform.log_abs_det_jacobian(before, values)
        side = side * transform.sign if side.any() else side
        values = before
    tail = torch.special.log_ndtr(side * (base.loc - values) / base.scale)
    return tail.where(side != 0, base.log_prob(values) - log_slopes)


def is_entrywise(transforms: list[Transform]) -> bool:
    """Whether each puts every entry through a monotone function."""
    return all(each.bijective and not each.domain.event_dim for each in transforms)


def check_fixed_support(distribution: Distribution) -> None:
    """The score function misses the probability that a moving bound sweeps along."""
    ends = _ends(distribution) if torch.is_grad_enabled() else []
    if any(moves(end[end.isfinite()]) for end in ends if end.requires_grad):
        raise InputError(
            f"the support of {type(unwrapped(distribution)).__name__} moves with its parameters, "
            "which a score function cannot see; use a pathwise derivative (method='pathwise'), "
            "or a fixed support"
        )


def check_unclamped(distribution: Distribution, draws: Tensor) -> None:
    """Torch moves a draw that rounds to 0 or 1 inside the support, where its score is another."""
    clamped = _clamped(distribution, draws)
    if clamped is None:
        return
    by_entry = clamped.sum(0).max() > _CLAMPED_BY_CHANCE + _CLAMPED_SHARE * len(clamped)
    if by_entry or clamped.sum() > _CLAMPED_BY_CHANCE + _CLAMPED_SHARE * clamped.numel():
        raise InputError(
            f"torch has clamped many draws of {type(unwrapped(distribution)).__name__} at an end "
            "of its support, which biases a score function; raise its temperature or "
            "concentration, use float64, or use a pathwise derivative (method='pathwise')"
        )


def _clamped(distribution: Distribution, draws: Tensor) -> Tensor | None:
    """Which entries lie at an end, or None if the support has no end at 0 or 1."""
    base, transforms = unrolled(distribution)
    support = support_of(base)
    if not draws.is_floating_point() or support is None or support.is_discrete:
        return None
    rounding = torch.finfo(draws.dtype)
    if transforms and isinstance(transforms[-1], SigmoidTransform):
        support = constraints.unit_interval
    elif transforms:
        return None
    if support in (constraints.positive, constraints.nonnegative, constraints.simplex):
        return draws <= rounding.tiny
    if support is constraints.unit_interval:
        return (draws <= rounding.tiny) | (draws >= 1 - rounding.eps)
    return None


def unrolled(distribution: Distribution) -> tuple[Distribution, list[Transform]]:
    """A family, and the simple transforms that are applied to it in turn.

    A family such as Gumbel is built from transforms too, but states its own support.
    """
    distribution = unwrapped(distribution)
    if not isinstance(distribution, TransformedDistribution) or (
        type(distribution).support is not TransformedDistribution.support
    ):
        return distribution, []
    base, earlier = unrolled(distribution.base_dist)
    return base, [*earlier, *_simple(distribution.transforms)]


def _simple(transforms: list[Transform]) -> Iterator[Transform]:
    for transform in transforms:
        if isinstance(transform, ComposeTransform):
            yield from _simple(transform.parts)
        elif isinstance(transform, IndependentTransform):
            yield from _simple([transform.base_transform])
        else:
            yield transform


def _ends(distribution: Distribution) -> list[Tensor]:
    """The bounds of the support, or for whole numbers two of its points, through any transforms."""
    base, transforms = unrolled(distribution)
    if isinstance(base, MixtureSameFamily):
        ends = _ends(base.component_distribution)
        if not transforms:
            return ends
        axis = -1 - len(base.event_shape)
        whole = base.component_distribution.batch_shape + base.event_shape
        ends = [part for end in ends for part in end.expand(whole).unbind(axis)]
    else:
        ends = _stated_ends(base, with_numbers=bool(transforms))
    shape = base.batch_shape + base.event_shape
    for transform in transforms:
        ends = [_image(transform, end.expand(shape)) for end in ends]
        shape = transform.forward_shape(shape)
    return ends


def _stated_ends(family: Distribution, with_numbers: bool) -> list[Tensor]:
    support = support_of(family)
    ends = [getattr(support, "lower_bound", -math.inf), getattr(support, "upper_bound", math.inf)]
    if getattr(support, "is_discrete", False):
        ends += [0.0, 1.0]
    if not with_numbers:
        return [end for end in ends if isinstance(end, Tensor)]
    return [end if isinstance(end, Tensor) else torch.tensor(float(end)) for end in ends]


def _image(transform: Transform, end: Tensor) -> Tensor:
    """An infinite end may become a finite one, as under exp, but it stays where it is."""
    finite = end.isfinite()
    if transform.domain.event_dim and not finite.all():
        return end.new_full(transform.forward_shape(end.shape), math.inf)
    limit = transform(end.detach().clone()).detach()
    moved = transform(end.where(finite, 0.5))
    return moved.where(finite & moved.isfinite(), limit)
