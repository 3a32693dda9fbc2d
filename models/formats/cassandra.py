"""Reading a model in Cassandra's ``.pomdp`` and ``.mdp`` format."""

import warnings
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from torchsa.core.checks import check_rows
from torchsa.io.storage import File
from torchsa.io.text import errors_in, lines_of
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries, PerEntry
from torchsa.models.formats.cassandra_syntax import Parsed
from torchsa.models.formats.wildcards import check_entries
from torchsa.models.problem import EPISODIC_DISCOUNT
from torchsa.models.simulators.pomdp import POMDP, check_observation_table

_LARGEST_TERM = 1e100
"""Entries are clipped to this before they are summed, so that a wild one cannot overflow."""


def read_cassandra(file: File, *, discount: float | None = None) -> FiniteMDP | POMDP:
    """A `POMDP` if the file declares observations, and otherwise a `FiniteMDP`.

    `discount` overrides the file's own. Errors name the line.
    """
    with errors_in(file), open(file, "rb") as stream:
        return _model(Parsed(lines_of(stream)), discount)


def _model(parsed: Parsed, discount: float | None) -> FiniteMDP | POMDP:
    _check_start(parsed)
    discount = parsed.discount if discount is None else discount
    options: dict[str, Any] = {"discount": discount, "initial": parsed.start}
    costs_or_rewards = f"{parsed.values}s"
    is_hidden = "o" in parsed.tables

    index, probability = _distributions(parsed, "t")
    action, state, target = index
    transitions = Entries(parsed.tables["t"].shape, action, state, target, probability)
    if is_hidden:
        observations = _observation_table(parsed)
        values = _mean_over_observations(parsed, index, observations)
    else:
        values = parsed.tables["r"].at(index)
    options[costs_or_rewards] = PerEntry(values)
    if discount == 1:
        options |= _undiscounted(transitions, values, can_end=not is_hidden)
    if is_hidden:
        return POMDP(transitions, observations, **options)
    return FiniteMDP(transitions, **options)


def _undiscounted(transitions: Entries, values: np.ndarray, can_end: bool) -> dict[str, Any]:
    """The options for a discount of 1. An episode ends where nothing can ever be paid again."""
    states = transitions.shape[1]
    paying = np.unique(transitions.state[values != 0])
    links = (np.ones(len(values)), (transitions.target, transitions.state))
    backwards = sp.csr_matrix(links, shape=(states, states))  # SciPy 1.14 needs its 32-bit indices
    free = np.ones(states, bool)
    if len(paying):
        free = np.isinf(csgraph.dijkstra(backwards, indices=paying, min_only=True))
    if can_end and free[transitions.target].any():
        return {"terminal": free}
    cause = "no state is free for good" if can_end else "a belief never shows that an episode ended"
    warnings.warn(
        f"a discount of 1 gives no total here, since {cause}, so {EPISODIC_DISCOUNT} is used; "
        "for another, pass --discount (discount=)",
        stacklevel=4,
    )
    return {"discount": EPISODIC_DISCOUNT}


def _check_start(parsed: Parsed) -> None:
    if parsed.start is not None:
        label = f"line {parsed.lines['start']}: the start"
        check_rows(np.array(parsed.start.sum()), np.array(parsed.start.min()), lambda _: label)


def _observation_table(parsed: Parsed) -> np.ndarray:
    """``[action, state reached, observation]``, dense."""
    shape = parsed.tables["o"].shape
    check_observation_table(*shape)
    index, probability = _distributions(parsed, "o")
    observations = np.zeros(shape)
    observations[tuple(index)] = probability
    return observations


def _distributions(parsed: Parsed, key: str) -> tuple[np.ndarray, np.ndarray]:
    """The indices and values of the non-zero entries of table "t" or "o", with its rows checked."""
    table = parsed.tables[key]
    index, values = table.nonzero()
    row = tuple(index[:2])
    sums = np.zeros(table.shape[:2])
    lowest = np.zeros(table.shape[:2])
    np.add.at(sums, row, values.clip(-_LARGEST_TERM, _LARGEST_TERM))
    np.minimum.at(lowest, row, values)
    check_rows(sums, lowest, lambda where: _row_label(parsed, key, *where))
    return index, values


def _row_label(parsed: Parsed, key: str, action: int, state: int) -> str:
    """How an error names a row: in the file's own words, with the last line that touched it."""
    action_name = parsed.name_of("actions", action)
    state_name = parsed.name_of("states", state)
    row = f"the row {key.upper()}: {action_name} : {state_name}"
    line = parsed.tables[key].last_line(action, state)
    if line is None:
        return f"line {parsed.lines['states']}: no statement gives {row}, so it"
    return f"line {line}: {row}"


def _mean_over_observations(
    parsed: Parsed, index: np.ndarray, observations: np.ndarray
) -> np.ndarray:
    """Σ_y O(u, j, y) R(u, i, j, y), for each transition (u, i, j) that is a column of `index`."""
    table = parsed.tables["r"]
    action, _, target = index
    if not table.names_last_axis():
        any_observation = np.zeros_like(action)
        return table.at(np.vstack([index, any_observation]))

    _, num_states, num_observations = observations.shape
    rows = sp.csr_array(observations.reshape(-1, num_observations))
    row_of_transition = action * num_states + target
    size = int(np.diff(rows.indptr)[row_of_transition].sum())
    check_entries(size, "rewards that depend on the observation")
    possible = rows[row_of_transition].tocoo()
    transition = possible.row
    probability = possible.data
    values = table.at(np.vstack([index[:, transition], possible.col]))
    return np.bincount(transition, probability * values) / np.bincount(transition, probability)
