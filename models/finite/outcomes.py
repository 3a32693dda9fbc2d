"""The sparse form in which a finite model is stored, and the reading of arrays into it."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from torch import Tensor

from torchsa.core.checks import (
    MAX_TABLE_ENTRIES,
    SUM_TOLERANCE,
    as_floats,
    check_indices,
    check_rows,
    check_size,
    to_numpy,
)
from torchsa.core.errors import InputError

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
    """True where the outcome ends the episode."""

    def expected(self, values: np.ndarray) -> np.ndarray:
        """The mean of one value an outcome, for each pair."""
        pairs = len(self.offsets) - 1
        pair = np.repeat(np.arange(pairs), np.diff(self.offsets))
        return np.bincount(pair, self.probability * values, pairs)


class _Coordinates(NamedTuple):
    """An array in coordinate (COO) form."""

    shape: tuple[int, ...]
    indices: np.ndarray
    """``[axes, entries]``."""
    values: np.ndarray

    def dense(self) -> np.ndarray:
        array = np.zeros(self.shape)
        array[tuple(self.indices)] = self.values
        return array

    def at(self, entries: Entries) -> np.ndarray:
        """The value at each of `entries`, which have this array's shape."""
        stored = np.ravel_multi_index(tuple(self.indices), self.shape)
        wanted = np.ravel_multi_index((entries.action, entries.state, entries.target), self.shape)
        order = stored.argsort()
        places = stored[order].searchsorted(wanted)
        found = np.append(stored[order], -1)[places] == wanted
        return np.where(found, np.append(self.values[order], 0.0)[places], 0.0)


def check_pairs(states: int, actions: int) -> None:
    what = f"a model with {states:,} states and {actions:,} actions"
    check_size(states * actions, what, "Write it as a simulator.", MAX_TABLE_ENTRIES)


def read_entries(transitions: Any) -> Entries:
    """From one array or tensor, dense or sparse, or from a list with one matrix an action."""
    if isinstance(transitions, Entries):
        return transitions
    array = read_array(transitions, "transitions")
    _check_layout(array.shape)
    action, state, target = array.indices
    return Entries(array.shape, action, state, target, array.values)


def read_array(given: Any, name: str) -> _Coordinates:
    if _is_list(given) and is_sparse(given):
        return _stack([_nonzero(matrix, name) for matrix in given])
    return _nonzero(given, name)


def is_sparse(given: Any) -> bool:
    """Whether it is a sparse array, or a list that holds one."""
    if _is_list(given):
        return any(not _is_list(part) and is_sparse(part) for part in given)
    if isinstance(given, Tensor):
        return "sparse" in str(given.layout)
    return sp.issparse(given)


def _is_list(given: Any) -> bool:
    """pymdptoolbox keeps its matrices in an array of objects."""
    if isinstance(given, np.ndarray):
        return given.dtype == object and given.ndim == 1
    return isinstance(given, list | tuple)


def _nonzero(array: Any, name: str) -> _Coordinates:
    if sp.issparse(array):
        entries = sp.coo_array(array, copy=True)
        entries.sum_duplicates()
        values = to_numpy(as_floats(entries.data, name))
        return _Coordinates(entries.shape, np.array(entries.coords, np.int64), values)

    tensor = as_floats(array, name).detach()
    shape = tuple(tensor.shape)
    if is_sparse(tensor):
        tensor = tensor.to_sparse_coo()
        for indices, size in zip(tensor._indices(), shape, strict=False):  # noqa: SLF001
            check_indices(indices, f"the indices of {name}", size)  # torch does not
        tensor = tensor.coalesce()
        return _Coordinates(shape, to_numpy(tensor.indices()), to_numpy(tensor.values()))

    check_size(tensor.numel(), f"dense {name}", "Pass one sparse matrix for each action.")
    dense = np.atleast_1d(to_numpy(tensor))
    indices = np.nonzero(dense)
    return _Coordinates(shape, np.array(indices), dense[indices])


def _stack(matrices: list[_Coordinates]) -> _Coordinates:
    """Join the actions' matrices along a new first axis."""
    shapes = {matrix.shape for matrix in matrices}
    if len(shapes) > 1:
        raise InputError(f"the actions' matrices differ in shape: {sorted(shapes)}")
    sizes = [len(matrix.values) for matrix in matrices]
    action = np.repeat(np.arange(len(matrices)), sizes)
    indices = np.concatenate([matrix.indices for matrix in matrices], 1)
    values = np.concatenate([matrix.values for matrix in matrices])
    return _Coordinates((len(matrices), *matrices[0].shape), np.vstack([action, indices]), values)


def _check_layout(shape: tuple[int, ...]) -> None:
    message = f"{_LAYOUT}, but have shape {list(shape)}"
    if len(shape) != 3:
        raise InputError(message)
    actions, states, targets = shape
    if states == targets and 0 not in shape:
        return
    if actions == targets and targets > 0:
        message += "; for [state, action, next state], pass transitions.swapaxes(0, 1)"
    raise InputError(message)


def build_outcomes(
    entries: Entries, cost: np.ndarray, stops: np.ndarray, mask: np.ndarray
) -> Outcomes:
    """Check the rows that `mask` allows, drop the others, and remove rounding from the sums.

    A state with no action is terminal. It gets one outcome, for action 0: to stop at no cost.
    """
    states, actions = mask.shape
    pair = entries.state.astype(np.int64) * actions + entries.action
    kept = np.flatnonzero(mask.ravel()[pair] & (entries.probability != 0))
    by_pair_then_target = np.argsort(pair[kept] * states + entries.target[kept], kind="stable")
    kept = kept[by_pair_then_target]

    pair = pair[kept]
    target = entries.target[kept]
    probability = entries.probability[kept]
    sums = _checked_row_sums(pair, target, probability, mask)
    idle = np.flatnonzero(~mask.any(1))
    places = np.searchsorted(pair, idle * actions)
    row_lengths = np.bincount(np.append(pair, idle * actions), minlength=mask.size)
    offsets = np.concatenate([[0], row_lengths.cumsum()])
    return Outcomes(
        offsets=offsets.astype(np.int32),
        target=np.insert(target.astype(np.int32), places, idle),
        probability=np.insert(probability / sums[pair], places, 1),
        cost=np.insert(cost[kept], places, 0),
        stops=np.insert(stops[kept], places, True),
    )


def _checked_row_sums(
    pair: np.ndarray, target: np.ndarray, probability: np.ndarray, mask: np.ndarray
) -> np.ndarray:
    """Each pair's total probability, or 1 if it is masked. Refuses what is no distribution."""
    sums = np.where(mask.ravel(), np.bincount(pair, probability, mask.size), 1.0)
    negative = probability < 0
    lowest = np.zeros(mask.size)
    np.minimum.at(lowest, pair[negative], probability[negative])

    actions = mask.shape[1]
    column_sums = np.bincount(target * actions + pair % actions, probability, mask.size)
    looks_transposed = np.allclose(column_sums, 1, atol=SUM_TOLERANCE) and not lowest.any()

    def label(where: list[int]) -> str:
        state, action = where
        row = f"the row of transitions for action {action} in state {state}"
        if looks_transposed:
            return f"{row} (its columns sum to 1, but {_LAYOUT})"
        return row

    check_rows(sums.reshape(mask.shape), lowest.reshape(mask.shape), label)
    return sums
