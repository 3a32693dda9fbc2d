"""Exact answers for a finite Markov chain with costs. The chain may be true or empirical."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from torchsa.numerics.compiling import compiled
from torchsa.numerics.linear import LinearSystem


class LongRun(NamedTuple):
    """The long-run behaviour of a chain, with one column for each kind of cost."""

    gain: np.ndarray
    """The average cost from each state."""
    values: np.ndarray
    """Relative values: the solution of the Poisson equation."""
    occupancy: np.ndarray
    """The share of time in each state."""
    passing: np.ndarray
    """Expected visits to transient states. Zero if they all lead to the same recurrent class."""


def under_policy(rows: sp.csr_array, table: np.ndarray) -> sp.csr_array:
    """The chain that a policy makes of ``rows[state * actions + action, next state]``."""
    states, actions = table.shape
    parts = _mix(rows.indptr, rows.indices, rows.data, table.ravel(), actions)
    return sp.csr_array(parts, shape=(states, states))


@compiled
def _mix(
    offsets: np.ndarray, columns: np.ndarray, data: np.ndarray, weights: np.ndarray, actions: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    states = len(weights) // actions
    most = min(len(data), states * states)
    new_data, new_columns = np.zeros(most), np.empty(most, np.int32)
    new_offsets, place = np.zeros(states + 1, np.int32), np.full(states, -1)
    used = 0
    for state in range(states):
        for pair in range(state * actions, (state + 1) * actions):
            for k in range(offsets[pair], offsets[pair + 1]):
                column, mass = columns[k], weights[pair] * data[k]
                if mass > 0:
                    if place[column] < new_offsets[state]:
                        place[column], new_columns[used] = used, column
                        used += 1
                    new_data[place[column]] += mass
        new_offsets[state + 1] = used
    return new_data[:used], new_columns[:used], new_offsets


def classes(chain: sp.csr_array, ends: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each state's communicating class, and whether that class is never left.

    `ends` marks the states at which an episode may end, which counts as leaving.
    """
    count, label = csgraph.connected_components(chain, connection="strong")
    closed = np.ones(count, bool)
    source = np.repeat(label, np.diff(chain.indptr))
    closed[source[source != label[chain.indices]]] = False
    if ends is not None:
        closed[label[ends]] = False
    return label, closed[label]


def resolvent(chain: sp.csr_array, survival: np.ndarray | float) -> LinearSystem:
    """The system I - diag(survival) P, whose inverse sums a chain's costs until it is stopped."""
    size = chain.shape[0]
    scale = np.repeat(np.broadcast_to(survival, size), np.diff(chain.indptr))
    data = np.insert(-scale * chain.data, chain.indptr[:-1], 1.0)
    columns = np.insert(chain.indices, chain.indptr[:-1], np.arange(size))
    offsets = chain.indptr + np.arange(size + 1, dtype=chain.indptr.dtype)
    matrix = sp.csr_array((data, columns, offsets), shape=chain.shape)
    matrix.sum_duplicates()
    return LinearSystem(matrix)


def long_run(chain: sp.csr_array, costs: np.ndarray, initial: np.ndarray) -> LongRun:
    """Solve any finite chain: periodic, with transient states, or with several recurrent classes.

    Adding a column of ones for each recurrent class makes I - P invertible, and the solution's
    entry in that column is the class's gain.
    """
    size = chain.shape[0]
    label, recurrent = classes(chain)
    members = np.flatnonzero(recurrent)
    _, firsts, group = np.unique(label[members], return_index=True, return_inverse=True)
    anchors = members[firsts]
    if len(anchors) == 1:
        members, group, recurrent = np.arange(size), np.zeros(size, int), np.ones(size, bool)
    ones = sp.csr_array((np.ones(len(members)), (members, anchors[group])), shape=chain.shape)
    system = LinearSystem(sp.eye_array(size, format="csr") - chain + ones)

    values = system.solve(costs)
    gain = np.zeros_like(costs)
    gain[members] = values[anchors[group]]
    absorbed, passing = np.zeros(size), np.zeros(size)
    absorbed[anchors] = 1.0
    if len(anchors) > 1:
        gain = system.solve(gain)
        values = system.solve(costs - gain * ~recurrent[:, None])
        visits = system.solve(initial, transposed=True)
        absorbed[anchors] = np.bincount(group, visits[members])
        passing = visits * ~recurrent
    return LongRun(gain, values, system.solve(absorbed, transposed=True).clip(min=0), passing)
