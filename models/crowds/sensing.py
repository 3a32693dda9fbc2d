"""Social sensing: the state of nature, from noisy measurements of a population."""

from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import (
    as_distributions,
    as_floats,
    check_finite,
    check_shape,
    integer,
    number,
    positive,
)
from torchsa.core.errors import InputError
from torchsa.models.crowds.population import Population


class SocialSensor:
    """Filters the state of nature from sentiment, y = weights · fractions + normal noise.

    The fractions depend on nature's whole history. So the filter follows the mean field under the
    likeliest histories that end in each state, and drops the rest.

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
        self._population, size = population, len(population.initial)
        moves = as_distributions(transition, "transition").detach().double()
        check_shape(moves, "transition", states=len(moves), next_states=len(moves))
        self._weights = as_floats(
            torch.arange(size) % 2 if weights is None else weights, "weights"
        ).double()
        check_shape(self._weights, "weights", states=size)
        check_finite(self._weights, "weights")
        self._moves, self._noise = moves.log(), positive(noise, "noise")
        self._threshold = number(threshold, "threshold", 0, 1)
        self._kept = integer(histories, "histories", most=100_000)
        self._fractions = population.initial[None].clone()
        self._natures = torch.zeros(1, dtype=torch.int64)
        self._logs, self._period = torch.zeros(1, dtype=torch.float64), 0
        self.alarm: int | None = None

    @torch.no_grad()
    def update(self, sentiment: Any) -> Tensor:
        """``[periods, natures]``, from the sentiment at the end of each period. NaN is a gap."""
        values = as_floats(sentiment, "sentiment").double().reshape(-1)
        if (values.abs() > 1e100 * self._noise).any():
            raise InputError("sentiment holds an infinite or huge value; use NaN for a gap")
        result = values.new_zeros(len(values), len(self._moves))
        for row, y in zip(result, values, strict=True):
            self._step(y)
            row.index_add_(0, self._natures, self._logs.exp())
            if self.alarm is None and 1 - row[0] > self._threshold:
                self.alarm = self._period
            self._period += 1
        return result

    def _step(self, y: Tensor) -> None:
        parts = []
        for nature, priors in enumerate((self._logs[:, None] + self._moves[self._natures]).T):
            logs, best = priors.topk(min(self._kept, int(priors.isfinite().sum())))
            if len(best):
                fractions = self._population.advance(self._fractions[best], nature)
                misfit = ((y - fractions @ self._weights) / self._noise).square().nan_to_num(0) / 2
                parts.append((fractions, torch.full_like(best, nature), logs - misfit))
        self._fractions, self._natures, logs = (
            torch.cat(column) for column in zip(*parts, strict=True)
        )
        self._logs = logs.log_softmax(0)

    def state_dict(self) -> dict[str, Any]:
        return {
            name: getattr(self, name)
            for name in ("_fractions", "_natures", "_logs", "_period", "alarm")
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update({name: state[name] for name in self.state_dict()})
