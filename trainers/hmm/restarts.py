"""The search among several first guesses, since the likelihood has many local maxima."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.models.hmm.emissions import Emission
from torchsa.models.hmm.emissions.base import smoothed
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences
from torchsa.numerics.generators import new_generator
from torchsa.trainers.hmm.ascent import Ascent
from torchsa.trainers.hmm.initialization import first_guesses

# Screening only has to tell good guesses from poor ones, so it is short, loose and on a sample.
_SCREENING_ITERATIONS = 25
_SCREENING_LOOSENESS = 100
_SCREENING_ROWS = 20_000
_SCREENING_PIECES = 10
_GUESSES_PER_FINALIST = 6

# In log-likelihood: far below what tells two models apart, and above the rounding in a long sum.
_LEAST_TOLERANCE = 1e-5
_TOLERANCE_PER_ROW = 1e-8

_UNIFORM_SHARE = 1e-4
"""Mixed into fitted transitions, so that they have just one stationary distribution."""
_UNUSED_START = 1e-3
_MOST_OTHER_STARTS = 8


class Restarts:
    """Screens first guesses by short runs, and follows the best to the end.

    See Biernacki, Celeux and Govaert (2003), "Choosing starting values for the EM algorithm for
    getting the highest likelihood in multivariate Gaussian mixture models".

    Args:
        stationary: whether a model with a free start is to end with a stationary one.
        iterations: the cap on each run.
    """

    def __init__(
        self, data: Sequences, models: list[HMM], stationary: bool, iterations: int
    ) -> None:
        self.data = data
        self.tolerance = max(_LEAST_TOLERANCE, _TOLERANCE_PER_ROW * len(data.rows))
        self.screening_iterations = _SCREENING_ITERATIONS
        self.tries_each_start = False
        self._stationary = stationary
        self._iterations = iterations
        emission = models[0].emission
        floor = emission.floor(data.observed) if isinstance(emission, Emission) else torch.zeros(())
        self._ascents = [Ascent(hmm, floor) for hmm in models]

    @classmethod
    def from_model(
        cls, data: Sequences, start: HMM, iterations: int, stationary: bool
    ) -> "Restarts":
        """One run, which changes the model. Zeros in its transitions stay zeros."""
        if stationary and not start.is_stationary:
            start = _with_stationary_start(start)
        if isinstance(start.emission, Emission):
            start = start.cpu().double()
        return cls(data, [start], start.is_stationary, iterations)

    @classmethod
    def from_guesses(
        cls,
        data: Sequences,
        states: int,
        family: Family,
        *,
        restarts: int,
        iterations: int,
        seed: int,
        stationary: bool = False,
    ) -> "Restarts":
        family.check(data)
        guesses = first_guesses(data, states, family, restarts, new_generator(seed))
        search = cls(data, guesses, stationary, iterations)
        search.tries_each_start = not stationary
        return search

    def run(self) -> Iterator[float]:
        """Do the work, and yield each log-likelihood on the way."""
        if len(self._ascents) > 1:
            yield from self._screen()
        yield from self._for_each(self._finish)
        if self.tries_each_start:
            self._ascents = [self.best(), *self._from_other_starts(self.best())]
            yield from self._for_each(self._finish, self._ascents[1:])

    def best(self) -> Ascent:
        return max(self._ascents, key=Ascent.rank)

    def _screen(self) -> Iterator[float]:
        """Keep the best few guesses. For long data, keep only the best of those on the sample."""
        sample = _screening_sample(self.data, self._ascents[0].hmm.emission)
        iterations = min(self.screening_iterations, self._iterations)
        tolerance = _SCREENING_LOOSENESS * self.tolerance
        yield from self._for_each(lambda ascent: ascent.climb(sample, iterations, tolerance))
        finalists = math.ceil(len(self._ascents) / _GUESSES_PER_FINALIST)
        self._ascents = sorted(self._ascents, key=Ascent.rank, reverse=True)[:finalists]
        if sample is not self.data:
            cap = self._iterations
            yield from self._for_each(lambda ascent: ascent.climb(sample, cap, tolerance))
            self._ascents = [self.best()]

    def _finish(self, ascent: Ascent) -> Iterator[float]:
        yield from ascent.climb(self.data, self._iterations, self.tolerance)
        if self._stationary and not ascent.hmm.is_stationary:
            ascent.hmm = _with_stationary_start(ascent.hmm)
            ascent.hmm.set_probabilities(None, _opened(ascent.hmm.transition))
            yield from ascent.quasi_newton(self.data, self._iterations, self.tolerance)

    @torch.no_grad()
    def _from_other_starts(self, best: Ascent) -> Iterator[Ascent]:
        """A start's probability of 0 is a trap for EM, so each such state gets a run of its own."""
        hmm = best.hmm
        unused = (hmm.initial < _UNUSED_START).nonzero()[:, 0]
        first_rows = hmm.log_densities(self.data.subset(torch.from_numpy(self.data.starts[:-1])))
        likeliest = first_rows.amax(0)[unused].argsort(descending=True)[:_MOST_OTHER_STARTS]
        for state in unused[likeliest].tolist():
            start = torch.eye(hmm.num_states, dtype=torch.float64)[state]
            share = _UNIFORM_SHARE if len(first_rows) == 1 else 0.5
            other = copy.deepcopy(best)
            other.hmm.set_probabilities(_opened(start, share), _opened(hmm.transition))
            yield other

    def _for_each(
        self, stage: Callable[[Ascent], Iterator[float]], ascents: list[Ascent] | None = None
    ) -> Iterator[float]:
        """From a poor guess, L-BFGS may step to where the density is not defined.

        Such a guess is dropped, unless it is the last. EM takes no such steps.
        """
        for ascent in list(self._ascents) if ascents is None else ascents:
            may_diverge = not ascent.can_use_em
            try:
                yield from stage(ascent)
            except ValueError:  # from the filter, or from torch.distributions
                if not may_diverge or len(self._ascents) == 1:
                    raise
                self._ascents.remove(ascent)


def _screening_sample(data: Sequences, emission: Emission) -> Sequences:
    """Stretches from all over a long series, on which to compare first guesses.

    Symbols are compared on all the data, since one that a stretch lacks would become impossible.
    """
    if len(data.rows) <= 2 * _SCREENING_ROWS or emission.support == "symbols":
        return data
    length = _SCREENING_ROWS // _SCREENING_PIECES
    pieces = torch.arange(len(data.rows)).chunk(_SCREENING_PIECES)
    return data.subset(torch.cat([piece[:length] for piece in pieces]))


def _with_stationary_start(hmm: HMM) -> HMM:
    """It shares the model's transitions and its emission."""
    arguments: dict[str, Any] = hmm.init_arguments() | {"stationary": True}
    stationary = HMM(**arguments).train(hmm.training)
    stationary.transition_weight = hmm.transition_weight
    return stationary


def _opened(probabilities: Tensor, share: float = _UNIFORM_SHARE) -> Tensor:
    return smoothed(probabilities.detach(), share)
