"""What a trainer can ask of an emission before there is one."""

import contextlib
import warnings
from typing import Any

import numpy as np
import torch

from torchsa import models
from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.models.hmm.emissions import Emission
from torchsa.models.hmm.emissions.observations import check_counts, check_symbols
from torchsa.models.hmm.inputs import labels_in
from torchsa.models.hmm.names import EMISSIONS
from torchsa.models.hmm.sequences import Sequences

_MOST_SYMBOLS = 100_000
"""A symbol's number sets the width of a table, so a larger one is taken for a mistake."""


class Family:
    """A class of emissions with the options of its first guess.

    Args:
        emission: a name in `EMISSIONS`, or a subclass of `Emission`.
        symbols: the size of the alphabet, if the class observes symbols and the size is known.
    """

    def __init__(self, emission: str | type[Emission], symbols: int | None = None) -> None:
        self.kind: type[Emission]
        self._options: dict[str, Any] = {}
        if isinstance(emission, type) and issubclass(emission, Emission):
            self.name = emission.__name__
            self.kind = emission
        else:
            self.name = choice(emission, "emission", EMISSIONS)
            class_name, options = EMISSIONS[self.name]
            self.kind = getattr(models, class_name)
            self._options.update(options)
        if symbols and self.kind.support == "symbols":
            self._options["symbols"] = symbols

    @classmethod
    def of(cls, emission: Emission) -> "Family":
        """The family of this emission's class, under the first name that the class has."""
        for family in map(cls, EMISSIONS):
            if type(emission) in _forms_of(family.kind):
                return family
        return cls(type(emission))

    def read(self, y: Any) -> Sequences:
        """If the class takes vectors, an array of ``[steps, size]`` is one sequence of them."""
        if isinstance(y, Sequences):
            return y
        kind = self.kind
        is_list = isinstance(y, list | tuple)
        has_vectors = kind.takes_vectors or (kind.takes_listed_vectors and is_list)
        labels = labels_in(y) if kind.support == "symbols" else None
        data = Sequences(y, _event_shape(y) if has_vectors else (), labels)
        lengths = data.lengths
        if data.rows.ndim == 1 and len(lengths) > lengths[0] and (lengths == lengths[0]).all():
            vectors = "an array, np.array(rows)" if kind.takes_vectors else "[C], for the array C"
            fix = f". For one sequence of vectors, pass {vectors}"
            warnings.warn(
                f"the rows were read as {len(lengths)} sequences of {lengths[0]} steps each"
                + (fix if kind.takes_vectors or kind.takes_listed_vectors else ""),
                stacklevel=3,
            )
        return data

    def check(self, data: Sequences) -> None:
        """Refuse an observation that no emission of the family could give."""
        if self.kind.support == "counts":
            check_counts(data.rows)
        elif self.kind.support == "symbols":
            check_symbols(data.rows, self._options.get("symbols", _MOST_SYMBOLS))

    def first_guess(
        self, data: Sequences, states: int, attempt: int, generator: torch.Generator
    ) -> Emission:
        kind = self.kind.with_regressors() if data.given else self.kind
        options = self._options | dict(zip(["regressors"], data.given, strict=False))
        emission = kind.first_guess(data.observed, states, attempt, generator, **options)
        if not isinstance(emission, Emission):
            found = type(emission).__name__
            raise InputError(f"{self.name}.first_guess must return an emission, not {found}")
        if data.labels is not None:
            emission.labels = list(data.labels)
        return emission.double()


def _forms_of(kind: type[Emission]) -> list[type[Emission]]:
    """The class, and the one that stands for it with regressors, unless it refuses them."""
    with contextlib.suppress(InputError):
        return [kind, kind.with_regressors()]
    return [kind]


def _event_shape(y: Any) -> tuple[int, ...]:
    """The shape of one observation, in a list of sequences or in an array. A column has none."""
    if not isinstance(y, list | tuple):
        after_first_axis = np.shape(y)[1:]
        shape = after_first_axis[-1:]
    else:
        shape = np.shape(y[0])[1:] if y else ()
    return () if shape == (1,) else tuple(shape)
