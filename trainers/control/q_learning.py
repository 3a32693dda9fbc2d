"""Q-learning: plain, relative, and primal-dual for monotone policies."""

from typing import Any

import numpy as np
import torch

from torchsa.core.checks import check_finite, choice, number, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.estimators.base import check_numbered
from torchsa.models.policies.q_factors import QFactors
from torchsa.numerics.compiling import compiled

_DIRECTIONS = {"increasing": -1.0, "decreasing": 1.0}


class QLearning:
    """Q(x, u) ← Q(x, u) + ε [c + ρ min Q(x', ·) - Q(x, u)], for each step of a path in turn.

    The path may come from any policy. Sampling it with `q` itself gives the paper's two time
    scales: the policy changes only between batches. Without a discount ρ is 1 and the mean of all
    the Q-factors is subtracted, which then tends to the best average cost.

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
        self.q, self.exponent = q, number(exponent, "exponent", 0, 1)
        self.step_size = number(step_size, "step_size", 0, 1, above=True)
        self._direction = (
            0.0 if monotone is None else _DIRECTIONS[choice(monotone, "monotone", _DIRECTIONS)]
        )
        states, actions = q.values.shape
        self.visits = torch.zeros(states, actions, dtype=torch.float64)
        self.multipliers = self.visits.new_zeros((states - 1, actions - 1) if monotone else (0, 0))
        self._steps = torch.zeros_like(self.visits)

    def update(self, path: Path) -> float:
        """Learn from a path. Returns the root mean square of the bracket above."""
        if not path.markov:
            raise InputError("Q-learning needs a Markov state, and these observations are not one")
        check_numbered(path, *self.q.values.shape)
        if not path.costs.sum().isfinite():
            check_finite(path.costs, "the path's costs")
        if path.discount is None and path.terminated is not None and path.terminated.any():
            raise InputError("this path's episodes end, so it needs a discount (1 for the total)")
        if path.masks is not None:
            self.q.mask[path.observations] = path.masks.to(self.q.mask)
        values, mask = to_numpy(self.q.values), to_numpy(self.q.mask)
        table = np.where(mask, values, np.inf)
        x, u, after = (
            part.long().flatten().numpy()
            for part in (path.observations, path.actions, path.next_observations)
        )
        squares = _update(
            table,
            (self.visits.numpy(), self._steps.numpy(), self.multipliers.numpy()),
            (x, u, to_numpy(path.costs).ravel(), after, path.stopped.flatten().numpy()),
            -1.0 if path.discount is None else path.discount,
            (self.step_size, self.exponent, self._direction),
        )
        self.q.values.copy_(torch.from_numpy(np.where(mask, table, values)))
        return (squares / path.costs.numel()) ** 0.5

    def state_dict(self) -> dict[str, Any]:
        parts = {"visits": self.visits, "steps": self._steps, "multipliers": self.multipliers}
        return {name: part.clone() for name, part in parts.items()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.visits.copy_(state["visits"])
        self._steps.copy_(state["steps"])
        self.multipliers.copy_(state["multipliers"])


@compiled
def _update(
    q: np.ndarray,
    memory: tuple[np.ndarray, np.ndarray, np.ndarray],
    path: tuple[np.ndarray, ...],
    discount: float,
    settings: tuple[float, float, float],
) -> float:
    """Masked pairs hold infinity. Each state's least value is kept at hand."""
    (visits, steps, multipliers), (first_step, exponent, direction) = memory, settings
    states, actions, costs, targets, stopped = path
    least, total, pairs, squares = np.full(len(q), np.inf), 0.0, 0, 0.0
    for (state, _), value in np.ndenumerate(q):
        if value < np.inf:
            least[state], total, pairs = min(least[state], value), total + value, pairs + 1
    relative, discount = (1 / pairs, 1.0) if discount < 0 else (0.0, discount)
    for t in range(len(costs)):
        x, u = np.uint64(states[t]), np.uint64(actions[t])
        old = q[x, u]
        if old == np.inf:
            continue
        visits[x, u] = n = visits[x, u] + 1
        if n < 1000:
            step = first_step * n**-exponent
        else:  # the series of (1 - 1/n)^exponent: as exact as a power here, and far cheaper
            h = 1 / n
            step = steps[x, u] * (1 - exponent * h * (1 + (1 - exponent) / 2 * h))
        steps[x, u] = step
        error = costs[t] + discount * (1 - stopped[t]) * least[np.uint64(targets[t])] - old
        if relative:
            error -= relative * total
        squares += error * error
        if direction:
            error += _push(q, visits, multipliers, states[t], actions[t], step, direction)
        q[x, u] = old + step * error
        total += step * error
        lowest = np.inf
        for action in range(q.shape[1]):
            lowest = min(lowest, q[x, action])
        least[x] = lowest
    return squares


@compiled
def _push(
    q: np.ndarray,
    visits: np.ndarray,
    multipliers: np.ndarray,
    x: int,
    u: int,
    step: float,
    direction: float,
) -> float:
    """The term λM of the primal step, and the dual step, for the constraints that hold Q(x, u).

    A constraint joins four pairs. It acts at the pace of the least visited, so that a pair which
    is hardly known yields to its neighbours, and one never tried holds none of them back.
    """
    force = 0.0
    for i in range(max(x - 1, 0), min(x + 1, len(multipliers))):
        for a in range(max(u - 1, 0), min(u + 1, multipliers.shape[1])):
            fewest = min(visits[i, a], visits[i, a + 1], visits[i + 1, a], visits[i + 1, a + 1])
            slack = direction * (q[i + 1, a + 1] - q[i + 1, a] - q[i, a + 1] + q[i, a])
            if fewest and np.isfinite(slack):
                share = fewest / visits[x, u]
                force += (direction if x - i == u - a else -direction) * share * multipliers[i, a]
                if share == 1:
                    multipliers[i, a] = max(0.0, multipliers[i, a] - step * slack / 4)
    return force
