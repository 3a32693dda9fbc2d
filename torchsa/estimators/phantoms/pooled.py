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

from torchsa.core.checks import check_size, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.estimators.base import Estimate
from torchsa.numerics.chains import classes, resolvent, under_policy
from torchsa.numerics.compiling import lean
from torchsa.numerics.linear import Matrix
from torchsa.numerics.rounding import SOLVER_ROUNDING

_LEAST_OCCUPANCY = 1e-6
"""Times a state's share of the path. It is well above the solver's error, yet adds little bias."""
_LEAST_VISITS = 1e-100
"""A fading memory forgets a pair at this count, well before its reciprocal could overflow."""
_DENSE_STATES = 32
_DENSE_ENTRIES = 2**14
"""Up to both, the moves are counted in an array."""


class Counts(NamedTuple):
    """All that a path says about a finite MDP. A pair is numbered state * actions + action."""

    moves: Matrix
    """``[pairs, states]``, without the moves that ended an episode.

    With durations and a discount, each counts what the discount leaves after it.
    """
    visits: np.ndarray
    """``[pairs]``."""
    stops: np.ndarray
    """``[pairs]``: the visits that ended an episode."""
    costs: np.ndarray
    """``[kinds, pairs]``: totals. For an average with durations, those are one more row."""
    starts: np.ndarray
    """``[states]``: where episodes began."""

    @classmethod
    def of(cls, path: Path, actions: int) -> "Counts":
        """Count a path whose states are numbered, in a problem with so many actions."""
        assert path.num_states is not None
        states = path.num_states
        pairs = states * actions
        observations = to_numpy(path.observations.long())
        pair = observations.ravel() * actions + to_numpy(path.actions.long()).ravel()
        target = to_numpy(path.next_observations.long()).ravel()
        stopped = to_numpy(path.stopped).ravel()
        cost = to_numpy(path.all_costs.flatten(1))
        if path.durations is not None and path.discount is None:
            cost = np.vstack([cost, to_numpy(path.durations).ravel()])

        dense = states <= _DENSE_STATES and pairs * states <= _DENSE_ENTRIES
        visits = np.zeros(pairs)
        stops = np.zeros(pairs)
        costs = np.zeros((len(cost), pairs))
        moves = np.zeros((pairs if dense else 0, states))
        _count(pair, target, stopped, cost, visits, stops, costs, moves)
        if path.durations is not None and path.discount is not None:
            survival = path.discount ** to_numpy(path.durations).ravel()
            moves = sp.csr_array((survival * ~stopped, (pair, target)), shape=(pairs, states))
        elif not dense:
            moves = _sparse_moves(pair, target, stopped, (visits - stops).astype(np.int64), states)
        if path.ages is None:
            first_states = observations[:, 1:][to_numpy(path.ends)[:, :-1]]
        else:
            first_states = observations[to_numpy(path.ages) == 0]
        starts = np.bincount(first_states, minlength=states).astype(np.float64)
        return cls(moves, visits, stops, costs, starts)

    def plus(self, earlier: "Counts", weight: float) -> "Counts":
        """These counts, and `weight` times the earlier ones."""
        if earlier.moves.shape != self.moves.shape or earlier.costs.shape != self.costs.shape:
            raise InputError("this estimator remembers another problem; make a new one")
        return Counts(*(new + weight * old for new, old in zip(self, earlier, strict=True)))

    def state(self) -> dict[str, Any]:
        """The counts as dense tensors, which a checkpoint can hold."""
        arrays = self._asdict()
        moves = sp.csr_array(arrays.pop("moves"))
        arrays |= {"data": moves.data, "indices": moves.indices, "offsets": moves.indptr}
        return {name: torch.from_numpy(array) for name, array in arrays.items()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Counts":
        arrays = {name: tensor.numpy() for name, tensor in state.items()}
        parts = (arrays.pop("data"), arrays.pop("indices"), arrays.pop("offsets"))
        pairs = len(arrays["visits"])
        states = len(arrays["starts"])
        try:
            moves = sp.csr_array(parts, shape=(pairs, states))
            moves.check_format(full_check=True)
        except ValueError as error:
            raise InputError(f"the estimator's saved counts are damaged ({error})") from None
        return cls(moves, **arrays)


@lean
def _count(
    pair: np.ndarray,
    target: np.ndarray,
    stopped: np.ndarray,
    cost: np.ndarray,
    visits: np.ndarray,
    stops: np.ndarray,
    costs: np.ndarray,
    moves: np.ndarray,
) -> None:
    """From one entry a step, add to the last four, which are those of `Counts`, or empty."""
    for t in range(len(pair)):
        visits[pair[t]] += 1
        stops[pair[t]] += stopped[t]
        for kind in range(len(cost)):
            costs[kind, pair[t]] += cost[kind, t]
        if len(moves) and not stopped[t]:
            moves[pair[t], target[t]] += 1


def _sparse_moves(
    pair: np.ndarray, target: np.ndarray, stopped: np.ndarray, row_totals: np.ndarray, states: int
) -> sp.csr_array:
    """The `moves` of `Counts`, whose rows sum to `row_totals`, in linear time."""
    pairs = len(row_totals)
    row_stop = np.cumsum(row_totals)
    targets = np.empty(row_stop[-1], np.int32)
    counts = np.zeros(min(len(targets), pairs * states))
    offsets = np.zeros(pairs + 1, np.int32)
    scratch = row_stop.copy(), np.full(states, -1)
    used = _sort_moves(pair, target, stopped, row_stop, counts, targets, offsets, *scratch)
    parts = counts[:used].copy(), targets[:used].copy(), offsets
    return sp.csr_array(parts, shape=(pairs, states))


@lean
def _sort_moves(
    pair: np.ndarray,
    target: np.ndarray,
    stopped: np.ndarray,
    row_stop: np.ndarray,
    counts: np.ndarray,
    targets: np.ndarray,
    offsets: np.ndarray,
    row_start: np.ndarray,
    latest_entry: np.ndarray,
) -> int:
    """Fill the CSR matrix of `counts`, `targets` and `offsets`, and count its entries."""
    # Sort the targets by pair, by a counting sort that fills each row from its end.
    for t in range(len(pair)):
        if not stopped[t]:
            row_start[pair[t]] -= 1
            targets[row_start[pair[t]]] = target[t]

    # Merge equal targets within each row, in place.
    used = 0
    for row in range(len(row_stop)):
        for k in range(row_start[row], row_stop[row]):
            column = targets[k]
            if latest_entry[column] < offsets[row]:  # it is new to this row
                latest_entry[column] = used
                targets[used] = column
                used += 1
            counts[latest_entry[column]] += 1
        offsets[row + 1] = used
    return used


class _EmpiricalMDP(NamedTuple):
    """The maximum likelihood model, and the policy on it. Tables are ``[states, actions]``."""

    visits: np.ndarray
    tried: np.ndarray
    per_visit: np.ndarray
    """1 / visits, which turns a total into a mean. 0 for a pair that was not tried."""
    mean_costs: np.ndarray
    """``[kinds, states, actions]``."""
    policy: np.ndarray
    """Conditioned on the actions that were tried. A row is 0 if it takes none of them."""


class _EmpiricalChain(NamedTuple):
    """The Markov chain that the policy makes of an `_EmpiricalMDP`."""

    transitions: Matrix
    costs: np.ndarray
    """``[states, kinds]``."""
    time: np.ndarray
    """Steps spent in each state; 0 where the state's future is unknown."""
    ends: np.ndarray
    """True for the states at which an episode may end."""

    def survival(self) -> tuple[np.ndarray, np.ndarray]:
        """Each state's class, and the chance to go on that keeps a closed class's sums finite."""
        label, closed = classes(self.transitions, self.ends)
        time_in_class = np.bincount(label, self.time)[label]
        return label, 1 - closed / (1 + time_in_class)

    def floored(self, occupancy: np.ndarray) -> np.ndarray:
        """Keep the weight of a state that the policy now avoids above the solver's error."""
        least = _LEAST_OCCUPANCY * occupancy.sum() * self.time / self.time.sum()
        return np.maximum(occupancy, least) * (self.time > 0)


class _Solved(NamedTuple):
    value: np.ndarray
    """``[kinds]``: the policy's cost."""
    state_values: np.ndarray
    """``[states, kinds]``. For the average cost these are relative values."""
    occupancy: np.ndarray


def pool(table: Tensor, path: Path, counts: Counts) -> Estimate:
    """Evaluate the exact gradient's formula on the empirical chain.

    The weight of θ(x, u), which is ``table[x, u]``, is d(x) [Q(x, u) - Σ_a θ(x, a) Q(x, a)], where
    d is the occupancy of the states. This is the policy gradient theorem of Sutton, McAllester,
    Singh and Mansour (2000); the phantoms that it averages are those of Krishnamurthy (2015).
    """
    policy = to_numpy(table)
    model = _empirical_mdp(counts, policy)
    chain = _empirical_chain(counts, model)
    if not chain.time.any():
        raise InputError("this policy takes none of the path's actions; pass the one that did")
    # Moves that have durations already hold the discount.
    discount = path.objective.survival if path.durations is None else 1.0
    horizon = path.time_limit or _seen_limit(path)
    if horizon:
        value, weights = _finite_horizon(counts, model, chain, path, discount, horizon)
    else:
        if path.discount is None:
            value, state_values, occupancy = _average(chain)
        else:
            value, state_values, occupancy = _discounted(chain, path, counts, discount)
        weights = _advantage(counts, model, state_values, discount) * occupancy[:, None]
    if path.durations is not None and path.discount is None:  # the quotient rule, for cost / time
        time = value[-1]
        value = value[:-1] / time
        weights = (weights[:-1] - value[:, None, None] * weights[-1]) / time
    if path.ages is not None and path.time_limit is None:
        value = to_numpy(path.mean_costs())  # episodes may end by a clock that no state shows
    started, unmet = _count_phantoms(path, policy > 0, model.tried)
    return Estimate(torch.from_numpy(value), torch.from_numpy(weights), started, unmet)


def _seen_limit(path: Path) -> int | None:
    """The length of the longest episode that was truncated, unless the discount leaves nothing."""
    if path.ages is None or path.truncated is None or not path.truncated.any():
        return None
    length = int(path.ages[path.truncated.bool()].max()) + 1
    return length if length < path.objective.effective_horizon else None


def _empirical_mdp(counts: Counts, policy: np.ndarray) -> _EmpiricalMDP:
    visits = counts.visits.reshape(policy.shape)
    tried = visits > _LEAST_VISITS
    per_visit = tried / np.where(tried, visits, 1)
    mean_costs = counts.costs.reshape(-1, *policy.shape) * per_visit
    mass = (policy * tried).sum(1, keepdims=True)
    conditioned = policy * tried / np.where(mass > 0, mass, 1)
    return _EmpiricalMDP(visits, tried, per_visit, mean_costs, conditioned)


def _empirical_chain(counts: Counts, model: _EmpiricalMDP) -> _EmpiricalChain:
    policy = model.policy
    return _EmpiricalChain(
        transitions=under_policy(counts.moves, policy * model.per_visit),
        costs=(model.mean_costs * policy).sum(2).T,
        time=model.visits.sum(1) * policy.any(1),
        ends=(counts.stops.reshape(policy.shape) * policy).any(1),
    )


def _average(chain: _EmpiricalChain) -> _Solved:
    """Solve π = π P for the occupancy, and the Poisson equation h = c - π·c + P h."""
    label, survival = chain.survival()
    system = resolvent(chain.transitions, survival)
    share = chain.time / chain.time.sum()
    occupancy = np.maximum(system.solve(share, transposed=True), share)
    # Each communicating class weighs as much as its share of the path.
    class_share = np.bincount(label, share)
    class_occupancy = np.bincount(label, occupancy)
    class_scale = class_share / np.where(class_occupancy > 0, class_occupancy, 1)
    occupancy *= class_scale[label]

    gain = occupancy @ chain.costs
    known = (share > 0)[:, None]
    relative_values = system.solve((chain.costs - gain) * known)
    return _Solved(gain, relative_values, chain.floored(occupancy))


def _initial(counts: Counts, path: Path) -> np.ndarray:
    starts = counts.starts
    if not starts.any():  # no episode began, so each chain's first step stands for a start
        starts = np.bincount(to_numpy(path.observations[:, 0]), minlength=len(starts))
    return starts / starts.sum()


def _finite_horizon(
    counts: Counts,
    model: _EmpiricalMDP,
    chain: _EmpiricalChain,
    path: Path,
    discount: float,
    horizon: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The cost and the weights, from d_(t+1) = ρ d_t P forwards and V_t = c + ρ P V_(t+1) back."""
    check_size(horizon * len(chain.time), "the episode's states", "Use coupled phantoms.")
    occupancies = [_initial(counts, path)]
    for _ in range(horizon - 1):
        occupancies.append(discount * occupancies[-1] @ chain.transitions)
    values = np.zeros_like(chain.costs)
    weights = np.zeros_like(model.mean_costs)
    for occupancy in reversed(occupancies):
        weights += _advantage(counts, model, values, discount) * chain.floored(occupancy)[:, None]
        values = chain.costs + discount * (chain.transitions @ values)
    return occupancies[0] @ values, weights


def _discounted(chain: _EmpiricalChain, path: Path, counts: Counts, discount: float) -> _Solved:
    """Solve V = c + ρ P V, and d = initial + ρ d P for the occupancy."""
    survival: np.ndarray | float = discount
    if path.discount == 1:
        _, survival = chain.survival()
    system = resolvent(chain.transitions, survival)
    initial = _initial(counts, path)
    unknown = (chain.time == 0)[:, None]
    values = system.solve(np.where(unknown, to_numpy(path.mean_costs()), chain.costs))
    occupancy = system.solve(initial, transposed=True)
    return _Solved(initial @ values, values, chain.floored(occupancy))


def _advantage(
    counts: Counts, model: _EmpiricalMDP, state_values: np.ndarray, discount: float
) -> np.ndarray:
    """``[kinds, states, actions]``: Q = c + ρ P V, less its mean under the policy."""
    total_next = (counts.moves @ state_values).T.reshape(model.mean_costs.shape)
    mean_next = total_next * model.per_visit
    q = model.mean_costs + discount * mean_next
    baseline = (q * model.policy).sum(2, keepdims=True)
    advantage = (q - baseline) * model.tried
    # Rounding must not tell equal actions apart: a normalised step would follow it.
    size = np.maximum(np.abs(q), (np.abs(q) * model.policy).sum(2, keepdims=True))
    significant = np.abs(advantage) > SOLVER_ROUNDING * size
    advantage *= significant
    return advantage


def _count_phantoms(path: Path, possible: np.ndarray, tried: np.ndarray) -> tuple[int, int]:
    """The phantoms started, one for each other action at each step, and those left unmet."""
    time = np.bincount(to_numpy(path.observations).ravel(), minlength=len(possible))
    other_actions = possible.sum(1) - 1
    untried_actions = (possible & ~tried).sum(1)
    return int(time @ other_actions), int(time @ untried_actions)
