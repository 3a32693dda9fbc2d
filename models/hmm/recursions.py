"""The compiled passes of a hidden Markov model. They take likelihoods, and know no emission.

Sequence s is the rows ``starts[s]`` to ``starts[s + 1]``. The scaled passes are exact unless a
probability that matters underflows. They notice that, and the passes in logarithms take over.
"""

from typing import Any

import numpy as np
from numba import carray, types
from numba.core import cgutils
from numba.extending import intrinsic

from torchsa.numerics.compiling import compiled, vectorised
from torchsa.numerics.random import cumulate, invert, uniform

_LEAST_EVIDENCE, _LEAST_PREDICTION = 1e-100, 1e-150
_LARGEST_LOG = 600.0


@intrinsic
def _stack(_: Any, shape: Any) -> Any:
    """Room for len(shape)² numbers on the caller's stack, which the compiler moves to registers."""

    def build(context: Any, builder: Any, *_: Any) -> Any:
        return cgutils.alloca_once(
            builder, context.get_data_type(types.float64), 1 + len(shape) ** 2
        )

    return types.CPointer(types.float64)(shape), build


@compiled
def shift_rows(log_b: np.ndarray, out: np.ndarray, shape: tuple) -> float:
    """Subtract each row's largest entry, and return their sum."""
    size, total = len(shape) if len(shape) else log_b.shape[1], 0.0
    for t in range(len(log_b)):
        top = log_b[t, 0]
        for k in range(1, size):
            top = log_b[t, k] if log_b[t, k] > top else top
        for k in range(size):
            out[t, k] = log_b[t, k] - top
        total += top
    return total


@vectorised
def forward(
    initial: np.ndarray,
    moves: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    shape: tuple,
) -> float:
    """Fill `filtered`, divide `b`'s rows by their evidence, and return the log-likelihood, or NaN.

    A small number of states is given as the length of `shape`, so that the loops are unrolled.
    """
    size = len(shape) if len(shape) else len(initial)
    predicted = carray(_stack(shape), size) if len(shape) else np.empty(size)
    now = carray(_stack(shape), size) if len(shape) else np.empty(size)
    total, product = 0.0, 1.0
    for s in range(len(starts) - 1):
        for j in range(size):
            predicted[j] = initial[j]
        for row in range(starts[s], starts[s + 1]):
            t, evidence = np.uint64(row), 0.0
            for j in range(size):
                now[j] = predicted[j] * b[t, j]
                evidence += now[j]
            scale = 1 / evidence
            for j in range(size):
                b[t, j] *= scale
                filtered[t, j] = now[j] * scale
                predicted[j] = 0.0
            for i in range(size):
                share = now[i]
                for j in range(size):
                    predicted[j] += share * moves[i, j]
            small = 0
            for j in range(size):
                predicted[j] *= scale  # only now, so that the products need not wait for it
                small += predicted[j] < _LEAST_PREDICTION
            if small or not evidence > _LEAST_EVIDENCE:
                return np.nan
            product *= evidence
            if product < _LEAST_EVIDENCE:  # a logarithm at every step would double the time
                total, product = total + np.log(product), 1.0
    return total + np.log(product)


@vectorised
def backward(
    moves: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    shape: tuple,
) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite `b` with the smoother, and return the derivatives in the start and the moves."""
    size = len(shape) if len(shape) else len(moves)
    d_initial, reverse, square = np.zeros(size), moves.T.copy(), (size, size)
    d_moves = carray(_stack(shape), square) if len(shape) else np.empty(square)
    beta = carray(_stack(shape), size) if len(shape) else np.empty(size)
    ahead = carray(_stack(shape), size) if len(shape) else np.empty(size)
    for i in range(size):
        for j in range(size):
            d_moves[i, j] = 0.0
    for s in range(len(starts) - 1):
        for j in range(size):
            beta[j] = 1.0
        for row in range(starts[s + 1] - 1, starts[s] - 1, -1):
            t = np.uint64(row)
            for j in range(size):
                ahead[j] = b[t, j] * beta[j]
                b[t, j] = filtered[t, j] * beta[j]
                beta[j] = 0.0
            if row == starts[s]:
                for j in range(size):
                    d_initial[j] += ahead[j]
                break
            for i in range(size):
                share, weight = filtered[t - np.uint64(1), i], ahead[i]
                for j in range(size):
                    d_moves[i, j] += share * ahead[j]
                    beta[j] += weight * reverse[i, j]
    for i in range(size):  # nothing on the stack may be returned
        for j in range(size):
            reverse[i, j] = d_moves[i, j]
    return d_initial, reverse


@compiled
def _log_sum(a: np.ndarray, b: np.ndarray) -> float:
    top, total = -np.inf, 0.0
    for k in range(len(a)):
        top = max(top, a[k] + b[k])
    if top == -np.inf:
        return top
    for k in range(len(a)):
        total += np.exp(a[k] + b[k] - top)
    return top + np.log(total)


@compiled
def log_forward(
    initial: np.ndarray, moves: np.ndarray, b: np.ndarray, starts: np.ndarray, filtered: np.ndarray
) -> tuple[float, int]:
    """As `forward`, all in logarithms. Also the first impossible row, or -1."""
    total, predicted = 0.0, initial.copy()
    for s in range(len(starts) - 1):
        predicted[:] = initial
        for t in range(starts[s], starts[s + 1]):
            evidence = _log_sum(predicted, b[t])
            if evidence == -np.inf:
                return evidence, t
            total += evidence
            for j in range(len(moves)):
                b[t, j] -= evidence
                filtered[t, j] = predicted[j] + b[t, j]
            for j in range(len(moves)):
                predicted[j] = _log_sum(filtered[t], moves[:, j])
    return total, -1


@compiled
def log_backward(
    moves: np.ndarray, b: np.ndarray, starts: np.ndarray, filtered: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `backward`, from logarithms. The results are plain numbers."""
    size = len(moves)
    d_initial = np.zeros(size)
    d_moves = np.zeros((size, size))
    beta = np.empty(size)
    ahead = np.empty(size)
    for s in range(len(starts) - 1):
        beta[:] = 0.0
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            for j in range(size):
                b[t, j], ahead[j] = np.exp(filtered[t, j] + beta[j]), b[t, j] + beta[j]
            for i in range(size):
                beta[i] = _log_sum(moves[i], ahead)
                if t == starts[s]:
                    d_initial[i] += np.exp(min(ahead[i], _LARGEST_LOG))
                    continue
                for j in range(size):
                    d_moves[i, j] += np.exp(min(filtered[t - 1, i] + ahead[j], _LARGEST_LOG))
    return d_initial, d_moves


@compiled
def viterbi(
    initial: np.ndarray, moves: np.ndarray, b: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The likeliest states, from logarithms."""
    size = len(moves)
    path, came_from = np.empty(len(b), np.int64), np.zeros(b.shape, np.int16)
    best, before = np.empty(size), np.empty(size)
    for s in range(len(starts) - 1):
        best[:] = initial + b[starts[s]]
        for t in range(starts[s] + 1, starts[s + 1]):
            before[:] = best
            for j in range(size):
                top, source = -np.inf, 0
                for i in range(size):
                    if before[i] + moves[i, j] > top:
                        top, source = before[i] + moves[i, j], i
                best[j], came_from[t, j] = top + b[t, j], source
        state = best.argmax()
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            path[t], state = state, came_from[t, state]
    return path


@compiled
def walk(rows: np.ndarray, steps: int, stream: np.uint64) -> np.ndarray:
    """States of the chain whose moves are `rows`, with its start as one more row."""
    size = rows.shape[1]
    sums = cumulate(np.arange(size + 2) * size, rows.ravel())
    path, state = np.empty(steps, np.int64), size
    for t in range(steps):
        stream, level = uniform(stream)
        path[t] = state = invert(sums, state * size, (state + 1) * size, level) - state * size
    return path
