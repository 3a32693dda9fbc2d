"""The compiled agent-level process. Both routes give the same path from the same stream."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import to_numpy
from torchsa.numerics.compiling import compiled
from torchsa.numerics.random import skip, uniform

_AGENTS_PER_UPDATE = 8
"""A stretch has one update for so many agents: the fractions move little, so guesses hold."""
_SHORTEST_STRETCH = 64
"""A shorter one would spend its time on calling the rule."""
_LONGEST_STRETCH = 8192
"""All that follows a wrong guess is done again, so a longer one would waste more."""
_MOST_ENTRIES = 2**22
"""In the matrices of one stretch, which then take 32 MB."""


@compiled
def _state_of(counts: np.ndarray, place: float) -> int:
    """The state of the agent at `place`, when all are lined up by state."""
    state = 0
    passed = 0
    for k in range(len(counts) - 1):
        passed += counts[k]
        state += passed <= place  # counted, since a branch would be mispredicted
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
    """Advance `counts` and `stream`, for a rule of the form base + (weights · fractions) slope."""
    agents = counts.sum()
    position = stream[0]
    agent_weights = weights / agents
    influence = (agent_weights * counts).sum()  # weights · fractions
    for _ in range(updates):
        position, place = uniform(position)
        position, level = uniform(position)
        old = _state_of(counts, place * agents)
        new = 0
        cumulative = 0.0
        for k in range(len(counts) - 1):
            cumulative += base[old, k] + influence * slope[old, k]
            new += cumulative <= level
        counts[old] -= 1
        counts[new] += 1
        influence += agent_weights[new] - agent_weights[old]
    stream[0] = position


def general(
    counts: np.ndarray, updates: int, stream: np.ndarray, rule: Callable[[Tensor], Tensor]
) -> None:
    """For any rule, which cannot be compiled but can be called on a batch.

    The rule is evaluated along a guess at the next stretch of the path, and the updates are run on
    those matrices. They are exact for as long as the guess was right, and make a better guess.
    """
    agents = int(counts.sum())
    stretch = _stretch_length(agents, len(counts))
    guess = counts[None].copy()
    while updates:
        guess = _with_length(guess, min(stretch, updates))
        changed = np.append(True, (guess[1:] != guess[:-1]).any(1))
        matrices = to_numpy(rule(torch.from_numpy(guess[changed] / agents)))
        matrix_numbers = changed.cumsum() - 1
        exact, path = _follow(guess, matrices, matrix_numbers, stream)
        guess = path[exact:]
        updates -= exact
    counts[:] = guess[0]


def _stretch_length(agents: int, states: int) -> int:
    wanted = max(agents // _AGENTS_PER_UPDATE, _SHORTEST_STRETCH)
    affordable = _MOST_ENTRIES // states**2
    return max(1, min(wanted, _LONGEST_STRETCH, affordable))


def _with_length(guess: np.ndarray, length: int) -> np.ndarray:
    """Cut short, or extended by repeating the last row."""
    missing = max(0, length - len(guess))
    return np.vstack([guess[:length], guess[-1:].repeat(missing, 0)])


@compiled
def _follow(
    guess: np.ndarray, matrices: np.ndarray, matrix_numbers: np.ndarray, stream: np.ndarray
) -> tuple[int, np.ndarray]:
    """How many updates were exact, and the whole path. `stream` advances past the exact ones."""
    path = np.empty((len(guess) + 1, guess.shape[1]), np.int64)
    agents = guess[0].sum()
    position = stream[0]
    counts = guess[0].copy()
    exact = len(guess)
    for t in range(len(guess)):
        for k in range(len(counts)):
            path[t, k] = counts[k]
            if counts[k] != guess[t, k]:
                exact = min(exact, t)
        position, place = uniform(position)
        position, level = uniform(position)
        old = _state_of(counts, place * agents)
        new = 0
        cumulative = 0.0
        for k in range(len(counts) - 1):
            cumulative += matrices[matrix_numbers[t], old, k]
            new += cumulative <= level
        counts[old] -= 1
        counts[new] += 1
    for k in range(len(counts)):
        path[-1, k] = counts[k]
    stream[0] = skip(stream[0], 2 * exact)  # an update draws twice
    return exact, path
