"""The gradient of an expected cost under a torch distribution."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.actions import densities
from torchsa.core.checks import as_floats, check_finite, check_size, choice, integer
from torchsa.core.errors import InputError
from torchsa.core.surrogate import surrogate
from torchsa.estimators.triplets import rule_for, triplets
from torchsa.numerics.generators import drawing, parameters_of, unwrapped

_BATCH_ENTRIES = 2**20
"""The most numbers to give the cost at once: few calls, and a bound on the memory of each."""


def expectation(
    cost: Callable[[Tensor], Any],
    distribution: Distribution,
    samples: int = 1000,
    method: str = "weak-derivative",
    generator: torch.Generator | None = None,
    *,
    coupled: bool = True,
    separable: bool = False,
) -> Tensor:
    """A surrogate for E[cost(X)], with X drawn from `distribution`.

    Its gradient flows to whatever produced the distribution's parameters, and to any parameters
    that the cost itself uses. Mohamed, Rosca, Figurnov and Mnih compare the three methods in
    "Monte Carlo Gradient Estimation in Machine Learning" (2020).

    Args:
        cost: maps ``[n, *batch_shape, *event_shape]`` to ``[n]``. It is called several times, on
            about a million numbers at most, with n of the library's choosing.
        method: ``"weak-derivative"``: g E[cost(X⁺) - cost(X⁻)], one coordinate at a time.
            ``"score-function"``: E[(cost(X) - b) ∇log p(X)], with b the other samples' mean.
            ``"pathwise"``: autograd through the samples, for a smooth cost only.
        generator: the source of randomness; None is torch's default generator.
        coupled: draw X⁺ and X⁻ from common random numbers.
        separable: the batch holds separate problems, and `cost` returns ``[n, *batch_shape]``,
            each entry from its own sample alone. The result then has the batch's shape.

    >>> rate = torch.tensor(3.0, requires_grad=True)
    >>> expectation(lambda x: 2 * x, torch.distributions.Poisson(rate)).backward()
    >>> rate.grad.item()
    2.0
    """
    choice(method, "method", ("weak-derivative", "score-function", "pathwise"))
    if not isinstance(distribution, Distribution):
        raise InputError(
            f"call expectation(cost, distribution) with a torch distribution, not "
            f"{type(distribution).__name__}"
        )
    least = 2 if method == "score-function" else 1  # its baseline needs another sample
    samples = integer(samples, "samples", least=least)
    sampler = _CostSampler(cost, distribution, samples, generator, separable)
    if method == "pathwise":
        return _pathwise(sampler)
    if method == "score-function":
        value, linear = _score_function(sampler)
    else:
        value, linear = _weak_derivative(sampler, coupled)
    linear = value + linear.to(value)  # the value carries the gradient of the cost's own parameters
    return surrogate(value, linear.to(sampler.dtype)).reshape(sampler.shape)


class _CostSampler:
    """Draws samples a batch at a time, and evaluates and checks their costs.

    The estimators see a sample as ``[problems, coordinates]``, and its cost as ``[problems]``.
    There is one problem unless the cost is separable.
    """

    def __init__(
        self,
        cost: Callable[[Tensor], Any],
        distribution: Distribution,
        samples: int,
        generator: torch.Generator | None,
        separable: bool,
    ) -> None:
        self._cost = cost
        self.distribution = distribution
        self.samples = samples
        self.generator = generator
        self.shape = distribution.batch_shape if separable else torch.Size()
        self.problems = self.shape.numel()
        self.size = (distribution.batch_shape + distribution.event_shape).numel()
        if not self.size:
            raise InputError("the distribution's batch is empty")
        check_size(samples * self.size, "the samples", "Use fewer.")
        dtypes = (part.dtype for part in parameters_of(distribution) if part.is_floating_point())
        self.dtype = next(dtypes, torch.get_default_dtype())

    def batches(self, draw: Callable[[torch.Size], Tensor]) -> Iterator[Tensor]:
        batch_size = max(1, _BATCH_ENTRIES // self.size)
        for start in range(0, self.samples, batch_size):
            count = min(batch_size, self.samples - start)
            with drawing(self.generator, self.distribution):
                batch = draw(torch.Size([count]))
            yield batch

    def costs(self, x: Tensor) -> Tensor:
        result = as_floats(self._cost(x), "the cost")
        wanted = (len(x), *self.shape)
        if result.shape != wanted:
            raise InputError(
                f"cost must give one number for each sample: shape {list(wanted)} for samples of "
                f"shape {list(x.shape)}, not {list(result.shape)}; sum over the other axes"
            )
        check_finite(result, "cost(samples)")
        return result.to(x.device, torch.float64).reshape(len(x), -1)


def _pathwise(sampler: _CostSampler) -> Tensor:
    """The mean cost of reparametrized samples, which autograd differentiates as it is."""
    distribution = sampler.distribution
    if not distribution.has_rsample:
        raise InputError(
            f"{type(unwrapped(distribution)).__name__} has no pathwise derivative; "
            "use method='weak-derivative' or 'score-function'"
        )
    sums = []
    for x in sampler.batches(distribution.rsample):
        total = sampler.costs(x).sum(0)
        if x.requires_grad and not total.requires_grad:
            raise InputError(
                "autograd cannot follow this cost, so it has no pathwise derivative; "
                "use method='weak-derivative' or 'score-function'"
            )
        sums.append(total)
    mean = torch.stack(sums).sum(0) / sampler.samples
    return mean.to(sampler.dtype).reshape(sampler.shape)


def _score_function(sampler: _CostSampler) -> tuple[Tensor, Tensor]:
    """The mean cost c̄, and Σ (c_k - c̄) log p(x_k) / (n - 1), whose gradient is the estimate.

    Dividing by n - 1 is the same as leaving each sample's own cost out of its baseline.
    """
    distribution = sampler.distribution
    densities.check_fixed_support(distribution)
    cost_batches = []
    log_prob_batches = []
    for x in sampler.batches(distribution.sample):
        by_coordinate = densities.entrywise(distribution, x).reshape(len(x), sampler.problems, -1)
        log_prob_batches.append(by_coordinate.sum(2))
        cost_batches.append(sampler.costs(x.clone()))  # the cost may write to its argument
    costs = torch.cat(cost_batches)
    log_probs = torch.cat(log_prob_batches)
    mean = costs.mean(0)
    centred = (costs - mean).detach()
    return mean, (centred * log_probs).sum(0) / (sampler.samples - 1)


def _weak_derivative(sampler: _CostSampler, coupled: bool) -> tuple[Tensor, Tensor]:
    """The mean cost, and Σ θ g mean(c(x⁺) - c(x⁻)), whose gradient in θ is the estimate."""
    family = unwrapped(sampler.distribution)
    rule_for(family)  # refuses a family without a rule before any cost is evaluated
    value = torch.zeros((), dtype=torch.float64)
    linear = torch.zeros((), dtype=torch.float64)
    for x in sampler.batches(family.sample):
        costs = sampler.costs(x.clone())
        value = value + costs.sum(0)
        for parameter, weight, plus, minus in triplets(family, x, sampler.generator, coupled):
            if not parameter.requires_grad:
                continue
            with torch.no_grad():
                costs_plus = _swapped_costs(sampler, x, plus, costs)
                costs_minus = _swapped_costs(sampler, x, minus, costs)
                slope = (weight * (costs_plus - costs_minus).reshape(x.shape)).sum(0)
            linear = linear + (parameter * slope).reshape(sampler.problems, -1).sum(1)
    return value / sampler.samples, linear / sampler.samples


def _swapped_costs(sampler: _CostSampler, x: Tensor, other: Tensor, costs: Tensor) -> Tensor:
    """``[n, problems, coordinates]``: the cost of x with one coordinate taken from `other`."""
    flat = x.reshape(len(x), sampler.problems, -1)
    if other is x:
        return costs[..., None].expand(flat.shape)
    other = other.expand_as(x).reshape(flat.shape).to(x)
    coordinates = flat.shape[2]
    at_once = max(1, _BATCH_ENTRIES // x.numel())
    result = costs.new_empty(flat.shape)
    for start in range(0, coordinates, at_once):
        swapped = torch.arange(start, min(start + at_once, coordinates), device=x.device)
        copies = flat.repeat(len(swapped), 1, 1, 1)  # one for each coordinate to swap
        copies[swapped - start, :, :, swapped] = other[..., swapped].movedim(2, 0)
        new_costs = sampler.costs(copies.view(-1, *x.shape[1:]))
        result[..., swapped] = new_costs.view(len(swapped), *costs.shape).movedim(0, 2)
    return result
