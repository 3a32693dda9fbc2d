"""The exact cost of a policy on a finite model, and its derivative."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from torchsa.core.errors import InputError
from torchsa.numerics.chains import classes, long_run, resolvent, under_policy

if TYPE_CHECKING:
    from torchsa.models.finite.mdp import FiniteMDP


class Evaluation(NamedTuple):
    """A policy's exact costs. The kinds of cost are the objective, then each constraint."""

    value: np.ndarray
    """``[kinds]``."""
    q: np.ndarray
    """``[kinds, states, actions]``: the cost of an action followed by the policy."""
    gain: np.ndarray
    """The same for the average cost that is reached. It differs only between recurrent classes."""
    derivative: np.ndarray
    """Of `value` in the policy's probabilities."""


def evaluate(mdp: "FiniteMDP", table: np.ndarray, costs: np.ndarray | None = None) -> Evaluation:
    """Evaluate the model's own costs, or `costs` as ``[kinds, states, actions]``.

    The derivative in θ(x, u), which is ``table[x, u]``, is d(x) Q(x, u), where d is the occupancy
    of the states: the policy gradient theorem of Sutton, McAllester, Singh and Mansour (2000).
    """
    if costs is None:
        costs = mdp.all_costs
    chain = under_policy(mdp.moves, table)
    state_costs = (costs * table).sum(2).T
    if mdp.discount is None:
        return _average(mdp, chain, costs, state_costs)
    survival = _survival(mdp, chain, table, state_costs) if mdp.discount == 1 else mdp.discount
    return _discounted(mdp, chain, costs, state_costs, survival)


def _average(
    mdp: "FiniteMDP", chain: sp.csr_array, costs: np.ndarray, state_costs: np.ndarray
) -> Evaluation:
    """Q = c + P h, where the gain g and the relative values h solve g + h = c_θ + P_θ h.

    An action in a transient state matters only by the gain of the class to which it leads.
    """
    initial = mdp.initial.numpy()
    solved = long_run(chain, state_costs, initial)
    q = costs + _expected_next(mdp, solved.values)
    gain = _expected_next(mdp, solved.gain)
    derivative = solved.occupancy[:, None] * q + solved.passing[:, None] * gain
    return Evaluation(initial @ solved.gain, q, gain, derivative)


def _discounted(
    mdp: "FiniteMDP",
    chain: sp.csr_array,
    costs: np.ndarray,
    state_costs: np.ndarray,
    survival: np.ndarray | float,
) -> Evaluation:
    """Q = c + ρ P V, where V = (I - diag(survival) P_θ)⁻¹ c_θ."""
    assert mdp.discount is not None
    initial = mdp.initial.numpy()
    system = resolvent(chain, survival)
    values = system.solve(state_costs)
    q = costs + mdp.discount * _expected_next(mdp, values)
    occupancy = system.solve(initial, transposed=True)
    return Evaluation(initial @ values, q, np.zeros_like(q), occupancy[:, None] * q)


def _expected_next(mdp: "FiniteMDP", values: np.ndarray) -> np.ndarray:
    """The mean of ``values[next state, kind]`` after each pair, as ``[kinds, states, actions]``."""
    return (mdp.moves @ values).T.reshape(-1, mdp.num_states, mdp.num_actions)


def _survival(
    mdp: "FiniteMDP", chain: sp.csr_array, table: np.ndarray, state_costs: np.ndarray
) -> np.ndarray:
    """1 for each state, but 0 in loops that never end, where an episode's total must be stopped.

    That is exact if those loops are free, or out of reach.
    """
    may_end = (mdp.stops * table).any(1)
    _, trapped = classes(chain, may_end)
    paying = trapped & state_costs.any(1)
    if paying.any():
        starts = np.flatnonzero(mdp.initial.numpy())
        reachable = np.isfinite(csgraph.dijkstra(chain, indices=starts, min_only=True))
        paying &= reachable
    if paying.any():
        raise InputError(
            f"an episode can stay round state {paying.argmax()} for ever, so its total cost is "
            "not finite; use a discount below 1"
        )
    return 1.0 - trapped


def stationary(mdp: "FiniteMDP", table: np.ndarray) -> np.ndarray:
    """The long-run share of time in each state: π = π P_θ.

    Episodes start again through one extra state, which keeps the chain sparse.
    """
    initial = mdp.initial.numpy()
    going_on = under_policy(mdp.moves, table)
    ending = sp.csr_array((mdp.stops * table).sum(1, keepdims=True))
    restarting = sp.csr_array(initial[None])
    chain = sp.block_array([[going_on, ending], [restarting, None]], format="csr")
    no_costs = np.zeros((len(initial) + 1, 1))
    occupancy = long_run(chain, no_costs, np.append(initial, 0)).occupancy
    real_states = occupancy[:-1]
    return real_states / real_states.sum()
