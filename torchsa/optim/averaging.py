"""Polyak-Ruppert averaging."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from torchsa.core.checks import integer, number
from torchsa.core.parameters import Params, assign, parameter_list, restored


class IterateAverage:
    """Polyak-Ruppert averaging: the running mean of parameters over any optimizer's steps.

    The n-th update that counts is θ̄ ← θ̄ + (θ - θ̄) (1 + p) / (n + p), with p the `power`. Large
    steps with averaging reach the accuracy of the best matrix step size (Polyak and Juditsky,
    1992). The power is that of polynomial-decay averaging (Shamir and Zhang, 2013).

    Args:
        params: the tensors to average.
        start: how many updates to skip. Until then the average is the latest iterate.
        power: iterate n has a weight of about n^power, so above 0 a poor start fades faster.

    >>> x = torch.zeros(1)
    >>> average = IterateAverage([x])
    >>> for _ in range(3):
    ...     x += 1
    ...     average.update()
    >>> with average.applied():
    ...     x.item()
    2.0
    """

    def __init__(self, params: Params, *, start: int = 0, power: float = 0.0) -> None:
        self._params = parameter_list(params)
        self._start = integer(start, "start", least=0)
        self._power = number(power, "power", 0)
        self._updates = 0
        self.values = [param.detach().to(torch.float64, copy=True) for param in self._params]

    @torch.no_grad()
    def update(self) -> None:
        """Call after each ``optimizer.step()``."""
        self._updates += 1
        count = max(1, self._updates - self._start)
        weight = (1 + self._power) / (count + self._power)
        for mean, param in zip(self.values, self._params, strict=True):
            if weight == 1:
                mean.copy_(param)
            else:
                mean.copy_(mean * (1 - weight) + param.double() * weight)

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Inside this block the parameters hold their averages."""
        with restored(self._params):
            assign(self._params, self.values)
            yield

    def state_dict(self) -> dict[str, Any]:
        return {"updates": self._updates, "values": [mean.clone() for mean in self.values]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._updates = state["updates"]
        assign(self.values, state["values"])
