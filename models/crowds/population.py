"""A population of interacting agents, and its mean field."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import (
    as_distributions,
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
_MOST_STATES = 2000


class Population(nn.Module):
    """One agent at a time is drawn at random, and changes state by ``rule(fractions, nature)``.

    A period is as many such updates as there are agents. Calling the module gives the mean field,
    dθ/dt = θP(θ) - θ, which the agents follow to within about 1/√agents.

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
        self.register_buffer(
            "initial", as_distributions(initial, "initial").detach().double().flatten()
        )
        as_distributions(self.initial, "initial")
        integer(len(self.initial), "the number of states", most=_MOST_STATES)
        self.matrices(self.initial[None], 0)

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
            a = drift(fractions, check=not substep)
            b = drift(fractions + h / 2 * a)
            c = drift(fractions + h / 2 * b)
            fractions = fractions + h / 6 * (a + 2 * (b + c) + drift(fractions + h * c))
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
        wanted = to_numpy(self.initial) * integer(agents, "agents", most=2**31)
        counts, stream = np.floor(wanted).astype(np.int64), streams(seed, 1)
        counts[np.argsort(counts - wanted, kind="stable")[: agents - counts.sum()]] += 1
        path, forms = [counts.copy()], {}
        for state in self._natures(periods, nature):
            if hasattr(self.rule, "linear_form"):
                if state not in forms:
                    forms[state] = tuple(map(to_numpy, self.rule.linear_form(state)))
                loops.linear(counts, agents, stream, *forms[state])
            else:
                loops.general(counts, agents, stream, partial(self.matrices, nature=state))
            path.append(counts.copy())
        return torch.from_numpy(np.array(path) / agents)

    def _natures(self, periods: int, nature: Any) -> list[int]:
        check_size(
            integer(periods, "periods") * len(self.initial), "the path", "Use fewer periods."
        )
        states = as_tensor(nature, "nature")
        if (
            states.shape not in ((), (periods,))
            or (states != states.long()).any()
            or states.min() < 0
        ):
            raise InputError(
                f"nature must be a whole number from 0, or one for each of the {periods} periods"
            )
        return states.long().expand(periods).tolist()
