"""A population of interacting agents, and its mean field."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import (
    MAX_DENSE,
    as_distributions,
    as_floats,
    as_tensor,
    check_shape,
    check_size,
    integer,
    to_numpy,
)
from torchsa.core.errors import InputError
from torchsa.models.crowds import agents as loops
from torchsa.numerics.batching import over_batch
from torchsa.numerics.random import streams

_SUBSTEPS = 3
"""Runge-Kutta steps in a period. No rate exceeds 1 a period, so a few are enough."""
_MOST_AGENTS = 2**31
"""A period takes one update for each, in turn."""


class Population(nn.Module):
    """A Markov population process, and its mean field.

    One agent at a time is drawn at random, and changes state by ``rule(fractions, nature)``.
    A period is as many such updates as there are agents. Calling the module gives the mean field,
    dθ/dt = θP(θ) - θ, which the agents follow to within about 1/√agents (Kurtz, 1970;
    Krishnamurthy, 2015).

    Args:
        rule: a function or module, from the share of agents in each state and the number of the
            state of nature, to a ``[states, states]`` transition matrix.
        initial: the shares at the start.

    >>> from torchsa.models import Adoption
    >>> rule = Adoption(infection=0.6, recovery=0.2)
    >>> round(Population(rule, rule.start(0.1))(60)[-1, 1].item(), 6)
    0.666667
    """

    initial: Tensor

    def __init__(self, rule: Callable[[Tensor, int], Any], initial: Any) -> None:
        super().__init__()
        if not callable(rule):
            raise InputError("rule must be a function or module of (fractions, nature)")
        self.rule = rule
        shares = as_distributions(initial, "initial").detach().double().flatten()
        self.register_buffer("initial", shares)
        as_distributions(shares, "initial")  # refuses a matrix, whose rows each sum to 1
        integer(len(shares), "the number of states", most=MAX_DENSE)
        self.matrices(shares[None], 0)  # refuses a bad rule at once

    def forward(self, periods: int, nature: Any = 0) -> Tensor:
        """``[periods + 1, states]``, differentiable. `nature` is one number, or one a period."""
        path = [self.initial[None]]
        for state in self._natures(periods, nature):
            path.append(self.advance(path[-1], state))
        return torch.cat(path)

    def advance(self, fractions: Tensor, nature: int) -> Tensor:
        """One period of the mean field for each row, by Runge-Kutta steps."""

        def drift(theta: Tensor, check: bool = False) -> Tensor:
            return (theta[:, None] @ self.matrices(theta, nature, check))[:, 0] - theta

        h = 1 / _SUBSTEPS
        for substep in range(_SUBSTEPS):
            k1 = drift(fractions, check=substep == 0)
            k2 = drift(fractions + h / 2 * k1)
            k3 = drift(fractions + h / 2 * k2)
            k4 = drift(fractions + h * k3)
            fractions = fractions + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        if fractions.isnan().any():
            raise InputError("the rule gave NaN on the way through a period; check it at the edges")
        return fractions

    def matrices(self, fractions: Tensor, nature: int, check: bool = True) -> Tensor:
        """The rule at each row of `fractions`."""
        if len(fractions) > 1:
            result = over_batch(lambda row: self.rule(row, nature), fractions)
        else:
            result = as_tensor(self.rule(fractions[0], nature), "the rule's matrix")[None]
        if check:
            size = len(self.initial)
            check_shape(result[0], "the rule's matrix", states=size, next_states=size)
            as_distributions(result, "the rule's matrix")
        return result.to(fractions)

    @torch.no_grad()
    def simulate(
        self, agents: int, periods: int, nature: Any = 0, *, seed: int | None = None
    ) -> Tensor:
        """``[periods + 1, states]``: the exact agent-level process, which stores only counts."""
        counts = self._initial_counts(integer(agents, "agents", most=_MOST_AGENTS))
        stream = streams(seed, 1)
        path = [counts.copy()]
        linear_forms = {}
        for state in self._natures(periods, nature):
            if hasattr(self.rule, "linear_form"):
                if state not in linear_forms:
                    linear_forms[state] = self._linear_form(state)
                loops.linear(counts, agents, stream, *linear_forms[state])
            else:
                loops.general(counts, agents, stream, partial(self.matrices, nature=state))
            path.append(counts.copy())
        return torch.from_numpy(np.array(path) / agents)

    def _linear_form(self, nature: int) -> list[np.ndarray]:
        rule: Any = self.rule
        base, slope, weights = (as_floats(p, "the linear form") for p in rule.linear_form(nature))
        size = len(self.initial)
        check_shape(base, "the linear form's base", states=size, next_states=size)
        check_shape(slope, "the linear form's slope", states=size, next_states=size)
        check_shape(weights, "the linear form's weights", states=size)
        return [to_numpy(part) for part in (base, slope, weights)]

    def _initial_counts(self, agents: int) -> np.ndarray:
        """Rounded down, with the agents left over going to the largest remainders."""
        wanted = to_numpy(self.initial) * agents
        counts = np.floor(wanted).astype(np.int64)
        left_over = agents - counts.sum()
        by_remainder = np.argsort(counts - wanted, kind="stable")
        counts[by_remainder[:left_over]] += 1
        return counts

    def _natures(self, periods: int, nature: Any) -> list[int]:
        """The state of nature in each period."""
        entries = integer(periods, "periods") * len(self.initial)
        check_size(entries, "the path", "Use fewer periods.")
        states = as_tensor(nature, "nature")
        fits = states.shape in ((), (periods,))
        is_whole = (states == states.long()).all()
        if not fits or not is_whole or states.min() < 0:
            raise InputError(
                f"nature must be a whole number from 0, or one for each of the {periods} periods"
            )
        return states.long().expand(periods).tolist()
