"""The compiled loop of recursive maximum likelihood: the filter, its derivative, and a step.

The parameters are one vector: the logits of the transitions, then each state's row of emission
parameters. A Gaussian's row is its means, its log deviations, and any lower triangle.
"""

import math
from typing import NamedTuple

import numpy as np

from torchsa.numerics.compiling import vectorised

GAUSSIAN, SHARED, FULL, POISSON, CATEGORICAL = range(5)
ZERO = -1e3
"""Logits below this stand for a probability of exactly 0, and stay there."""
_LOGIT_RANGE = 15.0
_LARGEST_STEP = 0.5
_SQUARES_MEMORY = 1e-3
_STEP_HELD = 16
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
    """Observations, their log-likelihood, the updates at which a floor held, and the step."""


def box(theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection's bounds for logits."""
    return np.where(theta < ZERO, theta, -_LOGIT_RANGE), np.where(theta < ZERO, theta, _LOGIT_RANGE)


@vectorised
def _exp(logit: float) -> float:
    """Within the logits' range, to 13 digits. Unlike the library's, it runs on vectors."""
    x, series = logit / 64, 0.0
    for order in range(10, 0, -1):
        series = (series + 1) * x * (1 / order)
    for _ in range(6):
        series *= series + 2
    return series + 1 if logit > ZERO else 0.0


@vectorised
def _full(
    y: np.ndarray, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    size = len(y)
    z, v = np.empty(size), np.empty(size)
    for k in range(len(rows)):
        row = rows[k]
        lower = row[2 * size :].reshape(size, size)
        d_lower = slopes[k, 2 * size :].reshape(size, size)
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
def _discrete(
    family: int, y: float, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray
) -> None:
    for k in range(len(rows)):
        if family == POISSON:
            rate = np.exp(rows[k, 0])
            logs[k], slopes[k, 0] = y * rows[k, 0] - rate - math.lgamma(y + 1), y - rate
        else:
            total = 0.0
            for j in range(rows.shape[1]):
                slopes[k, j] = _exp(rows[k, j])
                total += slopes[k, j]
            logs[k] = np.log(slopes[k, int(y)] / total)
            for j in range(rows.shape[1]):
                slopes[k, j] = (j == y) - slopes[k, j] / total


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
    first, dimensions = size * size, y.shape[1]
    rows, scale = theta[first:].reshape(size, -1), np.ones(count)
    width = rows.shape[1]
    slopes, units = np.zeros_like(rows), scale[first:].reshape(size, width)
    powers = np.empty(first)
    logs = np.empty(size)
    score = np.empty(count)
    inner = np.empty_like(tangent)
    moves, own = powers.reshape(size, size), score[first:].reshape(size, width)
    flat = tangent.reshape(-1)
    for t in range(len(y)):
        seen = False
        for d in range(dimensions):
            seen |= y[t, d] == y[t, d]
        if not seen:
            logs.fill(0.0)
            slopes.fill(0.0)
        elif family <= SHARED:  # in line, because a call would cost as much as the work
            for k in range(size):
                logs[k] = 0.0
                for d in range(dimensions):
                    slopes[k, d] = slopes[k, dimensions + d] = 0.0
                    if y[t, d] == y[t, d]:
                        units[k, d] = std = np.exp(rows[k, dimensions + d])
                        z = (y[t, d] - rows[k, d]) / std
                        logs[k] -= z * z / 2 + rows[k, dimensions + d] + _LOG_ROOT_TAU
                        slopes[k, d], slopes[k, dimensions + d] = z / std, z * z - 1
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
        for k in range(size):
            ratio = logs[k] / evidence
            filtered[t, k] = share = predicted[k] * ratio
            for e in range(width):
                flat[np.uint64(k * count + first + k * width + e)] += predicted[k] * slopes[k, e]
            predicted[k] = 0.0
            for p in range(count):
                inner[k, p] = ratio * tangent[k, p]
                score[p] = (score[p] if k else 0.0) + inner[k, p]

        for p in range(first):
            powers[p] = _exp(theta[p])
        for i in range(size):
            share, total = filtered[t, i], 0.0
            for j in range(size):
                total += moves[i, j]
            for j in range(size):
                moves[i, j] = move = moves[i, j] / total
                predicted[j] += share * move
                for p in range(count):
                    kept = tangent[j, p] if i else 0.0
                    tangent[j, p] = kept + move * (inner[i, p] - share * score[p])
        for i in range(size):
            for j in range(size):
                flow = filtered[t, i] * moves[i, j]
                for m in range(size):
                    flat[np.uint64(j * count + i * size + m)] += flow * ((j == m) - moves[i, m])
        if not seen:
            continue

        if family == SHARED:
            for e in range(dimensions, width):
                own[:, e] = own[:, e].sum()
        if int(totals[0]) % _STEP_HELD == 0:
            totals[3] = schedule[0] / (1 + totals[0] / schedule[1]) ** schedule[2]
        totals[0] += 1
        totals[1] += top + np.log(evidence)
        step, weight, held = totals[3], 3 / (totals[0] + 2) if schedule[2] else 1.0, 0
        for p in range(count if step else 0):
            natural = score[p] * scale[p]
            change = step * natural / np.sqrt(squares[p] + 1e-6)
            squares[p] += _SQUARES_MEMORY * (
                min(natural * natural, 1e4 * squares[p] + 1) - squares[p]
            )
            score[p] = theta[p] + min(max(change, -_LARGEST_STEP), _LARGEST_STEP) * scale[p]
        for p in range(count if step else 0):
            held += (score[p] < lowest[p]) & (p >= first)
            theta[p] = min(max(score[p], lowest[p]), highest[p])
            average[p] += weight * (theta[p] - average[p])
        totals[2] += held > 0 and family <= FULL
    return -1
