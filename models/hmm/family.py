"""What a trainer can ask of an emission before there is one."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa import models
from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.models.hmm.emissions import Emission
from torchsa.models.hmm.emissions.observations import check_counts, check_symbols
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
            if family.kind is type(emission):
                return family
        return cls(type(emission))

    def read(self, y: Any) -> Sequences:
        """If the class takes vectors, an array of ``[steps, size]`` is one sequence of them."""
        if isinstance(y, Sequences):
            return y
        event_shape = _event_shape(y) if self.kind.takes_vectors else ()
        return Sequences(y, event_shape)

    def check(self, data: Sequences) -> None:
        """Refuse an observation that no emission of the family could give."""
        if self.kind.support == "counts":
            check_counts(data.rows)
        elif self.kind.support == "symbols":
            check_symbols(data.rows, self._options.get("symbols", _MOST_SYMBOLS))

    def first_guess(
        self, y: Tensor, states: int, attempt: int, generator: torch.Generator
    ) -> Emission:
        emission = self.kind.first_guess(y, states, attempt, generator, **self._options)
        if not isinstance(emission, Emission):
            found = type(emission).__name__
            raise InputError(f"{self.name}.first_guess must return an emission, not {found}")
        return emission.double()


def _event_shape(y: Any) -> tuple[int, ...]:
    """The shape of one observation, in a list of sequences or in an array. A column has none."""
    if not isinstance(y, list | tuple):
        after_first_axis = np.shape(y)[1:]
        shape = after_first_axis[-1:]
    elif y:
        shape = np.shape(y[0])[1:]
    else:
        shape = ()
    return () if shape == (1,) else tuple(shape)
