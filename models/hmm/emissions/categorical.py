"""Categorical emissions: each state has a probability for each symbol."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_distributions, check_size, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions.base import Emission, normalised, smoothed
from torchsa.models.hmm.emissions.observations import check_symbols
from torchsa.models.hmm.online import OnlineForm, exp_logit, logit_bounds
from torchsa.models.policies.parametrizations import Exponential
from torchsa.numerics.compiling import vectorised

_MOST_SHOWN = 12
"""More symbols than this would not fit across a terminal."""


class CategoricalEmission(Emission):
    """Symbols numbered from 0, with ``probabilities[state, symbol]``. `labels` may name them."""

    support = "symbols"
    warm_up_restarts = 12  # symbols have no clusters to start from, so more guesses are poor

    def __init__(self, probabilities: Any, labels: Sequence[str] | None = None) -> None:
        rows = as_distributions(probabilities, "probabilities").detach()
        if rows.ndim != 2 or (labels is not None and len(labels) != rows.shape[1]):
            raise InputError(
                "probabilities must have shape [states, symbols], with one label a symbol"
            )
        super().__init__(len(rows))
        self.labels = None if labels is None else list(labels)
        self.logits = nn.Parameter(Exponential().right_inverse(rows))

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return {"probabilities": self.probabilities.detach(), "labels": self.labels}

    @property
    def probabilities(self) -> Tensor:
        return self.logits.softmax(1)

    @property
    def _num_symbols(self) -> int:
        return self.logits.shape[1]

    def forward(self, y: Tensor) -> Tensor:
        logs = self.logits.double().log_softmax(1)
        logs = logs.masked_fill(logs.exp() == 0, -torch.inf)  # a zero is stored as a finite logit
        return logs.T.contiguous().index_select(0, y.long())

    def check(self, y: Tensor) -> None:
        check_symbols(y, self._num_symbols)

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        symbols = torch.empty_like(states)
        for state, row in enumerate(self.probabilities.cpu()):
            here = states == state
            count = int(here.sum())
            if count:
                symbols[here] = torch.multinomial(row, count, replacement=True, generator=generator)
        return symbols

    def describe(self) -> dict[str, Any]:
        numbers: list[Any] = list(range(self._num_symbols))
        symbols = self.labels or numbers
        return {"symbols": symbols, "probabilities": self.probabilities.tolist()}

    def table(
        self, values: dict[str, Any], columns: Sequence[str], regressors: Sequence[str]
    ) -> dict[str, list[Any]]:
        shown = self._possible.nonzero()[:_MOST_SHOWN, 0].tolist()
        rows = values["probabilities"]
        return {f"P({values['symbols'][k]})": [row[k] for row in rows] for k in shown}

    @property
    def _possible(self) -> Tensor:
        return self.probabilities.any(0)

    @classmethod
    def first_guess(
        cls,
        y: Tensor,
        states: int,
        attempt: int,
        generator: torch.Generator,
        symbols: int | None = None,
    ) -> "CategoricalEmission":
        """The symbols' frequencies, tilted at random for each state.

        If the number of `symbols` is given, those that `y` lacks are possible too.
        """
        counts = y.long().bincount(minlength=symbols or 0)
        if symbols:
            counts = counts + 0.5
        check_size(states * len(counts), "the emission", "Use fewer symbols.")
        occur = counts > 0
        tilts = torch.empty(states, int(occur.sum()), dtype=torch.float64)
        weights = counts.double().repeat(states, 1)
        weights[:, occur] *= tilts.exponential_(generator=generator)
        return cls(weights / weights.sum(1, keepdim=True))

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """Each state's probabilities become the weighted frequencies of the symbols."""
        counts = weights.new_zeros(self._num_symbols, self.num_states)
        counts.index_add_(0, y.long(), weights)
        fitted = normalised(counts.T, self.probabilities)
        assign([self.logits], [Exponential().invert(fitted)])
        return False

    def free_parameters(self) -> int:
        """A code that never occurs is no symbol."""
        return self.num_states * (int(self._possible.sum()) - 1)

    def levels(self) -> Tensor:
        return self.probabilities @ torch.arange(self._num_symbols).to(self.logits)

    def online_form(self) -> OnlineForm:
        logits = to_numpy(self.parameter_rows())
        logits = logits - logits.max(1, keepdims=True)
        lowest, highest = logit_bounds(logits)
        return OnlineForm(_score, logits, lowest, highest)

    def keep_possible(self, share: float) -> None:
        assign([self.logits], [smoothed(self.probabilities, share).log()])


@vectorised
def _score(
    y: np.ndarray, t: int, rows: np.ndarray, logs: np.ndarray, slopes: np.ndarray, units: np.ndarray
) -> None:
    """∂ log p / ∂ logit_j = [j = y] - p_j."""
    symbol = y[t, 0]
    for k in range(len(rows)):
        total = 0.0
        for j in range(rows.shape[1]):
            slopes[k, j] = exp_logit(rows[k, j])
            total += slopes[k, j]
        logs[k] = np.log(slopes[k, int(symbol)] / total)
        for j in range(rows.shape[1]):
            indicator = 1.0 if j == symbol else 0.0
            slopes[k, j] = indicator - slopes[k, j] / total
