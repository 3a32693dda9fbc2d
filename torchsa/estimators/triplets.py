"""Weak derivatives of torch's distributions: ∂p/∂θ = g (p⁺ - p⁻), with p⁺ and p⁻ distributions.

See Pflug, "Optimization of Stochastic Models" (1996). Each rule below gives (g, p⁺, p⁻).
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution
from torch.nn import functional

from torchsa.core.checks import SUM_TOLERANCE, as_floats, check_finite, first
from torchsa.core.errors import InputError
from torchsa.core.families import draws_as, reachable, table_of
from torchsa.numerics.generators import drawing


class Triplet(NamedTuple):
    """One parameter's derivative is ``weight * E[cost(plus) - cost(minus)]``, entry by entry."""

    parameter: Tensor
    """Attached to the graph that produced it, and of the batch's shape, or with one for each x."""
    weight: Tensor | float
    plus: Tensor
    minus: Tensor


Rule = Callable[[Any, Tensor], Iterable[Triplet]]
_RULES: dict[type, Rule] = {}


def register_weak_derivative(family: type[Distribution]) -> Callable[[Rule], Rule]:
    """Decorates a rule for a family of distributions, and for the subclasses that draw as it does.

    The rule gets the distribution and samples `x` from it, and yields a `Triplet` for each
    parameter, whose `plus` and `minus` are shaped like `x`. Build them from common random numbers.
    A part that is `x` itself costs no evaluation. Draw with torch's default generator, which the
    caller has seeded. If an event has several numbers, they are swapped in together.
    """

    def register(rule: Rule) -> Rule:
        _RULES[family] = rule
        return rule

    return register


def _registered(distribution: Distribution) -> type | None:
    return next((family for family in type(distribution).__mro__ if family in _RULES), None)


def has_rule(distribution: Distribution) -> bool:
    family = _registered(distribution)
    return family is not None and draws_as(distribution, family)


def rule_for(distribution: Distribution) -> Rule:
    name = type(distribution).__name__
    family = _registered(distribution)
    if family is None:
        raise _unsupported(distribution, name)
    if not draws_as(distribution, family):
        raise _unsupported(distribution, f"{name}, which draws otherwise than {family.__name__}")
    return _RULES[family]


def triplets(
    family: Distribution, x: Tensor, generator: torch.Generator | None, coupled: bool = True
) -> Iterator[Triplet]:
    """Run the family's rule one triplet at a time, so that no cost is called while it draws.

    Unless they are `coupled`, the negative parts come from a second run, on samples of its own.
    A vector's are always coupled, since its triplet's parameter may depend on the sample.
    """
    with drawing(generator, family):
        sources = [x]
        if not coupled and not family.event_shape:
            sources.append(family.sample(x.shape[:1]))
        runs = [iter(rule_for(family)(family, source)) for source in sources]
    while True:
        with drawing(generator, family):
            drawn = [next(run, None) for run in runs]
        found = [triplet for triplet in drawn if triplet is not None]
        if not found:
            return
        parameter, weight, plus, _ = found[0]
        _, _, _, minus = found[-1]
        if isinstance(weight, Tensor):
            weight = weight.detach()
        yield Triplet(parameter, weight, _detached(plus, x), _detached(minus, x))


def _detached(part: Tensor, x: Tensor) -> Tensor:
    """`x` itself is passed on as it is, so that the caller knows it and can reuse its cost."""
    return part if part is x else part.detach()


def _unsupported(distribution: Distribution, what: str) -> InputError:
    other = "'pathwise' for a smooth cost, or " if distribution.has_rsample else ""
    return InputError(
        f"no weak derivative is registered for {what}; use method={other}'score-function', "
        "or add one with register_weak_derivative"
    )


def _fixed(distribution: Distribution, name: str) -> Tensor:
    """A parameter that has no weak derivative, and so must not need a gradient."""
    value = getattr(distribution, name)
    if value.requires_grad:
        raise _unsupported(distribution, f"the {name} of {type(distribution).__name__}")
    return value


def _exponentials(like: Tensor) -> Tensor:
    return torch.empty_like(like).exponential_()


@register_weak_derivative(distributions.Bernoulli)
def _bernoulli(law: distributions.Bernoulli, x: Tensor) -> Iterable[Triplet]:
    """(1, the point 1, the point 0)."""
    can_be_0, can_be_1 = reachable(law, table_of(law)).to(x).unbind(-1)
    yield Triplet(law.probs, 1.0, can_be_1.expand_as(x), 1 - can_be_0.expand_as(x))


@register_weak_derivative(distributions.Categorical)
def _categorical(law: distributions.Categorical, x: Tensor) -> Iterable[Triplet]:
    """For the probability of each value k: (1, the point k, the law itself)."""
    tried = reachable(law, law.probs)
    for value, chance in enumerate(law.probs.unbind(-1)):
        yield Triplet(chance, 1.0, torch.where(tried[..., value], value, x), x)


@register_weak_derivative(distributions.OneHotCategorical)
def _one_hot(law: distributions.OneHotCategorical, x: Tensor) -> Iterable[Triplet]:
    """As for a categorical, with the point k as a unit vector."""
    tried = reachable(law, law.probs)
    values = torch.arange(x.shape[-1], device=x.device)
    for value, chance in enumerate(law.probs.unbind(-1)):
        yield Triplet(chance, 1.0, (values == value).to(x).where(tried[..., value, None], x), x)


@register_weak_derivative(distributions.Binomial)
def _binomial(law: distributions.Binomial, x: Tensor) -> Iterable[Triplet]:
    """(n, 1 + Binomial(n - 1, p), Binomial(n - 1, p))."""
    trials = _fixed(law, "total_count")
    others = x - torch.bernoulli(x / trials.clamp(min=1))  # all the trials but one
    yield Triplet(law.probs, trials, torch.minimum(others + 1, trials), others)


@register_weak_derivative(distributions.Geometric)
def _geometric(law: distributions.Geometric, x: Tensor) -> Iterable[Triplet]:
    """(1/p, X, X + 1 + X'), with X' a second draw."""
    yield Triplet(law.probs, 1 / law.probs, x, x + 1 + law.sample(x.shape[:1]))


@register_weak_derivative(distributions.NegativeBinomial)
def _negative_binomial(law: distributions.NegativeBinomial, x: Tensor) -> Iterable[Triplet]:
    """For p: (r/(1 - p), X + 1 + G, X), with G geometric: the successes before one more failure.

    For r: (-log(1 - p), X + L, X), since X is a Poisson sum of logarithmic variables L. Each of
    those is 1 + a geometric variable, whose chance of success is 1 - (1 - p)^U.
    """
    log_failure = functional.logsigmoid(-law.logits)
    geometric = (_exponentials(x) / -functional.logsigmoid(law.logits)).floor()
    yield Triplet(law.logits, law.total_count * law.probs, x + 1 + geometric, x)  # dp = p(1 - p)

    success = -torch.expm1(torch.rand_like(x) * log_failure)
    logarithmic = 1 + (_exponentials(x) / -success.log()).floor()
    yield Triplet(law.total_count, -log_failure, x + logarithmic, x)


@register_weak_derivative(distributions.Poisson)
def _poisson(law: distributions.Poisson, x: Tensor) -> Iterable[Triplet]:
    """(1, X + 1, X)."""
    yield Triplet(law.rate, 1.0, x + 1, x)


@register_weak_derivative(distributions.Exponential)
def _exponential(law: distributions.Exponential, x: Tensor) -> Iterable[Triplet]:
    """(1/λ, Exponential(λ), Gamma(2, λ))."""
    yield Triplet(law.rate, 1 / law.rate, x, x + _exponentials(x) / law.rate)


@register_weak_derivative(distributions.Gamma)
def _gamma(law: distributions.Gamma, x: Tensor) -> Iterable[Triplet]:
    """For the rate: (α/λ, Gamma(α, λ), Gamma(α + 1, λ))."""
    shape = _fixed(law, "concentration")
    yield Triplet(law.rate, shape / law.rate, x, x + _exponentials(x) / law.rate)


@register_weak_derivative(distributions.Weibull)
def _weibull(law: distributions.Weibull, x: Tensor) -> Iterable[Triplet]:
    """For the scale: (k/λ, λ Gamma(2, 1)^(1/k), X)."""
    shape = _fixed(law, "concentration")
    gamma = (x / law.scale) ** shape + _exponentials(x)
    longer = law.scale * gamma ** (1 / shape)
    yield Triplet(law.scale, shape / law.scale, longer, x)


@register_weak_derivative(distributions.Normal)
def _normal(law: distributions.Normal, x: Tensor) -> Iterable[Triplet]:
    """For the mean: (1/(σ√2π), μ + R, μ - R), with R a Rayleigh variable of scale σ.

    For the deviation: (1/σ, μ + M, μ + MU), with M a double-sided Maxwell one, and U uniform.
    """
    rayleigh = law.scale * (2 * _exponentials(x)).sqrt()
    weight = 1 / (law.scale * math.sqrt(math.tau))
    yield Triplet(law.loc, weight, law.loc + rayleigh, law.loc - rayleigh)

    # Two more squared normals make x's length a Maxwell variable; a uniform shrinks it to a normal.
    centred = x - law.loc
    maxwell = torch.hypot(centred, rayleigh).copysign(centred)
    normal = maxwell * torch.rand_like(x)
    yield Triplet(law.scale, 1 / law.scale, law.loc + maxwell, law.loc + normal)


@register_weak_derivative(distributions.MultivariateNormal)
def _multivariate_normal(law: distributions.MultivariateNormal, x: Tensor) -> Iterable[Triplet]:
    """X = μ + LZ, and a change of μ and L moves Z by L⁻¹dμ + AZ, with A = L⁻¹dL.

    Each Z_i is then a normal whose deviation moves by A_ii, and whose mean moves by the rest.
    """
    factor = law.scale_tril.double()
    fixed = factor.detach()
    solve = partial(torch.linalg.solve_triangular, fixed, upper=False)
    z = solve((x - law.loc).detach().double()[..., None])
    change = solve(factor - fixed)
    means = solve((law.loc - law.loc.detach()).double()[..., None]) + change.tril(-1) @ z
    for i in range(x.shape[-1]):
        own = z[..., i, 0]
        standard = distributions.Normal(means[..., i, 0], 1 + change[..., i, i])
        for parameter, weight, *parts in _normal(standard, own):
            plus, minus = (x + (part - own)[..., None] * fixed[..., i] for part in parts)
            yield Triplet(parameter, weight, plus, minus)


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
    scale = rows.abs().sum(-1).max()
    bad = rows.sum(-1).abs() > SUM_TOLERANCE * scale
    if bad.any():
        raise InputError(
            f"derivative{first(bad)} does not sum to 0; pass the derivative of the transition "
            "matrix in one parameter"
        )
    parts = torch.stack([rows, -rows]).clamp(min=0)
    mass = parts.sum(-1, keepdim=True)
    plus, minus = torch.where(mass > 0, parts / mass, 1 / rows.shape[-1])
    return mass.mean(0)[..., 0], plus, minus
