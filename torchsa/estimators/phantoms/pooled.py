"""Pooled phantoms: every possible cut and paste at once.

Averaging over all the ways to continue a phantom with pieces of the path is the same as solving
the empirical chain: counted transitions and mean costs, under the policy's known probabilities.
This is the maximum likelihood estimate, and its bias is O(1/steps). Where the path is silent:

- An action never tried in a state counts as no better and no worse than the policy there.
- A state reached but never left has the path's average value.
- Without a discount, phantoms that cannot leave a set of states are followed for as many steps,
  on average, as the path spent in it. Each set then weighs as much as its share of the path.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchsa.core.checks import to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.estimators.base import Estimate
from torchsa.numerics.chains import classes, resolvent, under_policy
from torchsa.numerics.compiling import compiled

_ROUNDING = 1e-10
_LEAST_OCCUPANCY = 1e-6


class Counts(NamedTuple):
    """All that a path says about a finite MDP. A pair is numbered state * actions + action."""

    moves: sp.csr_array
    """``[pairs, states]``, without the moves that ended an episode."""
    visits: np.ndarray
    stops: np.ndarray
    costs: np.ndarray
    """``[kinds, pairs]``: totals."""
    starts: np.ndarray
    """``[states]``: where episodes began."""

    @classmethod
    def of(cls, path: Path, actions: int) -> "Counts":
        assert path.num_states is not None
        states, pairs = path.num_states, path.num_states * actions
        observations = to_numpy(path.observations.long())
        moves, visits, stops, costs = _count(
            observations.ravel() * actions + to_numpy(path.actions.long()).ravel(),
            to_numpy(path.next_observations.long()).ravel(),
            to_numpy(path.stopped).ravel(),
            to_numpy(path.all_costs.flatten(1)),
            pairs,
            states,
        )
        begun = observations[:, 1:][to_numpy(path.ends)[:, :-1]]
        starts = np.bincount(begun, minlength=states).astype(np.float64)
        return cls(sp.csr_array(moves, shape=(pairs, states)), visits, stops, costs, starts)

    def plus(self, earlier: "Counts", weight: float) -> "Counts":
        if (earlier.moves.shape, earlier.costs.shape) != (self.moves.shape, self.costs.shape):
            raise InputError("this estimator remembers another problem; make a new one")
        return Counts(*(new + weight * old for new, old in zip(self, earlier, strict=True)))

    def state(self) -> dict[str, Any]:
        arrays = self._asdict()
        moves = arrays.pop("moves")
        arrays |= {"data": moves.data, "indices": moves.indices, "offsets": moves.indptr}
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Counts":
        arrays = {name: tensor.numpy() for name, tensor in state.items()}
        parts = arrays.pop("data"), arrays.pop("indices"), arrays.pop("offsets")
        shape = len(arrays["visits"]), len(arrays["starts"])
        return cls(sp.csr_array(parts, shape=shape), **arrays)


@compiled
def _count(
    pair: np.ndarray,
    target: np.ndarray,
    stopped: np.ndarray,
    cost: np.ndarray,
    pairs: int,
    states: int,
) -> tuple[tuple[np.ndarray, np.ndarray, np.ndarray], np.ndarray, np.ndarray, np.ndarray]:
    """A counting sort by pair, then a merge of equal targets: linear in steps and pairs."""
    visits, stops, costs = np.zeros(pairs), np.zeros(pairs), np.zeros((len(cost), pairs))
    for t in range(len(pair)):
        visits[pair[t]] += 1
        stops[pair[t]] += stopped[t]
        for kind in range(len(cost)):
            costs[kind, pair[t]] += cost[kind, t]
    stop_at = np.cumsum((visits - stops).astype(np.int64))
    cursor, targets = stop_at.copy(), np.empty(stop_at[-1], np.int32)
    for t in range(len(pair)):
        if not stopped[t]:
            cursor[pair[t]] -= 1
            targets[cursor[pair[t]]] = target[t]
    data, offsets = np.zeros(min(len(targets), pairs * states)), np.zeros(pairs + 1, np.int32)
    place, used = np.full(states, -1), 0
    for row in range(pairs):
        for k in range(cursor[row], stop_at[row]):
            column = targets[k]
            if place[column] < offsets[row]:
                place[column], targets[used] = used, column
                used += 1
            data[place[column]] += 1
        offsets[row + 1] = used
    return (data[:used].copy(), targets[:used].copy(), offsets), visits, stops, costs


def pool(table: Tensor, path: Path, counts: Counts) -> Estimate:
    """Evaluate the exact gradient's formula on the empirical chain."""
    policy = to_numpy(table)
    visits = counts.visits.reshape(policy.shape)
    tried = visits > 1e-100  # a fading memory forgets a pair before its counts underflow
    per_visit = tried / np.where(tried, visits, 1)
    mass = (policy * tried).sum(1, keepdims=True)
    known = policy * tried / np.where(mass > 0, mass, 1)
    mean_costs = counts.costs.reshape(-1, *policy.shape) * per_visit
    empirical = _Empirical(
        chain=under_policy(counts.moves, known * per_visit),
        costs=(mean_costs * known).sum(2).T,
        time=visits.sum(1) * (mass[:, 0] > 0),
        ends=(counts.stops.reshape(policy.shape) * known).any(1),
    )
    if not empirical.time.any():
        raise InputError("this policy takes none of the path's actions; pass the one that did")
    if path.discount is None:
        value, values, occupancy = _average(empirical)
    else:
        value, values, occupancy = _discounted(empirical, path, counts.starts)

    ahead = (counts.moves @ values).T.reshape(mean_costs.shape) * per_visit
    q = mean_costs + (1.0 if path.discount is None else path.discount) * ahead
    advantage = (q - (q * known).sum(2, keepdims=True)) * tried
    # Rounding must not tell equal actions apart: a normalised step would follow it.
    advantage *= np.abs(advantage) > _ROUNDING * np.abs(q).max(2, keepdims=True)
    weights = torch.from_numpy(advantage * occupancy[:, None])
    time = np.bincount(to_numpy(path.observations).ravel(), minlength=len(policy))
    started = int(time @ ((policy > 0).sum(1) - 1))
    unmet = int(time @ ((policy > 0) & ~tried).sum(1))
    return Estimate(torch.from_numpy(value), weights, started, unmet)


class _Empirical(NamedTuple):
    chain: sp.csr_array
    costs: np.ndarray
    time: np.ndarray
    """Steps spent in each state; 0 where the state's future is unknown."""
    ends: np.ndarray

    def survival(self) -> tuple[np.ndarray, np.ndarray]:
        """Each state's class, and the chance to go on that keeps a closed class's sums finite."""
        label, closed = classes(self.chain, self.ends)
        return label, 1 - closed / (1 + np.bincount(label, self.time)[label])

    def floored(self, occupancy: np.ndarray) -> np.ndarray:
        """Keep the weight of a state that the policy now avoids above the solver's error."""
        least = _LEAST_OCCUPANCY * occupancy.sum() * self.time / self.time.sum()
        return np.maximum(occupancy, least) * (self.time > 0)


def _average(empirical: _Empirical) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    label, survival = empirical.survival()
    system = resolvent(empirical.chain, survival)
    share = empirical.time / empirical.time.sum()
    occupancy = np.maximum(system.solve(share, transposed=True), share)
    solved = np.bincount(label, occupancy)
    occupancy *= (np.bincount(label, share) / np.where(solved > 0, solved, 1))[label]
    gain = occupancy @ empirical.costs
    values = system.solve((empirical.costs - gain) * (share > 0)[:, None])
    return gain, values, empirical.floored(occupancy)


def _discounted(
    empirical: _Empirical, path: Path, starts: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    assert path.discount is not None
    system = resolvent(
        empirical.chain, empirical.survival()[1] if path.discount == 1 else path.discount
    )
    if not starts.any():  # no episode ended, so each chain's first step stands for a start
        starts = np.bincount(to_numpy(path.observations[:, 0]), minlength=len(starts))
    initial = starts / starts.sum()
    unknown = (empirical.time == 0)[:, None]
    values = system.solve(np.where(unknown, to_numpy(path.mean_costs()), empirical.costs))
    return initial @ values, values, empirical.floored(system.solve(initial, transposed=True))
