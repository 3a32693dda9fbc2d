"""The sparse form in which a finite model is stored, and the reading of arrays into it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from torchsa.core.checks import SUM_TOLERANCE, as_floats, check_rows, check_size, to_numpy
from torchsa.core.errors import InputError

MAX_PAIRS = 50_000_000
_LAYOUT = "transitions must be laid out as [action, state, next state]"


class Entries(NamedTuple):
    """The non-zero entries of ``transitions[action, state, target]``, in any order."""

    shape: tuple[int, ...]
    action: np.ndarray
    state: np.ndarray
    target: np.ndarray
    probability: np.ndarray


class PerEntry(NamedTuple):
    """Costs or end flags that a reader gives for each of its `Entries`."""

    values: np.ndarray


class Outcomes(NamedTuple):
    """What can follow each pair: entries ``offsets[pair]`` to ``offsets[pair + 1]`` of the rest.

    A pair is numbered state * actions + action. A target may repeat, with another cost.
    """

    offsets: np.ndarray
    target: np.ndarray
    probability: np.ndarray
    cost: np.ndarray
    stops: np.ndarray

    def expected(self, values: np.ndarray) -> np.ndarray:
        """The mean of one value an outcome, for each pair."""
        pairs = len(self.offsets) - 1
        pair = np.repeat(np.arange(pairs), np.diff(self.offsets))
        return np.bincount(pair, self.probability * values, pairs)


def check_pairs(states: int, actions: int) -> None:
    what = f"a model with {states:,} states and {actions:,} actions"
    check_size(states * actions, what, "Write it as a simulator.", MAX_PAIRS)


def read_entries(transitions: Any) -> Entries:
    """From one array or tensor, dense or sparse, or from a list with one matrix an action."""
    if isinstance(transitions, Entries):
        return transitions
    if isinstance(transitions, list | tuple) and any(map(_is_sparse, transitions)):
        parts = [_nonzero(matrix) for matrix in transitions]
        if len(shapes := {shape for shape, _, _ in parts}) > 1:
            raise InputError(f"the actions' matrices differ in shape: {sorted(shapes)}")
        shape = (len(parts), *parts[0][0])
        action = np.repeat(np.arange(len(parts)), [len(data) for _, _, data in parts])
        index = [action, *np.concatenate([where for _, where, _ in parts], 1)]
        data = np.concatenate([data for _, _, data in parts])
    else:
        shape, where, data = _nonzero(transitions)
        index = list(where)
    if len(shape) != 3 or shape[1] != shape[2] or 0 in shape:
        swapped = len(shape) == 3 and shape[0] == shape[2] != 0
        fix = (
            "; for [state, action, next state], pass transitions.swapaxes(0, 1)" if swapped else ""
        )
        raise InputError(f"{_LAYOUT}, but have shape {list(shape)}{fix}")
    return Entries(shape, index[0], index[1], index[2], data)


def _is_sparse(matrix: Any) -> bool:
    return sp.issparse(matrix) or (isinstance(matrix, Tensor) and "sparse" in str(matrix.layout))


def _nonzero(array: Any) -> tuple[tuple[int, ...], np.ndarray, np.ndarray]:
    """The shape, the indices (one row an axis) and the values."""
    if sp.issparse(array):
        entries = sp.coo_array(array, copy=True)
        entries.sum_duplicates()
        data = to_numpy(as_floats(entries.data, "transitions"))
        return entries.shape, np.array(entries.coords, np.int64), data
    tensor = as_floats(array, "transitions").detach()
    if _is_sparse(tensor):
        tensor = tensor.to_sparse_coo().coalesce()
        return tuple(tensor.shape), to_numpy(tensor.indices()), to_numpy(tensor.values())
    check_size(tensor.numel(), "dense transitions", "Pass one sparse matrix for each action.")
    dense = np.atleast_1d(to_numpy(tensor))
    where = np.nonzero(dense)
    return tuple(tensor.shape), np.array(where), dense[where]


def build_outcomes(
    entries: Entries, cost: np.ndarray, stops: np.ndarray, mask: np.ndarray
) -> Outcomes:
    """Check the rows that `mask` allows, drop the others, and remove rounding from the sums."""
    states, actions = mask.shape
    pair = entries.state.astype(np.int64) * actions + entries.action
    kept = np.flatnonzero(mask.ravel()[pair] & (entries.probability != 0))
    kept = kept[np.argsort(pair[kept] * states + entries.target[kept], kind="stable")]
    pair, probability = pair[kept], entries.probability[kept]

    sums = np.where(mask.ravel(), np.bincount(pair, probability, mask.size), 1.0)
    lowest = np.zeros(mask.size)
    np.minimum.at(lowest, pair[probability < 0], probability[probability < 0])
    columns = np.bincount(entries.target[kept] * actions + pair % actions, probability, mask.size)
    transposed = np.allclose(columns, 1, atol=SUM_TOLERANCE) and not lowest.any()
    note = f" (its columns sum to 1, but {_LAYOUT})" if transposed else ""
    check_rows(
        sums.reshape(mask.shape),
        lowest.reshape(mask.shape),
        lambda where: f"the row of transitions for action {where[1]} in state {where[0]}{note}",
    )
    offsets = np.concatenate([[0], np.bincount(pair, minlength=mask.size).cumsum()])
    return Outcomes(
        offsets.astype(np.int32),
        entries.target[kept].astype(np.int32),
        probability / sums[pair],
        cost[kept],
        stops[kept],
    )
