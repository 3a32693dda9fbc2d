"""Guarantees for the time average of a function of a finite Markov chain."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.checks import (
    as_distributions,
    as_floats,
    check_finite,
    check_shape,
    integer,
    number,
    positive,
)
from torchsa.core.errors import InputError

_MOST_STATES = 2000
_LONGEST_POWER = 2**30


@dataclass(frozen=True)
class Bounds:
    """For the mean of `steps` steps, as an estimate of the stationary mean."""

    bias: float
    mean_square: float
    tail: float | None
    """The chance of straying more than `accuracy` from its own expectation, if that was given."""
    power: int
    """The power of the matrix whose Dobrushin coefficient was used."""
    empty: tuple[str, ...]
    """Those of the bounds that say no more than the range of the values does."""


def dobrushin(transition: Any) -> float:
    """The greatest total variation between two rows. Below 1, the chain forgets at that rate.

    >>> round(dobrushin([[0.9, 0.1], [0.2, 0.8]]), 9)
    0.7
    """
    matrix = _read(transition)
    return min(1.0, torch.cdist(matrix, matrix, p=1).max().item() / 2)


def chain_bounds(
    transition: Any, values: Any, steps: int, *, accuracy: float | None = None, initial: Any = None
) -> Bounds:
    """The paper's bounds, with 1/(1 - ρ) replaced by r/(1 - ρ(Pʳ)) for the best power r.

    The mean square includes a bound on the term that the paper leaves as O(1/n²). Without
    `initial` they hold for every start.
    """
    chain, n = _summary(transition, values, initial), integer(steps, "steps")
    span, memory = chain.span, chain.memory
    bias = mean_square = math.inf if span else 0.0
    if span and memory < math.inf:
        bias = span * chain.distance * memory / n
        mean_square = 2 * span**2 * memory / n * (chain.spread + 2 * chain.distance * memory / n)
    tail = None
    if accuracy is not None:
        exponent = n * (positive(accuracy, "accuracy") / (span * memory)) ** 2 if span else math.inf
        tail = min(1.0, 2 * math.exp(-exponent))
    idle = {"bias": bias >= span > 0, "mean_square": mean_square >= span**2 > 0, "tail": tail == 1}
    return Bounds(bias, mean_square, tail, chain.power, tuple(name for name in idle if idle[name]))


def steps_for_accuracy(
    transition: Any, values: Any, accuracy: float, *, confidence: float = 0.95, initial: Any = None
) -> int:
    """Steps that guarantee an error below `accuracy`, bias included. Guarantees are cautious."""
    chain, accuracy = _summary(transition, values, initial), positive(accuracy, "accuracy")
    risk = positive(1 - number(confidence, "confidence", 0, 1), "1 - confidence")
    if not chain.span:
        return 1
    if chain.memory == math.inf:
        raise InputError(
            "the chain is periodic or has several recurrent classes, so every power of it has a "
            "Dobrushin coefficient of 1 and the bounds are empty; use standard_error on a path"
        )
    noise, bias = (
        chain.span * chain.memory * x for x in (math.sqrt(math.log(2 / risk)), chain.distance)
    )
    return math.ceil(((noise + math.sqrt(noise**2 + 4 * accuracy * bias)) / (2 * accuracy)) ** 2)


class _Summary(NamedTuple):
    span: float
    memory: float
    """A bound on the sum of the Dobrushin coefficients of all the powers."""
    power: int
    distance: float
    spread: float


def _read(transition: Any) -> Tensor:
    matrix = as_distributions(transition, "transition").detach().cpu().double()
    check_shape(matrix, "transition", states=len(matrix), next_states=len(matrix))
    integer(len(matrix), "the number of states", most=_MOST_STATES)
    return matrix / matrix.sum(1, keepdim=True)


def _summary(transition: Any, values: Any, initial: Any) -> _Summary:
    matrix, h = _read(transition), as_floats(values, "values").detach().double()
    check_shape(h, "values", states=len(matrix))
    check_finite(h, "values")
    span, memory, best, power, raised = (h.max() - h.min()).item(), math.inf, 1, 1, matrix
    while power < min(memory, _LONGEST_POWER):
        gap = 1 - dobrushin(raised)
        if gap > 1e-9 and power / gap < memory:
            memory, best = power / gap, power
        raised, power = _read(raised @ raised), 2 * power
    if memory == math.inf:
        return _Summary(span, memory, 1, 1.0, 1.0)
    stationary = torch.linalg.solve((torch.eye(len(h)) - matrix + 1).T, torch.ones(len(h)).double())
    distance = 1 - stationary.min()
    if initial is not None:
        start = as_distributions(initial, "initial").detach().cpu()
        check_shape(start, "initial", states=len(h))
        distance = (start - stationary).abs().sum() / 2
    return _Summary(
        span, memory, best, distance.item(), (stationary @ (1 - stationary) ** 2).item()
    )
