"""Q-learning: plain, relative, and primal-dual for monotone policies."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa.core.checks import check_finite, check_shape, choice, number, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.estimators.base import check_numbered
from torchsa.models.policies.q_factors import QFactors
from torchsa.numerics.compiling import compiled

_DIRECTIONS = {"increasing": -1.0, "decreasing": 1.0}
"""The sign of Q's mixed difference in state and action: submodular, or supermodular."""
_SERIES_FROM = 1000
"""From so many visits on, a series gives the step size to about 1e-7, far faster than a power."""
_PAIRS_PER_CONSTRAINT = 4
"""A multiplier moves each of them, so its own step is divided by as much."""


class _Transitions(NamedTuple):
    """A path, with one entry a step."""

    states: np.ndarray
    actions: np.ndarray
    costs: np.ndarray
    next_states: np.ndarray
    stopped: np.ndarray


class _Memory(NamedTuple):
    """What the compiled loop updates in place, beside the Q-factors."""

    visits: np.ndarray
    step_sizes: np.ndarray
    """Each pair's latest."""
    multipliers: np.ndarray


class _Settings(NamedTuple):
    step_size: float
    exponent: float
    direction: float
    """One of `_DIRECTIONS`, or 0 for no monotone constraint."""
    discount: float
    relative: bool
    """Whether to subtract the mean Q-factor, for the average cost."""


class QLearning:
    """Q(x, u) ← Q(x, u) + ε [c + ρ min Q(x', ·) - Q(x, u)], for each step of a path in turn.

    The path may come from any policy. Sampling it with `q` itself gives the paper's two time
    scales: the policy changes only between batches. Without a discount ρ is 1 and the mean of all
    the Q-factors is subtracted, which then tends to the best average cost.

    The method is that of Watkins and Dayan (1992), and its relative form that of Abounadi,
    Bertsekas and Borkar (2001). The monotone form is from Krishnamurthy (2015), "Primal-Dual
    Q-learning for Submodular MDPs".

    Args:
        step_size: ε is this over (visits to the pair)^`exponent`. The paper's exponent is 1, which
            is very slow at a discount near 1.
        monotone: ``"increasing"`` or ``"decreasing"``, if Q(x, u + 1) - Q(x, u) is known to fall or
            to rise with x, so that the best action does the opposite. Multipliers then hold the
            Q-factors to that.

    >>> from torchsa.models import FiniteMDP
    >>> q = QFactors(1, 1)
    >>> path = FiniteMDP([[[1]]], [[1]], discount=0.9).sampler(q, seed=0).sample(100_000)
    >>> _ = QLearning(q).update(path)
    >>> round(q.values.item(), 6)
    10.0
    """

    def __init__(
        self,
        q: QFactors,
        *,
        step_size: float = 1.0,
        exponent: float = 0.6,
        monotone: str | None = None,
    ) -> None:
        if not isinstance(q, QFactors):
            raise InputError(f"QLearning needs QFactors, not {type(q).__name__}")
        self.q = q
        self.exponent = number(exponent, "exponent", 0, 1)
        self.step_size = number(step_size, "step_size", 0, 1, above=True)
        states, actions = q.values.shape
        if monotone is None:
            self._direction = 0.0
            constraints = (0, 0)
        else:
            self._direction = _DIRECTIONS[choice(monotone, "monotone", _DIRECTIONS)]
            constraints = (states - 1, actions - 1)
        self.visits = torch.zeros(states, actions, dtype=torch.float64)
        self.multipliers = self.visits.new_zeros(constraints)
        self._steps = torch.zeros_like(self.visits)

    def update(self, path: Path) -> float:
        """Learn from a path. Returns the root mean square of the bracket above."""
        self._check(path)
        if path.masks is not None:
            self.q.mask[path.observations] = path.masks.to(self.q.mask)
        values = to_numpy(self.q.values)
        mask = to_numpy(self.q.mask)
        table = np.where(mask, values, np.inf)
        memory = _Memory(self.visits.numpy(), self._steps.numpy(), self.multipliers.numpy())
        settings = _Settings(
            step_size=self.step_size,
            exponent=self.exponent,
            direction=self._direction,
            discount=1.0 if path.discount is None else path.discount,
            relative=path.discount is None,
        )
        squared_errors = _update(table, memory, _transitions(path), settings)
        self.q.values.copy_(torch.from_numpy(np.where(mask, table, values)))
        return (squared_errors / path.costs.numel()) ** 0.5

    def count_as_seen(self, visits: torch.Tensor) -> None:
        """Take steps as if each pair had had so many visits, to keep what `q` already knows."""
        self.visits.copy_(visits)
        self._steps.copy_(self.step_size * visits.clamp(min=1) ** -self.exponent)

    def _check(self, path: Path) -> None:
        if not path.markov:
            raise InputError("Q-learning needs a Markov state, and these observations are not one")
        states, actions = self.visits.shape
        check_shape(self.q.values, "the Q-factors", states=states, actions=actions)
        check_shape(self.q.mask, "their mask", states=states, actions=actions)
        check_numbered(path, states, actions)
        if path.masks is not None and path.masks.shape[2] != actions:
            raise InputError(f"the path's masks must have an entry for each of {actions} actions")
        if not path.costs.sum().isfinite():  # one sum is cheaper than a test of every cost
            check_finite(path.costs, "the path's costs")
        if path.discount is None and path.terminated is not None and path.terminated.any():
            raise InputError("this path's episodes end, so it needs a discount (1 for the total)")

    def state_dict(self) -> dict[str, Any]:
        parts = {"visits": self.visits, "steps": self._steps, "multipliers": self.multipliers}
        return {name: part.clone() for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.visits.copy_(state["visits"])
        self._steps.copy_(state["steps"])
        self.multipliers.copy_(state["multipliers"])


def _transitions(path: Path) -> _Transitions:
    return _Transitions(
        states=path.observations.long().flatten().numpy(),
        actions=path.actions.long().flatten().numpy(),
        costs=to_numpy(path.costs).ravel(),
        next_states=path.next_observations.long().flatten().numpy(),
        stopped=path.stopped.flatten().numpy(),
    )


@compiled
def _update(q: np.ndarray, memory: _Memory, path: _Transitions, settings: _Settings) -> float:
    """Update `q` in place, and return the sum of the squared temporal differences.

    Masked pairs hold infinity. Each state's least Q-factor, and the sum of them all, are kept at
    hand. Unsigned indices spare numba's test for negative ones.
    """
    visits, step_sizes, multipliers = memory
    states, actions, costs, next_states, stopped = path
    first_step, exponent, direction, discount, relative = settings
    least, total, pairs = _summarise(q)
    weight_in_mean = 1 / pairs if relative else 0.0
    squared_errors = 0.0
    for t in range(len(costs)):
        x = np.uint64(states[t])
        u = np.uint64(actions[t])
        old = q[x, u]
        if old == np.inf:
            continue
        count = visits[x, u] + 1
        visits[x, u] = count
        step = _step_size(count, step_sizes[x, u], first_step, exponent)
        step_sizes[x, u] = step

        cost_to_go = discount * (1 - stopped[t]) * least[np.uint64(next_states[t])]
        error = costs[t] + cost_to_go - old
        if relative:
            error -= weight_in_mean * total
        squared_errors += error * error
        if direction:
            error += _primal_dual(q, visits, multipliers, states[t], actions[t], step, direction)
        q[x, u] = old + step * error

        total += step * error
        lowest = np.inf
        for action in range(q.shape[1]):
            lowest = min(lowest, q[x, action])
        least[x] = lowest
    return squared_errors


@compiled
def _summarise(q: np.ndarray) -> tuple[np.ndarray, float, int]:
    """Over the allowed pairs: each state's least Q-factor, the sum of all, and their number."""
    least = np.full(len(q), np.inf)
    total = 0.0
    pairs = 0
    for (state, _), value in np.ndenumerate(q):
        if value < np.inf:
            least[state] = min(least[state], value)
            total += value
            pairs += 1
    return least, total, pairs


@compiled
def _step_size(visits: float, previous: float, first: float, exponent: float) -> float:
    """``first / visits**exponent``, given the `previous` step size of the same pair."""
    if visits < _SERIES_FROM:
        return first * visits**-exponent
    h = 1 / visits
    ratio = 1 - exponent * h * (1 + (1 - exponent) / 2 * h)  # (1 - h)^exponent, to second order
    return previous * ratio


@compiled
def _primal_dual(
    q: np.ndarray,
    visits: np.ndarray,
    multipliers: np.ndarray,
    x: int,
    u: int,
    step: float,
    direction: float,
) -> float:
    """Return the term λM of the primal step for Q(x, u), and take the dual step.

    Constraint (i, a) asks that its slack, direction · [Q(i + 1, a + 1) - Q(i + 1, a) - Q(i, a + 1)
    + Q(i, a)], is not negative. M is the slack's derivative in Q(x, u), and the dual step is
    λ ← max(0, λ - ε slack / 4).

    A constraint acts at the pace of the least visited of its four pairs, so that a pair which is
    hardly known yields to its neighbours, and one never tried holds none of them back.
    """
    term = 0.0
    for i in range(max(x - 1, 0), min(x + 1, len(multipliers))):
        for a in range(max(u - 1, 0), min(u + 1, multipliers.shape[1])):
            fewest = min(visits[i, a], visits[i, a + 1], visits[i + 1, a], visits[i + 1, a + 1])
            slack = direction * (q[i + 1, a + 1] - q[i + 1, a] - q[i, a + 1] + q[i, a])
            if fewest == 0 or not np.isfinite(slack):
                continue
            on_diagonal = x - i == u - a
            derivative = direction if on_diagonal else -direction
            pace = fewest / visits[x, u]
            term += derivative * pace * multipliers[i, a]
            if pace == 1:  # (x, u) is the least visited
                dual_step = step * slack / _PAIRS_PER_CONSTRAINT
                multipliers[i, a] = max(0.0, multipliers[i, a] - dual_step)
    return term
