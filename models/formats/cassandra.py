"""Reading a model in Cassandra's ``.pomdp`` and ``.mdp`` format."""

import itertools
from typing import Any

import numpy as np
import scipy.sparse as sp

from torchsa.core.checks import check_rows, check_size
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.io.text import line_blocks
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries, PerEntry
from torchsa.models.formats.cassandra_syntax import Parsed
from torchsa.models.formats.wildcards import MAX_NONZERO
from torchsa.models.simulators.pomdp import POMDP, check_observation_table


def read_cassandra(file: File, *, discount: float | None = None) -> FiniteMDP | POMDP:
    """A `POMDP` if the file declares observations, and otherwise a `FiniteMDP`.

    `discount` overrides the file's own. Errors name the line.
    """
    try:
        with open(file, "rb") as stream:
            return _model(Parsed(itertools.chain.from_iterable(line_blocks(stream))), discount)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _model(parsed: Parsed, discount: float | None) -> FiniteMDP | POMDP:
    if discount is None and parsed.discount == 1:
        raise InputError(
            f"line {parsed.lines['discount']}: a discount of 1 gives no finite total; lower it, "
            "pass --discount, or remove it for the long-run average"
        )
    if (start := parsed.start) is not None:
        label = f"line {parsed.lines['start']}: the start"
        check_rows(np.array(start.sum()), np.array(start.min()), lambda _: label)
    index, probability = _distributions(parsed, "t")
    entries = Entries(parsed.tables["t"].shape, index[0], index[1], index[2], probability)
    options: dict[str, Any] = {
        "discount": parsed.discount if discount is None else discount,
        "initial": start,
    }
    name = f"{parsed.values}s"
    if "o" not in parsed.tables:
        options[name] = PerEntry(parsed.tables["r"].at(index))
        return FiniteMDP(entries, **options)
    check_observation_table(*parsed.tables["o"].shape)
    where, chances = _distributions(parsed, "o")
    observations = np.zeros(parsed.tables["o"].shape)
    observations[tuple(where)] = chances
    return POMDP(entries, observations, **options, **{name: _values(parsed, index, observations)})


def _distributions(parsed: Parsed, key: str) -> tuple[np.ndarray, np.ndarray]:
    table = parsed.tables[key]
    index, values = table.nonzero()
    sums, lowest = np.zeros((2, *table.shape[:2]))
    np.add.at(sums, tuple(index[:2]), values.clip(-1e100, 1e100))
    np.minimum.at(lowest, tuple(index[:2]), values)

    def label(where: list[int]) -> str:
        action, state = (
            [*parsed.names[kind]][k] if parsed.names[kind] else k
            for kind, k in zip(("actions", "states"), where, strict=True)
        )
        row = f"the row {key.upper()}: {action} : {state}"
        if line := table.last_line(*where):
            return f"line {line}: {row}"
        return f"line {parsed.lines['states']}: no statement gives {row}, so it"

    check_rows(sums, lowest, label)
    return index, values


def _values(parsed: Parsed, index: np.ndarray, observations: np.ndarray) -> PerEntry:
    """Each transition's mean over what may be observed."""
    table = parsed.tables["r"]
    if not table.names_axis(3):
        return PerEntry(table.at(np.vstack([index, 0 * index[0]])))
    rows = sp.csr_array(observations.reshape(-1, observations.shape[2]))
    which = index[0] * observations.shape[1] + index[2]
    size = int(np.diff(rows.indptr)[which].sum())
    check_size(size, "rewards that depend on the observation", "Use a sparser model.", MAX_NONZERO)
    seen = rows[which].tocoo()
    values = table.at(np.vstack([index[:, seen.row], seen.col]))
    return PerEntry(np.bincount(seen.row, seen.data * values) / np.bincount(seen.row, seen.data))
