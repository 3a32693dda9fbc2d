"""The compiled agent-level process. Both routes give the same path from the same stream."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import to_numpy
from torchsa.numerics.compiling import compiled
from torchsa.numerics.random import skip, uniform


@compiled
def _agent(counts: np.ndarray, place: float) -> int:
    state, passed = 0, 0
    for k in range(len(counts) - 1):
        passed += counts[k]
        state += passed <= place
    return state


@compiled
def linear(
    counts: np.ndarray,
    updates: int,
    stream: np.ndarray,
    base: np.ndarray,
    slope: np.ndarray,
    weights: np.ndarray,
) -> None:
    """For a rule of the form base + (weights · fractions) slope."""
    agents, position = counts.sum(), stream[0]
    shares = weights / agents
    pressure = (shares * counts).sum()
    for _ in range(updates):
        position, place = uniform(position)
        position, level = uniform(position)
        old, new, passed = _agent(counts, place * agents), 0, 0.0
        for k in range(len(counts) - 1):
            passed += base[old, k] + pressure * slope[old, k]
            new += passed <= level
        counts[old] -= 1
        counts[new] += 1
        pressure += shares[new] - shares[old]
    stream[0] = position


def general(
    counts: np.ndarray, updates: int, stream: np.ndarray, rule: Callable[[Tensor], Tensor]
) -> None:
    """For any rule, which cannot be compiled but can be called on a batch.

    The rule is evaluated along a guess at the next stretch of the path, and the updates are run on
    those matrices. They are exact for as long as the guess was right, and make a better guess.
    """
    agents, size = int(counts.sum()), len(counts)
    window = max(1, min(max(agents // 8, 64), 8192, 2**22 // size**2))
    guess = counts[None].copy()
    while updates:
        length = min(window, updates)
        guess = np.vstack([guess[:length], guess[-1:].repeat(max(0, length - len(guess)), 0)])
        fresh = np.append(True, (guess[1:] != guess[:-1]).any(1))
        matrices = to_numpy(rule(torch.from_numpy(guess[fresh] / agents)))
        right, path = _follow(guess, matrices, fresh.cumsum() - 1, stream)
        guess, updates = path[right:], updates - right
    counts[:] = guess[0]


@compiled
def _follow(
    guess: np.ndarray, matrices: np.ndarray, which: np.ndarray, stream: np.ndarray
) -> tuple[int, np.ndarray]:
    path = np.empty((len(guess) + 1, guess.shape[1]), np.int64)
    agents = guess[0].sum()
    position = stream[0]
    counts, right = guess[0].copy(), len(guess)
    for t in range(len(guess)):
        for k in range(len(counts)):
            path[t, k] = counts[k]
            right = min(right, t) if counts[k] != guess[t, k] else right
        position, place = uniform(position)
        position, level = uniform(position)
        old, new, passed = _agent(counts, place * agents), 0, 0.0
        for k in range(len(counts) - 1):
            passed += matrices[which[t], old, k]
            new += passed <= level
        counts[old] -= 1
        counts[new] += 1
    path[-1], stream[0] = counts, skip(stream[0], 2 * right)
    return right, path
