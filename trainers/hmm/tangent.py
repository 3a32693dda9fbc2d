"""The compiled loop of recursive maximum likelihood: the filter, its derivative, and a step.

The parameters are one vector: the logits of the transitions, then each state's row of emission
parameters. A Gaussian's row is its means, its log deviations, and any lower triangle.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsa._compile import vectorised

GAUSSIAN, SHARED, FULL, POISSON, CATEGORICAL = range(5)
ZERO = -1e3
"""Logits below this stand for a probability of exactly 0, and stay there."""
_LOGIT_RANGE = 15.0
_LARGEST_STEP = 0.5
_SQUARES_MEMORY = 1e-3
_LOG_ROOT_TAU = math.log(math.tau) / 2


class State(NamedTuple):
    theta: np.ndarray
    average: np.ndarray
    squares: np.ndarray
    """The running mean of each parameter's squared score."""
    lowest: np.ndarray
    highest: np.ndarray
    predicted: np.ndarray
    tangent: np.ndarray
    """``[states, parameters]``: the derivative of `predicted`."""
    totals: np.ndarray
    """Observations, their log-likelihood, and the updates at which a floor held."""


def box(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection's bounds for logits."""
    return np.where(theta < ZERO, theta, -_LOGIT_RANGE), np.where(theta < ZERO, theta, _LOGIT_RANGE)


@vectorised
def _gaussian(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    size = y.shape[1]
    for k in range(len(rows)):
        logs[k] = 0.0
        for d in range(size):
            slopes[k, d] = slopes[k, size + d] = 0.0
            if y[t, d] == y[t, d]:
                units[k, d] = std = np.exp(rows[k, size + d])
                z = (y[t, d] - rows[k, d]) / std
                logs[k] -= z * z / 2 + rows[k, size + d] + _LOG_ROOT_TAU
                slopes[k, d], slopes[k, size + d] = z / std, z * z - 1


@vectorised
def _full(
    y: np.ndarray, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    size = len(y)
    z, v = np.empty(size), np.empty(size)
    for k in range(len(rows)):
        row = rows[k]
        lower, d_lower = (
            row[2 * size :].reshape(size, size),
            slopes[k, 2 * size :].reshape(size, size),
        )
        logs[k] = 0.0
        for d in range(size):
            units[k, d] = np.exp(row[size + d])
            z[d] = (y[d] - row[d]) / units[k, d]
            for e in range(d):
                z[d] -= lower[d, e] * z[e]
            logs[k] -= z[d] * z[d] / 2 + row[size + d] + _LOG_ROOT_TAU
        for d in range(size - 1, -1, -1):
            v[d] = z[d]
            for e in range(d + 1, size):
                v[d] -= lower[e, d] * v[e]
            slopes[k, d] = v[d] / units[k, d]
            slopes[k, size + d] = slopes[k, d] * (y[d] - row[d]) - 1
            for e in range(d):
                d_lower[d, e] = v[d] * z[e]


@vectorised
def _softmax(logits: np.ndarray, out: np.ndarray) -> None:
    """The projection keeps the logits small, so nothing overflows."""
    for k in range(len(logits)):
        total = 0.0
        for j in range(logits.shape[1]):
            out[k, j] = np.exp(logits[k, j])
            total += out[k, j]
        for j in range(logits.shape[1]):
            out[k, j] *= 1 / total


@vectorised
def _discrete(
    family: int, y: float, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray
) -> None:
    if family == CATEGORICAL:
        _softmax(rows, slopes)
    for k in range(len(rows)):
        if family == POISSON:
            rate = np.exp(rows[k, 0])
            logs[k], slopes[k, 0] = y * rows[k, 0] - rate - math.lgamma(y + 1), y - rate
        else:
            logs[k] = np.log(slopes[k, int(y)])
            for j in range(rows.shape[1]):
                slopes[k, j] = (j == y) - slopes[k, j]


@vectorised
def learn(
    family: int,
    y: np.ndarray,
    state: State,
    schedule: tuple[float, float, float],
    filtered: np.ndarray,
) -> int:
    """Step n has the size ε / (1 + n/n₀)^ζ, over the root mean square of that parameter's score.

    Returns the first row that is impossible, or -1.
    """
    theta, average, squares, lowest, highest, predicted, tangent, totals = state
    size, count = tangent.shape
    first = size * size
    logits, rows = theta[:first].reshape(size, size), theta[first:].reshape(size, -1)
    width, scale = rows.shape[1], np.ones(count)
    slopes, units = np.zeros_like(rows), scale[first:].reshape(size, width)
    moves, logs, score, inner = (
        np.empty_like(logits),
        np.empty(size),
        np.empty(count),
        np.empty_like(tangent),
    )
    for t in range(len(y)):
        seen = False
        for d in range(y.shape[1]):
            seen |= y[t, d] == y[t, d]
        if not seen:
            logs[:], slopes[:] = 0.0, 0.0
        elif family <= SHARED:
            _gaussian(y, t, rows, logs, slopes, units)
        elif family == FULL:
            _full(y[t], rows, logs, slopes, units)
        else:
            _discrete(family, y[t, 0], rows, logs, slopes)

        top, evidence = -np.inf, 0.0
        for k in range(size):
            top = max(top, logs[k]) if predicted[k] > 1e-250 else top
        if not top > -np.inf:
            return t
        for k in range(size):
            logs[k] = np.exp(logs[k] - top) if predicted[k] > 1e-250 else 0.0
            evidence += predicted[k] * logs[k]
        score[:] = 0.0
        for k in range(size):
            ratio = logs[k] / evidence
            filtered[t, k] = share = predicted[k] * ratio
            for p in range(count):
                inner[k, p] = ratio * tangent[k, p]
            for e in range(width):
                inner[k, first + k * width + e] += share * slopes[k, e]
            for p in range(count):
                score[p] += inner[k, p]

        _softmax(logits, moves)
        predicted[:], tangent[:] = 0.0, 0.0
        for i in range(size):
            share = filtered[t, i]
            for p in range(count):
                inner[i, p] -= share * score[p]
            for j in range(size):
                move = moves[i, j]
                predicted[j] += share * move
                for p in range(count):
                    tangent[j, p] += move * inner[i, p]
                for m in range(size):
                    tangent[j, i * size + m] += share * move * ((j == m) - moves[i, m])
        if not seen:
            continue

        if family == SHARED:
            own = score[first:].reshape(size, width)
            for e in range(width // 2, width):
                own[:, e] = own[:, e].sum()
        totals[0] += 1
        totals[1] += top + np.log(evidence)
        step = schedule[0] * np.exp(-schedule[2] * np.log1p(totals[0] / schedule[1]))
        weight, held = 3 / (totals[0] + 2) if schedule[2] else 1.0, 0
        for p in range(count):
            natural = score[p] * scale[p]
            change = step * natural / np.sqrt(squares[p] + 1e-6)
            squares[p] += _SQUARES_MEMORY * (
                min(natural * natural, 1e4 * squares[p] + 1) - squares[p]
            )
            moved = theta[p] + min(max(change, -_LARGEST_STEP), _LARGEST_STEP) * scale[p]
            held += (moved < lowest[p]) & (p >= first)
            theta[p] = min(max(moved, lowest[p]), highest[p]) if step else theta[p]
            average[p] += weight * (theta[p] - average[p])
        totals[2] += held > 0 and family <= FULL
    return -1
