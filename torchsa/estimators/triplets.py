"""Weak derivatives of torch's distributions: ∂p/∂θ = g (p⁺ - p⁻), with p⁺ and p⁻ distributions."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch import distributions as d

from torchsa.core.checks import as_floats, check_finite, first
from torchsa.core.errors import InputError
from torchsa.numerics.generators import drawing


class Triplet(NamedTuple):
    """One parameter's derivative is ``weight * E[cost(plus) - cost(minus)]``, entry by entry."""

    parameter: Tensor
    """Of the distribution's batch shape, and attached to the graph that produced it."""
    weight: Tensor | float
    plus: Tensor
    minus: Tensor


Rule = Callable[[Any, Tensor], Iterable[Triplet]]
_RULES: dict[type, Rule] = {}


def register_weak_derivative(family: type[d.Distribution]) -> Callable[[Rule], Rule]:
    """Decorates a rule for a family of distributions over single numbers.

    The rule gets the distribution and samples `x` from it, and yields a `Triplet` for each
    parameter, whose `plus` and `minus` are shaped like `x`. Build them from common random numbers.
    A part that is `x` itself costs no evaluation. Draw with torch's default generator, which the
    caller has seeded.
    """

    def register(rule: Rule) -> Rule:
        _RULES[family] = rule
        return rule

    return register


def rule_for(distribution: d.Distribution) -> Rule:
    for family in type(distribution).__mro__:
        if family in _RULES and not distribution.event_shape:
            return _RULES[family]
    raise _unsupported(distribution, type(distribution).__name__)


def triplets(
    family: d.Distribution, x: Tensor, generator: torch.Generator | None, coupled: bool = True
) -> Iterator[Triplet]:
    """Run the family's rule one triplet at a time, so that no cost is called while it draws."""
    with drawing(generator, family):
        sources = [x] if coupled else [x, family.sample(x.shape[:1])]
        rules = [iter(rule_for(family)(family, source)) for source in sources]
    while True:
        with drawing(generator, family):
            found = [triplet for rule in rules if (triplet := next(rule, None)) is not None]
        if not found:
            return
        parameter, weight, plus, _ = found[0]
        parts = (part if part is x else part.detach() for part in (plus, found[-1][3]))
        yield Triplet(parameter, weight.detach() if isinstance(weight, Tensor) else weight, *parts)


def _unsupported(distribution: d.Distribution, what: str) -> InputError:
    other = "'pathwise' for a smooth cost, or " if distribution.has_rsample else ""
    return InputError(
        f"no weak derivative is registered for {what}; use method={other}'score-function', "
        "or add one with register_weak_derivative"
    )


def _fixed(distribution: d.Distribution, name: str) -> Tensor:
    if (value := getattr(distribution, name)).requires_grad:
        raise _unsupported(distribution, f"the {name} of {type(distribution).__name__}")
    return value


def _exponentials(like: Tensor) -> Tensor:
    return torch.empty_like(like).exponential_()


@register_weak_derivative(d.Bernoulli)
def _bernoulli(p: d.Bernoulli, x: Tensor) -> Iterable[Triplet]:
    yield Triplet(p.probs, 1.0, torch.ones_like(x), torch.zeros_like(x))


@register_weak_derivative(d.Categorical)
def _categorical(p: d.Categorical, x: Tensor) -> Iterable[Triplet]:
    for value, chance in enumerate(p.probs.unbind(-1)):  # impossible values are never tried
        yield Triplet(chance, 1.0, torch.where(chance > 0, value, x), x)


@register_weak_derivative(d.Binomial)
def _binomial(p: d.Binomial, x: Tensor) -> Iterable[Triplet]:
    trials = _fixed(p, "total_count")
    others = x - torch.bernoulli(x / trials.clamp(min=1))  # all the trials but one
    yield Triplet(p.probs, trials, torch.minimum(others + 1, trials), others)


@register_weak_derivative(d.Geometric)
def _geometric(p: d.Geometric, x: Tensor) -> Iterable[Triplet]:
    yield Triplet(p.probs, 1 / p.probs, x, x + 1 + p.sample(x.shape[:1]))


@register_weak_derivative(d.Poisson)
def _poisson(p: d.Poisson, x: Tensor) -> Iterable[Triplet]:
    yield Triplet(p.rate, 1.0, x + 1, x)


@register_weak_derivative(d.Exponential)
def _exponential(p: d.Exponential, x: Tensor) -> Iterable[Triplet]:
    yield Triplet(p.rate, 1 / p.rate, x, x + _exponentials(x) / p.rate)


@register_weak_derivative(d.Gamma)
def _gamma(p: d.Gamma, x: Tensor) -> Iterable[Triplet]:
    yield Triplet(p.rate, _fixed(p, "concentration") / p.rate, x, x + _exponentials(x) / p.rate)


@register_weak_derivative(d.Weibull)
def _weibull(p: d.Weibull, x: Tensor) -> Iterable[Triplet]:
    shape = _fixed(p, "concentration")
    longer = p.scale * ((x / p.scale) ** shape + _exponentials(x)) ** (1 / shape)
    yield Triplet(p.scale, shape / p.scale, longer, x)


@register_weak_derivative(d.Normal)
def _normal(p: d.Normal, x: Tensor) -> Iterable[Triplet]:
    rayleigh = p.scale * (2 * _exponentials(x)).sqrt()
    yield Triplet(p.loc, 1 / (p.scale * math.sqrt(math.tau)), p.loc + rayleigh, p.loc - rayleigh)
    # Two more squared normals make x's length a Maxwell variable; a uniform shrinks it to a normal.
    maxwell = torch.hypot(x - p.loc, rayleigh).copysign(x - p.loc)
    yield Triplet(p.scale, 1 / p.scale, p.loc + maxwell, p.loc + maxwell * torch.rand_like(x))


def hahn_jordan(derivative: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Split the derivative of a transition matrix as ``weight[:, None] * (plus - minus)``.

    `plus` and `minus` are transition matrices whose rows do not overlap. A row that does not
    change has weight 0, and is uniform in both.

    >>> [part.tolist() for part in hahn_jordan([[0.5, -0.125, -0.375]])]
    [[0.5], [[1.0, 0.0, 0.0]], [[0.0, 0.25, 0.75]]]
    """
    rows = as_floats(derivative, "derivative")
    if rows.ndim < 2 or rows.numel() == 0:
        raise InputError(f"derivative must be a matrix, but has shape {list(rows.shape)}")
    check_finite(rows, "derivative")
    if (bad := rows.sum(-1).abs() > 1e-5 * rows.abs().sum(-1).max()).any():
        raise InputError(
            f"derivative{first(bad)} does not sum to 0; pass the derivative of the transition "
            "matrix in one parameter"
        )
    parts = torch.stack([rows, -rows]).clamp(min=0)
    mass = parts.sum(-1, keepdim=True)
    plus, minus = torch.where(mass > 0, parts / mass, 1 / rows.shape[-1])
    return mass.mean(0)[..., 0], plus, minus
