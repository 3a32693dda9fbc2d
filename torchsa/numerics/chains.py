"""Exact answers for a finite Markov chain with costs. The chain may be true or empirical."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from torchsa.numerics.compiling import lean
from torchsa.numerics.linear import LinearSystem, Matrix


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


def under_policy(rows: Matrix, table: np.ndarray) -> Matrix:
    """P(i, j) = Σ_u table[i, u] rows[i * actions + u, j]: the chain that a policy makes."""
    states, actions = table.shape
    if isinstance(rows, np.ndarray):
        return (table[:, None] @ rows.reshape(states, actions, states))[:, 0]
    capacity = min(rows.nnz, states * states)
    data = np.zeros(capacity)
    columns = np.empty(capacity, np.int32)
    offsets = np.zeros(states + 1, np.int32)
    given = rows.data, rows.indices, rows.indptr
    used = _mix(*given, table.ravel(), data, columns, offsets, np.full(states, -1))
    return sp.csr_array((data[:used], columns[:used], offsets), shape=(states, states))


@lean
def _mix(
    data: np.ndarray,
    columns: np.ndarray,
    offsets: np.ndarray,
    weights: np.ndarray,
    new_data: np.ndarray,
    new_columns: np.ndarray,
    new_offsets: np.ndarray,
    place: np.ndarray,
) -> int:
    """Fill a CSR matrix with each state's weighted sum of rows, and count its entries.

    `place` is that of each column's latest entry.
    """
    states = len(place)
    actions = len(weights) // states
    used = 0
    for state in range(states):
        for pair in range(state * actions, (state + 1) * actions):
            for k in range(offsets[pair], offsets[pair + 1]):
                column = columns[k]
                mass = weights[pair] * data[k]
                if mass > 0:
                    if place[column] < new_offsets[state]:  # not yet in this row
                        place[column] = used
                        new_columns[used] = column
                        used += 1
                    new_data[place[column]] += mass
        new_offsets[state + 1] = used
    return used


def classes(chain: Matrix, ends: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
    """Each state's communicating class, and whether that class is never left.

    `ends` marks the states at which an episode may end, which counts as leaving.
    """
    if isinstance(chain, np.ndarray):
        label = _dense_labels(chain)
        source, target = (label[states] for states in chain.nonzero())
    else:
        _, label = csgraph.connected_components(chain, connection="strong")
        source = np.repeat(label, np.diff(chain.indptr))
        target = label[chain.indices]
    closed = np.ones(len(label), bool)
    closed[source[source != target]] = False
    if ends is not None:
        closed[label[ends]] = False
    return label, closed[label]


def _dense_labels(chain: np.ndarray) -> np.ndarray:
    """For each state, the least that it reaches and is reached from. Squaring doubles the reach."""
    reaches = np.maximum(chain > 0, np.eye(len(chain)))
    for _ in range((len(chain) - 2).bit_length()):
        reaches = np.sign(reaches @ reaches)
    return (reaches * reaches.T).argmax(1)


def resolvent(chain: Matrix, survival: np.ndarray | float) -> LinearSystem:
    """The system I - diag(survival) P, whose inverse sums a chain's costs until it is stopped."""
    size = chain.shape[0]
    if isinstance(chain, np.ndarray):
        return LinearSystem(np.eye(size) - (survival * chain.T).T)
    scale = np.repeat(np.broadcast_to(survival, size), np.diff(chain.indptr))
    data = np.insert(-scale * chain.data, chain.indptr[:-1], 1.0)
    columns = np.insert(chain.indices, chain.indptr[:-1], np.arange(size))
    offsets = chain.indptr + np.arange(size + 1, dtype=chain.indptr.dtype)
    matrix = sp.csr_array((data, columns, offsets), shape=chain.shape)
    matrix.sum_duplicates()
    return LinearSystem(matrix)


def long_run(chain: sp.csr_array, costs: np.ndarray, initial: np.ndarray) -> LongRun:
    """Solve any finite chain: periodic, with transient states, or with several recurrent classes.

    The gain g and the relative values h solve g = Pg and g + h = c + Ph (Puterman, "Markov
    Decision Processes", 1994). Adding a column of ones for each recurrent class, at one of its
    states, the anchor, makes I - P invertible. The solution's entry there is the class's gain.
    """
    size = chain.shape[0]
    label, recurrent = classes(chain)
    members = np.flatnonzero(recurrent)
    _, firsts, group = np.unique(label[members], return_index=True, return_inverse=True)
    anchors = members[firsts]
    if len(anchors) == 1:  # every state has the same gain, so the transient ones join the class
        members = np.arange(size)
        group = np.zeros(size, int)
    ones = sp.csr_array((np.ones(len(members)), (members, anchors[group])), shape=chain.shape)
    system = LinearSystem(sp.eye_array(size, format="csr") - chain + ones)

    values = system.solve(costs)
    gain = np.zeros_like(costs)
    gain[members] = values[anchors[group]]
    absorbed = np.zeros(size)  # at each anchor, the chance of ending in its class
    if len(anchors) == 1:
        absorbed[anchors] = 1.0
        passing = np.zeros(size)
    else:
        gain = system.solve(gain)
        values = system.solve(np.where(recurrent[:, None], costs, costs - gain))
        visits = system.solve(initial, transposed=True)
        absorbed[anchors] = np.bincount(group, visits[members])
        passing = np.where(recurrent, 0.0, visits)
    occupancy = system.solve(absorbed, transposed=True).clip(min=0)
    return LongRun(gain, values, occupancy, passing)
