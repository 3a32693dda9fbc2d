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
    value: np.ndarray
    """``[kinds]``."""
    q: np.ndarray
    """``[kinds, states, actions]``: the cost of an action followed by the policy."""
    gain: np.ndarray
    """The same for the average cost that is reached. It differs only between recurrent classes."""
    derivative: np.ndarray
    """Of `value` in the policy's probabilities."""


def evaluate(mdp: "FiniteMDP", table: np.ndarray, costs: np.ndarray | None = None) -> Evaluation:
    """Evaluate the model's own costs, or `costs` as ``[kinds, states, actions]``."""
    costs = mdp.all_costs if costs is None else costs
    chain = under_policy(mdp.moves, table)
    by_state = (costs * table).sum(2).T
    initial = mdp.initial.numpy()

    def ahead(values: np.ndarray) -> np.ndarray:
        return (mdp.moves @ values).T.reshape(costs.shape)

    if mdp.discount is None:
        run = long_run(chain, by_state, initial)
        q, gain = costs + ahead(run.values), ahead(run.gain)
        derivative = run.occupancy[:, None] * q + run.passing[:, None] * gain
        return Evaluation(initial @ run.gain, q, gain, derivative)

    survival = _until_the_end(mdp, chain, table, by_state) if mdp.discount == 1 else mdp.discount
    system = resolvent(chain, survival)
    values = system.solve(by_state)
    q = costs + mdp.discount * ahead(values)
    occupancy = system.solve(initial, transposed=True)
    return Evaluation(initial @ values, q, np.zeros_like(q), occupancy[:, None] * q)


def _until_the_end(
    mdp: "FiniteMDP", chain: sp.csr_array, table: np.ndarray, costs: np.ndarray
) -> np.ndarray:
    """Stop the sum in loops that never end. That is exact if they are free, or out of reach."""
    _, trapped = classes(chain, (mdp.stops * table).any(1))
    paying = trapped & costs.any(1)
    if paying.any():
        starts = np.flatnonzero(mdp.initial.numpy())
        paying &= np.isfinite(csgraph.dijkstra(chain, indices=starts, min_only=True))
    if paying.any():
        raise InputError(
            f"an episode can stay round state {paying.argmax()} for ever, so its total cost is "
            "not finite; use a discount below 1"
        )
    return 1.0 - trapped


def stationary(mdp: "FiniteMDP", table: np.ndarray) -> np.ndarray:
    """Episodes start again through one extra state, which keeps the chain sparse."""
    initial = mdp.initial.numpy()
    ending = sp.csr_array((mdp.stops * table).sum(1, keepdims=True))
    blocks = [[under_policy(mdp.moves, table), ending], [sp.csr_array(initial[None]), None]]
    chain = sp.block_array(blocks, format="csr")
    share = long_run(chain, np.zeros((len(initial) + 1, 1)), np.append(initial, 0)).occupancy
    return share[:-1] / share[:-1].sum()
