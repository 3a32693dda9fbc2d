"""Social sensing: the state of nature, from noisy measurements of a population."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import (
    as_floats,
    as_transition_matrix,
    check_finite,
    check_shape,
    integer,
    number,
    positive,
)
from torchsa.core.errors import InputError
from torchsa.models.crowds.population import Population

_MOST_HISTORIES = 100_000
"""Each is a mean field to advance in every period."""
_MOST_DEVIATIONS = 1e100
"""A sentiment within so many deviations of the noise can be squared without overflow."""
_SAVED = ("_fractions", "_natures", "_logs", "_period", "alarm")
"""The attributes that a checkpoint stores, under these names."""


class SocialSensor:
    """A Bayesian filter for the state of nature, from a population's measured sentiment.

    The sentiment is y = weights · fractions + normal noise. The fractions depend on nature's whole
    history. So the filter follows the mean field under the likeliest histories that end in each
    state, and drops the rest. By Bayes' rule, a history that moves from state i to j has its
    probability multiplied by transition[i, j] exp(-(y - weights · fractions)² / 2 noise²).

    Args:
        transition: of nature, from period to period. It starts in state 0.
        noise: the deviation of y about the mean field, the agents' own randomness included.
        weights: the sentiment of an agent in each state. By default 1 in odd states, as for
            `Adoption`, and otherwise 0.
        threshold: the probability of having left state 0 at which a shock is flagged.
        histories: how many to keep for each state of nature.

    Attributes:
        alarm: the first period, from 0, at which the threshold was passed; or None.
    """

    def __init__(
        self,
        population: Population,
        transition: Any,
        noise: float,
        *,
        weights: Any = None,
        threshold: float = 0.99,
        histories: int = 30,
    ) -> None:
        self._population = population
        size = len(population.initial)
        transition = as_transition_matrix(transition, "transition").detach().double()
        self._log_transition = transition.log()
        if weights is None:
            weights = torch.arange(size) % 2
        self._weights = as_floats(weights, "weights").double()
        check_shape(self._weights, "weights", states=size)
        check_finite(self._weights, "weights")
        self._noise = positive(noise, "noise")
        self._threshold = number(threshold, "threshold", 0, 1)
        self._histories = integer(histories, "histories", most=_MOST_HISTORIES)

        # For each history that is kept: its mean field, its latest state, and its log-probability.
        self._fractions = population.initial[None].clone()
        self._natures = torch.zeros(1, dtype=torch.int64)
        self._logs = torch.zeros(1, dtype=torch.float64)
        self._period = 0
        self.alarm: int | None = None

    @torch.no_grad()
    def update(self, sentiment: Any) -> Tensor:
        """``[periods, natures]``, from the sentiment at the end of each period. NaN is a gap."""
        values = as_floats(sentiment, "sentiment").double().reshape(-1)
        if (values.abs() > _MOST_DEVIATIONS * self._noise).any():
            raise InputError("sentiment holds an infinite or huge value; use NaN for a gap")
        result = values.new_zeros(len(values), len(self._log_transition))
        for row, y in zip(result, values, strict=True):
            self._step(y)
            row.index_add_(0, self._natures, self._logs.exp())
            if self.alarm is None and 1 - row[0] > self._threshold:
                self.alarm = self._period
            self._period += 1
        return result

    def _step(self, y: Tensor) -> None:
        """Extend the likeliest histories into each state of nature, and weigh them by `y`."""
        log_priors = self._logs[:, None] + self._log_transition[self._natures]
        fractions = []
        natures = []
        log_joints = []
        for nature, column in enumerate(log_priors.T):
            possible = int(column.isfinite().sum())
            if possible == 0:
                continue
            log_prior, likeliest = column.topk(min(self._histories, possible))
            advanced = self._population.advance(self._fractions[likeliest], nature)
            residual = (y - advanced @ self._weights) / self._noise
            misfit = residual.square().nan_to_num(0) / 2  # a gap favours no history
            fractions.append(advanced)
            natures.append(torch.full_like(likeliest, nature))
            log_joints.append(log_prior - misfit)
        self._fractions = torch.cat(fractions)
        self._natures = torch.cat(natures)
        self._logs = torch.cat(log_joints).log_softmax(0)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _SAVED}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in _SAVED})
