"""Guarantees for the time average of a function of a finite Markov chain."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.core.checks import (
    MAX_DENSE,
    as_distributions,
    as_floats,
    as_transition_matrix,
    check_finite,
    check_shape,
    integer,
    number,
    positive,
)
from torchsa.core.errors import InputError

_LONGEST_POWER = 2**30
"""A chain that has forgotten nothing after so many steps is taken never to forget."""
_LEAST_GAP = 1e-9
"""A coefficient nearer to 1 than this may differ from it by rounding alone."""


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
    """Dobrushin's ergodic coefficient (1956): the greatest total variation between two rows.

    ρ(P) = max_ij Σ_k |P_ik - P_jk| / 2. Below 1, the chain forgets at that rate.

    >>> round(dobrushin([[0.9, 0.1], [0.2, 0.8]]), 9)
    0.7
    """
    matrix = _read(transition)
    return min(1.0, torch.cdist(matrix, matrix, p=1).max().item() / 2)


def chain_bounds(
    transition: Any, values: Any, steps: int, *, accuracy: float | None = None, initial: Any = None
) -> Bounds:
    """Bounds on the bias, mean square error and tail of a Markov chain's time average.

    They are the paper's, with 1/(1 - ρ) replaced by r/(1 - ρ(Pʳ)) for the best power r.
    With m that ratio, s the span of the `values`, π the stationary distribution and d its total
    variation from the start, the mean of n steps has (Krishnamurthy, 2015)

        bias ≤ s d m / n,
        mean square error ≤ 2 s² (m / n) (Σ π_i (1 - π_i)² + 2 d m / n),
        P(|mean - its expectation| > accuracy) ≤ 2 exp(-n (accuracy / s m)²).

    The mean square includes a bound on the term that the paper leaves as O(1/n²). Without
    `initial` they hold for every start.
    """
    chain = _summary(transition, values, initial)
    steps = integer(steps, "steps")
    bias, mean_square = _moment_bounds(chain, steps)
    tail = None if accuracy is None else _tail_bound(chain, steps, accuracy)
    is_empty = {
        "bias": bias >= chain.span > 0,
        "mean_square": mean_square >= chain.span**2 > 0,
        "tail": tail == 1,
    }
    empty = tuple(name for name in is_empty if is_empty[name])
    return Bounds(bias, mean_square, tail, chain.power, empty)


def steps_for_accuracy(
    transition: Any, values: Any, accuracy: float, *, confidence: float = 0.95, initial: Any = None
) -> int:
    """Steps that guarantee an error below `accuracy`, bias included. Guarantees are cautious."""
    chain = _summary(transition, values, initial)
    accuracy = positive(accuracy, "accuracy")
    risk = positive(1 - number(confidence, "confidence", 0, 1), "1 - confidence")
    if not chain.span:
        return 1
    if chain.memory == math.inf:
        raise InputError(
            "the chain is periodic or has several recurrent classes, so every power of it has a "
            "Dobrushin coefficient of 1 and the bounds are empty; use standard_error on a path"
        )
    # The error after n steps is at most noise / √n + bias / n: a quadratic equation for √n.
    scale = chain.span * chain.memory
    noise = scale * math.sqrt(math.log(2 / risk))
    bias = scale * chain.distance
    root = (noise + math.sqrt(noise**2 + 4 * accuracy * bias)) / (2 * accuracy)
    return math.ceil(root**2)


def stationary_distribution(transition: Tensor) -> Tensor:
    """The π with πP = π and Σπ = 1, from π(I - P + 1) = 1, where each 1 is all ones."""
    identity = torch.eye(len(transition)).to(transition)
    system = (identity - transition + 1).T
    shares, failed = torch.linalg.solve_ex(system, torch.ones_like(transition[0]))
    if failed:
        raise InputError("this chain has several stationary distributions; give it a start")
    return shares.clamp(min=0)


class _Summary(NamedTuple):
    span: float
    """The greatest value less the least."""
    memory: float
    """A bound on the sum of the Dobrushin coefficients of all the powers."""
    power: int
    """The power that gave that bound."""
    distance: float
    """The total variation between the start and the stationary distribution π."""
    spread: float
    """Σ π_i (1 - π_i)²."""


def _moment_bounds(chain: _Summary, steps: int) -> tuple[float, float]:
    """On the bias, and on the mean square error."""
    if not chain.span:
        return 0.0, 0.0
    if chain.memory == math.inf:
        return math.inf, math.inf
    bias = chain.span * chain.distance * chain.memory / steps
    transient = 2 * chain.distance * chain.memory / steps
    mean_square = 2 * chain.span**2 * chain.memory / steps * (chain.spread + transient)
    return bias, mean_square


def _tail_bound(chain: _Summary, steps: int, accuracy: float) -> float:
    if not chain.span:
        return 0.0
    exponent = steps * (positive(accuracy, "accuracy") / (chain.span * chain.memory)) ** 2
    return min(1.0, 2 * math.exp(-exponent))


def _read(transition: Any) -> Tensor:
    matrix = as_transition_matrix(transition, "transition").detach().cpu().double()
    integer(len(matrix), "the number of states", most=MAX_DENSE)
    return matrix / matrix.sum(1, keepdim=True)


def _summary(transition: Any, values: Any, initial: Any) -> _Summary:
    matrix = _read(transition)
    states = len(matrix)
    values = as_floats(values, "values").detach().double()
    check_shape(values, "values", states=states)
    check_finite(values, "values")
    span = (values.max() - values.min()).item()
    memory, power = _least_memory(matrix)
    if memory == math.inf:
        return _Summary(span, memory, power, distance=1.0, spread=1.0)

    stationary = stationary_distribution(matrix)
    if initial is None:
        distance = 1 - stationary.min()  # from the worst start, the rarest state
    else:
        start = as_distributions(initial, "initial").detach().cpu()
        check_shape(start, "initial", states=states)
        distance = (start - stationary).abs().sum() / 2
    spread = stationary @ (1 - stationary) ** 2
    return _Summary(span, memory, power, distance.item(), spread.item())


def _least_memory(matrix: Tensor) -> tuple[float, int]:
    """The least r / (1 - ρ(Pʳ)) over r = 1, 2, 4, ..., and that r."""
    memory = math.inf
    best_power = 1
    power = 1
    while power < min(memory, _LONGEST_POWER):
        gap = 1 - dobrushin(matrix)
        if gap > _LEAST_GAP and power / gap < memory:
            memory = power / gap
            best_power = power
        matrix = _read(matrix @ matrix)
        power *= 2
    return memory, best_power
