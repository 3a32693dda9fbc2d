"""The gradient of an expected cost under torch distributions, and the choice of its method."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_size, choice, integer
from torchsa.core.errors import InputError
from torchsa.core.modes import eager
from torchsa.estimators.expectation import methods, soundness
from torchsa.estimators.expectation.costs import Cost
from torchsa.estimators.expectation.laws import Laws
from torchsa.estimators.expectation.slopes import with_slopes
from torchsa.estimators.expectation.weak import has_rules, weak_derivative, weak_derivative_within

_METHODS = ("weak-derivative", "score-function", "pathwise", "enumerate")
_SAMPLES = 1000


class _Default(str):
    """A default that can be told from the same word given by the caller."""


_UNCHOSEN = _Default("weak-derivative")


@eager
def expectation(
    cost: Callable[[Any], Any],
    distribution: Laws,
    samples: int = _SAMPLES,
    method: str | None = _UNCHOSEN,
    generator: torch.Generator | None = None,
    *,
    evaluations: int | None = None,
    coupled: bool = True,
    separable: bool = False,
) -> Tensor:
    """A surrogate for E[cost(X)], with X drawn from `distribution`.

    Its gradient flows to whatever produced the distribution's parameters, and to any parameters
    that the cost itself uses. Mohamed, Rosca, Figurnov and Mnih compare the methods in "Monte
    Carlo Gradient Estimation in Machine Learning" (2020).

    Args:
        cost: maps ``[n, *batch_shape, *event_shape]`` to ``[n]``, or to ``[n, k]`` for a vector of
            costs, each row from its own sample alone. It is called several times, on about a
            million numbers at most, with n of the library's choosing.
        distribution: or a tuple or dict of independent ones. `cost` then gets a tuple or dict.
        samples: how many to draw. The weak derivative evaluates several rows for each.
        method: ``"weak-derivative"``: g E[cost(X⁺) - cost(X⁻)], one coordinate at a time.
            ``"score-function"``: E[(cost(X) - b) ∇log p(X)], with b the other samples' mean.
            ``"pathwise"``: autograd through the samples, for a smooth cost only.
            ``"enumerate"``: the exact sum over a small finite support.
        generator: the source of randomness; None is torch's default generator.
        evaluations: in place of `samples`, the most rows that `cost` is given over all its calls.
            With no `method` it picks an unbiased one: the exact sum if that fits, the weak
            derivative with autograd's slopes as a control variate if the cost has any, and
            otherwise the score function.
        coupled: draw X⁺ and X⁻ from common random numbers. A vector variable's always are.
        separable: the batch holds separate problems, and `cost` returns ``[n, *batch_shape]``,
            each entry from its own sample alone. The result then has the batch's shape.

    >>> rate = torch.tensor(3.0, requires_grad=True)
    >>> expectation(lambda x: 2 * x, torch.distributions.Poisson(rate)).backward()
    >>> rate.grad.item()
    2.0
    """
    method = _UNCHOSEN if method is None else choice(method, "method", _METHODS)
    if evaluations is not None and samples != _SAMPLES:
        raise InputError("give samples or evaluations, not both")
    least = 2 if method == "score-function" else 1  # its baseline needs another sample
    if evaluations is None:
        rows = integer(samples, "samples", least=least)
    else:
        rows = integer(evaluations, "evaluations", least=least)
    checked = Cost(cost, distribution, generator, separable)
    check_size(rows * checked.size, "the samples", "Use fewer.")

    if method == "pathwise":
        return methods.pathwise(checked, rows)
    if evaluations is not None:
        checked.around_next_call = soundness.NoBatchStatistics()
    if method == "enumerate":
        result = methods.enumerated(checked, evaluations)
    elif method == "score-function":
        soundness.check_scores(checked)
        result = methods.score_function(checked, rows)
    elif evaluations is None:
        result = weak_derivative(checked, rows, coupled)
    elif method is _UNCHOSEN:
        result = _quietest(checked, rows, coupled)
    else:
        result = weak_derivative_within(checked, rows, coupled)
    if evaluations is None:
        soundness.check_separate_rows(checked)
    return result


def _quietest(cost: Cost, evaluations: int, coupled: bool) -> Tensor:
    """The unbiased method that suits the budget, the families and the cost."""
    if methods.outcomes(cost) <= evaluations:
        return methods.enumerated(cost, evaluations)
    try:
        soundness.check_scores(cost)
    except InputError:
        if not has_rules(cost):
            raise
        return weak_derivative_within(cost, evaluations, coupled)
    return with_slopes(cost, evaluations)
