"""The gradient of an expected cost under a torch distribution."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.checks import as_floats, check_finite, check_size, choice, integer
from torchsa.core.errors import InputError
from torchsa.core.surrogate import surrogate
from torchsa.estimators.triplets import rule_for, triplets
from torchsa.numerics.generators import drawing, parameters_of, unwrapped

_BATCH_ENTRIES = 2**20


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
    that the cost itself uses.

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
    samples = integer(samples, "samples", least=2 if method == "score-function" else 1)
    job = _Job(cost, distribution, samples, generator, separable)
    if method == "pathwise":
        return _pathwise(job)
    value, linear = _score(job) if method == "score-function" else _weak(job, coupled)
    return surrogate(value, (value + linear.to(value)).to(job.dtype)).reshape(job.shape)


class _Job:
    """Inside, a sample is ``[problems, coordinates]``, and its cost ``[problems]``."""

    def __init__(
        self,
        cost: Callable[[Tensor], Any],
        distribution: Distribution,
        samples: int,
        generator: torch.Generator | None,
        separable: bool,
    ) -> None:
        self.distribution, self.samples, self.generator = distribution, samples, generator
        self.shape = distribution.batch_shape if separable else torch.Size()
        self.problems, self._cost = self.shape.numel(), cost
        self.size = (distribution.batch_shape + distribution.event_shape).numel()
        if not self.size:
            raise InputError("the distribution's batch is empty")
        check_size(samples * self.size, "the samples", "Use fewer.")
        floats = (t.dtype for t in parameters_of(distribution) if t.is_floating_point())
        self.dtype = next(floats, torch.get_default_dtype())

    def batches(self, draw: Callable[[torch.Size], Tensor]) -> Iterator[Tensor]:
        most = max(1, _BATCH_ENTRIES // self.size)
        for start in range(0, self.samples, most):
            with drawing(self.generator, self.distribution):
                batch = draw(torch.Size([min(most, self.samples - start)]))
            yield batch

    def costs(self, x: Tensor) -> Tensor:
        result = as_floats(self._cost(x), "the cost")
        if result.shape != (wanted := (len(x), *self.shape)):
            raise InputError(
                f"cost must give one number for each sample: shape {list(wanted)} for samples of "
                f"shape {list(x.shape)}, not {list(result.shape)}; sum over the other axes"
            )
        check_finite(result, "cost(samples)")
        return result.to(x.device, torch.float64).reshape(len(x), -1)


def _pathwise(job: _Job) -> Tensor:
    if not job.distribution.has_rsample:
        raise InputError(
            f"{type(unwrapped(job.distribution)).__name__} has no pathwise derivative; "
            "use method='weak-derivative' or 'score-function'"
        )
    sums = []
    for x in job.batches(job.distribution.rsample):
        sums.append(job.costs(x).sum(0))
        if x.requires_grad and not sums[-1].requires_grad:
            raise InputError(
                "autograd cannot follow this cost, so it has no pathwise derivative; "
                "use method='weak-derivative' or 'score-function'"
            )
    return (torch.stack(sums).sum(0) / job.samples).to(job.dtype).reshape(job.shape)


def _score(job: _Job) -> tuple[Tensor, Tensor]:
    family = unwrapped(job.distribution)
    if _support_moves(family):
        raise InputError(
            f"the support of {type(family).__name__} moves with its parameters, which the score "
            "function cannot see; use method='pathwise'"
        )
    costs, scores = [], []
    for x in job.batches(job.distribution.sample):
        scores.append(job.distribution.log_prob(x).reshape(len(x), job.problems, -1).sum(2))
        costs.append(job.costs(x.clone()))
    paid = torch.cat(costs)
    centred = (paid - paid.mean(0)).detach()  # over n - 1, this leaves each sample's own cost out
    return paid.mean(0), (centred * torch.cat(scores)).sum(0) / (job.samples - 1)


def _support_moves(family: Distribution) -> bool:
    try:
        support = family.support
    except NotImplementedError:
        return False
    return any(getattr(bound, "requires_grad", False) for bound in vars(support).values())


def _weak(job: _Job, coupled: bool) -> tuple[Tensor, Tensor]:
    family = unwrapped(job.distribution)
    rule_for(family)
    value = linear = torch.zeros((), dtype=torch.float64)
    for x in job.batches(family.sample):
        paid = job.costs(x.clone())
        value = value + paid.sum(0)
        for parameter, weight, plus, minus in triplets(family, x, job.generator, coupled):
            if parameter.requires_grad:
                with torch.no_grad():
                    change = _swapped(job, x, plus, paid) - _swapped(job, x, minus, paid)
                    slope = (weight * change.reshape(x.shape)).sum(0)
                linear = linear + (parameter * slope).reshape(job.problems, -1).sum(1)
    return value / job.samples, linear / job.samples


def _swapped(job: _Job, x: Tensor, other: Tensor, paid: Tensor) -> Tensor:
    """``[n, problems, coordinates]``: the cost of x with one coordinate taken from `other`."""
    flat = x.reshape(len(x), job.problems, -1)
    if other is x:
        return paid[..., None].expand(flat.shape)
    other, width = other.expand_as(x).reshape(flat.shape).to(x), flat.shape[2]
    result, most = paid.new_empty(flat.shape), max(1, _BATCH_ENTRIES // x.numel())
    for start in range(0, width, most):
        which = torch.arange(start, min(start + most, width), device=x.device)
        copies = flat.repeat(len(which), 1, 1, 1)
        copies[which - start, :, :, which] = other[..., which].movedim(2, 0)
        costs = job.costs(copies.view(-1, *x.shape[1:]))
        result[..., which] = costs.view(len(which), *paid.shape).movedim(0, 2)
    return result
