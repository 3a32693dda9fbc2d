"""One or several sequences of observations, laid end to end, and what each row is given."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import as_floats, as_tensor, check_finite, check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.models.hmm.inputs import (
    as_array,
    check_column,
    numbered,
    time_order,
    warn_of_lookalikes,
)


class Sequences:
    """Observations as the filter takes them, and the way back to the form in which they came.

    Args:
        event_shape: of one observation. If it is None, an array is one sequence, and a list of
            arrays or of lists is several.
        labels: the names of the symbols, for observations that are text.

    Attributes:
        rows: every observation that is modelled.
        starts: where each sequence that has any begins in `rows`, and then the end.
        seen: False at the gaps, or None without any.
        regressors: ``[rows, lags + covariates]``, or None.
        covariates: ``[rows, covariates]``, whether or not they are regressors; or None.
        device: of the input, and so of the results. All that is kept here is on the CPU.
        places: each row's position in the input, or None if that is its own.
        latest: for each sequence, its last `lags` observations, newest first.
        ids: what each sequence is called, if the input said.
        names: of the columns, if the input said.
        options: with which a command read them, for its run to store.
    """

    def __init__(
        self, y: Any, event_shape: tuple[int, ...] | None, labels: Sequence[str] | None = None
    ) -> None:
        self.form, parts = _separate(y, event_shape, labels)
        if not parts or not all(map(len, parts)):
            raise InputError("a sequence is empty; each needs at least one observation")
        if len({part.shape[1:] for part in parts}) > 1:
            raise InputError("the sequences' observations differ in shape")
        self.device = parts[0].device
        self.covariates: Tensor | None = None
        self.labels = labels
        self.names = [str(name) for name in getattr(y, "columns", [])]
        self.lengths = np.array(list(map(len, parts)))
        self.options: dict[str, Any] = {}
        self.lags = 0
        self.ids: list[Any] | None = None
        self.places: Tensor | None = None
        self.latest: Tensor | None = None
        rows = parts[0] if len(parts) == 1 else torch.cat(parts)
        self._keep(rows.cpu(), None, self.lengths)

    def _keep(self, rows: Tensor, regressors: Tensor | None, lengths: np.ndarray) -> None:
        self.rows = rows
        self.regressors = regressors
        self.starts = np.cumsum([0, *lengths[lengths > 0]])
        self.seen = _seen(rows)
        self.observed = rows if self.seen is None else rows[self.seen]
        self.given: tuple[Tensor, ...] = ()
        """What an emission gets beside `observed`: their regressors, or nothing."""
        if regressors is not None:
            self.given = (regressors if self.seen is None else regressors[self.seen],)

    def arranged(
        self,
        lags: int = 0,
        covariates: Any = None,
        ids: Any = None,
        times: Any = None,
        regress: bool = True,
    ) -> "Sequences":
        """Split by `ids`, sorted by `times`, and with each row's regressors.

        The first `lags` rows of a sequence give only lags. A row that lacks a regressor is a gap.
        The covariates are regressors only if `regress` says so.
        """
        if not integer(lags, "lags", least=0) and all(x is None for x in (covariates, ids, times)):
            return self
        data = copy.copy(self)
        places = torch.from_numpy(data._order(ids, times))  # noqa: SLF001
        rows = self.rows[places]
        columns = []
        if lags:
            check_size(lags * rows.numel(), "the lags", "Use fewer.")
            ends = torch.from_numpy(data.lengths.cumsum())
            lengths = torch.from_numpy(data.lengths)
            ages = torch.arange(len(rows)) - (ends - lengths).repeat_interleave(lengths)
            used = (ages >= lags).nonzero()[:, 0]
            past = rows.double().reshape(len(rows), -1)
            steps = torch.arange(1, lags + 1)
            data.latest = past[(ends[:, None] - steps).clamp(min=0)].flatten(1)
            data.latest[lengths < lags] = torch.nan
            columns.append(past[used[:, None] - steps].flatten(1))
            rows = rows[used]
            places = places[used]
        if covariates is not None:
            data.covariates = self._covariates(covariates)[places]
            columns += [data.covariates] if regress else []
        regressors = torch.cat(columns, 1) if columns else None
        if regressors is not None and regressors.isnan().any():
            rows = rows.double().index_fill(0, regressors.isnan().any(1).nonzero()[:, 0], torch.nan)
        data.lags = lags
        data.places = places
        data._keep(rows, regressors, data.lengths - lags)  # noqa: SLF001
        return data

    def _order(self, ids: Any, times: Any) -> np.ndarray:
        """The rows by sequence, and then by time. It sets the `lengths` and `ids` to match."""
        sequence = np.arange(len(self.lengths)).repeat(self.lengths)
        if ids is not None:
            if self.form != "one":
                raise InputError("ids split one table of rows; do not pass several sequences too")
            numbers: dict[Any, int] = {}
            sequence = numbered(self._column(ids, "ids").tolist(), numbers)
            self.ids = list(numbers)
            warn_of_lookalikes(numbers, "ids", "sequences")
            self.lengths = np.bincount(sequence)
        if times is None:
            return sequence.argsort(kind="stable")
        moments = self._column(times, "times")
        if any(isinstance(moment, str) for moment in moments[:1]):
            raise InputError("times holds text, which sorts by spelling; convert it to dates")
        return time_order(moments, sequence, "`times`")

    def _column(self, given: Any, name: str) -> np.ndarray:
        column = np.asarray(given) if self.form == "one" else np.concatenate(list(given))
        check_column(column, name, len(self.rows))
        return column

    def _covariates(self, given: Any) -> Tensor:
        """``[rows, covariates]``. Several sequences have a table each."""
        parts = [given] if self.form == "one" else list(given)
        tables = [as_floats(as_array(part, "covariates"), "covariates") for part in parts]
        tables = [table[:, None] if table.ndim == 1 else table for table in tables]
        shapes = [tuple(table.shape) for table in tables]
        if not shapes or shapes != [(length, *shapes[0][1:2]) for length in self.lengths]:
            raise InputError(
                "covariates must be [steps] or [steps, covariates] for each sequence, with a row "
                f"for each of its observations, not {', '.join(map(str, shapes[:3]))}"
            )
        table = torch.cat(tables).cpu().double()
        check_finite(table.where(~table.isnan(), 0), "covariates")
        return table

    def subset(self, chosen: Tensor) -> "Sequences":
        """Some rows, by their rising numbers, for a fit alone. Each jump begins a sequence."""
        begins = np.isin(chosen.numpy(), self.starts) | (np.diff(chosen.numpy(), prepend=-2) > 1)
        lengths = np.diff([*np.flatnonzero(begins), len(chosen)])
        part = copy.copy(self)
        regressors = None if self.regressors is None else self.regressors[chosen]
        part.covariates = None if self.covariates is None else self.covariates[chosen]
        part._keep(self.rows[chosen], regressors, lengths)  # noqa: SLF001
        return part

    @property
    def observed_starts(self) -> np.ndarray:
        """As `starts`, in `observed`."""
        if self.seen is None:
            return self.starts
        return np.unique(np.append(0, to_numpy(self.seen).cumsum())[self.starts])

    def one(self) -> Tensor:
        """The rows, which must be a single sequence."""
        if len(self.lengths) > 1:
            raise InputError("a stream takes one sequence at a time")
        return self.rows

    def split(self, result: Tensor) -> Any:
        """A result for each row, in the order and form of the input.

        The rows that only give lags get NaN, or -1 for a whole number.
        """
        if self.places is not None:
            blank = torch.nan if result.is_floating_point() else -1
            whole = result.new_full((int(self.lengths.sum()), *result.shape[1:]), blank)
            result = whole.index_put((self.places,), result)
        result = result.to(self.device)
        return result if self.form == "one" else self.each(result.split(self.lengths.tolist()))

    def each(self, results: Any) -> Any:
        """A result for each sequence, in the form of the input. With ids it is a dictionary."""
        if self.ids is not None:
            return dict(zip(self.ids, results, strict=True))
        if self.form == "one":
            return results[0]
        return list(results) if self.form == "list" else torch.stack(list(results))


def _separate(
    y: Any, event_shape: tuple[int, ...] | None, labels: Sequence[str] | None
) -> tuple[str, list[Tensor]]:
    """The form in which the sequences came, ``"one"``, ``"list"`` or ``"stack"``, and each one."""
    event_axes = len(event_shape or ())
    if isinstance(y, list | tuple) and y and np.ndim(y[0]) > event_axes:
        return "list", [_read(part, event_shape, labels) for part in y]
    whole = _read(y, event_shape, labels, may_be_stack=True)
    if event_shape is not None and whole.ndim == event_axes + 2:
        return "stack", list(whole)
    return "one", [whole]


def _seen(rows: Tensor) -> Tensor | None:
    """False for a row that is all NaN. A finite sum shows at little cost that there is none."""
    if not rows.is_floating_point() or rows.sum().isfinite():
        return None
    gaps = rows.isnan()
    check_finite(rows.where(~gaps, 0), "observation")
    return ~gaps.reshape(len(rows), -1).all(1)


def _read(
    y: Any,
    event_shape: tuple[int, ...] | None,
    labels: Sequence[str] | None,
    may_be_stack: bool = False,
) -> Tensor:
    if event_shape and isinstance(y, list | tuple):
        y = [np.full(event_shape, np.nan) if item is None else item for item in y]
    rows = as_tensor(as_array(y, "the series", labels), "the observations")
    if event_shape is not None:
        return _with_event_shape(rows, event_shape, may_be_stack).double()
    if not rows.is_floating_point():
        rows = rows.long()
    return torch.atleast_1d(rows)


def _with_event_shape(rows: Tensor, event_shape: tuple[int, ...], may_be_stack: bool) -> Tensor:
    """As ``[steps, *event_shape]``, or for a stack ``[sequences, steps, *event_shape]``."""
    if rows.shape == event_shape:  # a single observation
        rows = rows[None]
    if not event_shape and rows.ndim >= 2 and rows.shape[-1] == 1:  # a column
        rows = rows[..., 0]
    leading_axes = rows.ndim - len(event_shape)
    allowed = (1, 2) if may_be_stack else (1,)
    if leading_axes not in allowed or rows.shape[leading_axes:] != event_shape:
        raise InputError(
            f"a sequence must have shape {['steps', *event_shape]} for this emission, "
            f"not {list(rows.shape)}"
        )
    return rows
