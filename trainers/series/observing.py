"""From a file's cells to what a hidden Markov model is given."""

from typing import Any

import numpy as np

from torchsa.models.csv.rows import Chunk
from torchsa.models.csv.series import LABEL_GAPS, Series
from torchsa.models.hmm import inputs
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.sequences import Sequences


class Observer:
    """Reads the chosen columns as one family's observations.

    Attributes:
        state: holds the `labels`, in a dictionary that a checkpoint can restore.
    """

    def __init__(self, series: Series, family: Family, covariates: list[str]) -> None:
        self._series = series
        self._support = family.kind.support
        self._covariates = [series.position_of(name) for name in covariates]
        self.covariate_names = [series.layout.header[k] for k in self._covariates]
        self.state: dict[str, Any] = {"labels": None}

    def observations(self, chunk: Chunk) -> Sequences:
        """Symbols take their labels from the first chunk, unless they are known."""
        if self._support == "symbols":
            y = self._symbols(chunk)
        else:
            y = self._series.numbers(chunk, counts=self._support == "counts")
        data = Sequences(y, y.shape[1:])
        data.names = self._series.columns
        return data

    def covariates(self, chunk: Chunk) -> np.ndarray | None:
        columns = [self._series.measured(chunk, k) for k in self._covariates]
        return np.stack(columns, 1) if columns else None

    def _symbols(self, chunk: Chunk) -> np.ndarray:
        (column,) = self._series.layout.columns
        cells, which = self._series.labels(chunk, column)
        gaps = [cell for cell in cells if cell.casefold() in LABEL_GAPS | self._series.gaps]
        if self.state["labels"] is None:
            self.state["labels"] = inputs.alphabet(set(cells) - set(gaps))
        codes = dict.fromkeys(gaps, np.nan)
        codes |= {inputs.normal_form(name): k for k, name in enumerate(self.state["labels"])}
        values = np.array([codes.get(cell, -1) for cell in cells], float)[which]
        if (values < 0).any():
            problem = "is not among the model's labels; fit it to data that hold them all"
            raise self._series.bad_cell(chunk, int((values < 0).argmax()), problem, column)
        return values
