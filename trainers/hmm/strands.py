"""What a stream must remember of each of its sequences: its last rows, and its filter."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.hmm import inputs
from torchsa.models.hmm.sequences import Sequences


class Rows(NamedTuple):
    """Rows of a stream, as they came."""

    y: Tensor
    covariates: Tensor
    """``[rows, covariates]``, perhaps with no columns."""
    strands: Tensor
    """The number of each row's sequence."""

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        if len({part.covariates.shape[1] for part in parts}) > 1:
            raise InputError("every chunk of a stream must have as many covariates as the first")
        return parts[0] if len(parts) == 1 else Rows(*map(torch.cat, zip(*parts, strict=True)))

    def at(self, index: Any) -> "Rows":
        return Rows(*(column[index] for column in self))

    def arranged(self, lags: int) -> Sequences:
        covariates = self.covariates if self.covariates.shape[1] else None
        ids = self.strands.numpy() if self.strands.any() else None
        return Sequences(self.y, tuple(self.y.shape[1:])).arranged(lags, covariates, ids)

    def last(self, lags: int) -> "Rows":
        """So many of each sequence."""
        if not self.strands.any():
            return self.at(torch.arange(len(self.y))[-lags:])
        order = self.strands.argsort(stable=True)
        ends = self.strands.bincount().cumsum(0)[self.strands[order]]
        return self.at(order[ends - torch.arange(len(order)) <= lags].sort().values)


class Strands(NamedTuple):
    """The sequences of a stream of panel data, each with its own filter.

    Memory grows with the number of ids, and not with the rows. A stream with no ids has one
    sequence, whose filter is kept in the learner's own state.
    """

    numbers: dict[Any, int]
    """Of each id."""
    tails: Rows | None
    filters: np.ndarray
    """``[ids, states, 1 + parameters]``: each one's prediction, and its derivative."""

    @classmethod
    def empty(cls) -> "Strands":
        return cls({}, None, np.empty((0, 0, 0)))

    def numbered(self, ids: Any, rows: int) -> tuple["Strands", Tensor]:
        """These and any new ids, and the number of each row's."""
        if ids is None:
            if self.numbers:
                raise InputError("this stream has ids; give them with every chunk")
            return self, torch.zeros(rows, dtype=torch.int64)
        column = np.asarray(ids)
        inputs.check_column(column, "ids", rows)
        numbers = dict(self.numbers)
        strands = torch.from_numpy(inputs.numbered(column.tolist(), numbers))
        if len(numbers) > len(self.numbers):
            inputs.warn_of_lookalikes(numbers, "ids", "sequences")
        return self._replace(numbers=numbers), strands

    def begun(self, initial: np.ndarray, parameters: int) -> "Strands":
        """With a copy of the filters, and one at the start for each new id."""
        shape = (len(self.numbers), len(initial), 1 + parameters)
        check_size(int(np.prod(shape)), "the sequences' filters", "Use a batch fit.")
        filters = np.zeros(shape)
        filters[:, :, 0] = initial
        if len(self.filters):
            filters[: len(self.filters)] = self.filters
        return self._replace(filters=filters)

    def state_dict(self) -> dict[str, Any]:
        """Only what is there."""
        state: dict[str, Any] = {}
        if self.numbers:
            state |= {"ids": list(self.numbers), "filters": torch.tensor(self.filters)}
        if self.tails is not None:
            state["tails"] = [column.clone() for column in self.tails]
        return state

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Strands":
        numbers = {name: number for number, name in enumerate(state.get("ids", []))}
        tails = Rows(*state["tails"]) if "tails" in state else None
        filters = state["filters"].numpy() if "filters" in state else np.empty((0, 0, 0))
        return cls(numbers, tails, filters)
