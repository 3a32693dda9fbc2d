"""Step-size schedules, each a closed form in the step n = 0, 1, ... and the optimizer's lr, ε."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from torchsa.core.checks import number, positive
from torchsa.core.parameters import held_by

_AGREEMENT = 0.3
_MOST_GAIN = 1e4


class _ClosedForm(LRScheduler, ABC):
    """Like torch's own, it multiplies the rate that it finds, so that schedulers can be chained."""

    def __init__(self, optimizer: Optimizer, last_epoch: int = -1) -> None:
        for group in optimizer.param_groups:  # a NumPy scalar would not load with weights_only
            if not isinstance(group["lr"], Tensor):
                group["lr"] = float(group["lr"])
        super().__init__(optimizer, last_epoch)

    @abstractmethod
    def _factor(self, step: int) -> float: ...

    def _get_closed_form_lr(self) -> list[float | Tensor]:
        return [base * self._factor(self.last_epoch) for base in self.base_lrs]

    def get_lr(self) -> list[float | Tensor]:
        """Where no other scheduler has changed the rate, the closed form keeps rounding out."""
        step = self.last_epoch
        if step > 0 and self._step_count <= 1:  # built with a last_epoch
            return self._get_closed_form_lr()
        before = self._factor(step - 1) if step > 0 else 1.0
        now = self._factor(step)
        return [
            base * now if group["lr"] == base * before else group["lr"] * (now / before)
            for group, base in zip(self.optimizer.param_groups, self.base_lrs, strict=True)
        ]

    def state_dict(self) -> dict[str, Any]:
        state = super().state_dict()
        # In a sequence or a chain, another scheduler may have a say in the rate.
        rates = [group["lr"] for group in self.optimizer.param_groups]
        if self.last_epoch < 0 or rates != self._get_closed_form_lr():
            state["idle"] = True
        return state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        state = dict(state_dict)
        idle = state.pop("idle", False)
        super().load_state_dict(state)
        if not idle and self.last_epoch >= 0:
            rates = self._get_closed_form_lr()
            for group, rate in zip(self.optimizer.param_groups, rates, strict=True):
                group["lr"] = rate


class PowerLawLR(_ClosedForm):
    """Robbins-Monro step sizes: ε / (n + 1 + s)^ζ, with ζ the `exponent` and s the `offset`.

    The iterates converge for ζ above 0.5 and at most 1 (Robbins and Monro, 1951). An offset tames
    the first steps. The default exponent is Spall's practical one (1998).

    >>> import torch
    >>> optimizer = torch.optim.SGD([torch.zeros(1, requires_grad=True)], lr=2.0)
    >>> PowerLawLR(optimizer, exponent=1, offset=9).get_last_lr()
    [0.2]
    """

    def __init__(
        self,
        optimizer: Optimizer,
        exponent: float = 0.602,
        offset: float = 0.0,
        last_epoch: int = -1,
    ) -> None:
        self.exponent = number(exponent, "exponent", 0, 1)
        self.offset = number(offset, "offset", 0)
        super().__init__(optimizer, last_epoch)

    def _factor(self, step: int) -> float:
        return (step + 1 + self.offset) ** -self.exponent


class ConstantStepLR(_ClosedForm):
    """A constant step size ε: the iterates never settle, so they can follow a moving optimum."""

    def _factor(self, step: int) -> float:
        return 1.0


class SearchThenConvergeLR(_ClosedForm):
    """Search-then-converge step sizes, ε / (1 + n/τ): level for τ = `search_steps`, then as 1/n.

    The schedule is Darken and Moody's, from "Note on Learning Rate Schedules for Stochastic
    Optimization".
    """

    def __init__(self, optimizer: Optimizer, search_steps: float, last_epoch: int = -1) -> None:
        self.search_steps = positive(search_steps, "search_steps")
        super().__init__(optimizer, last_epoch)

    def _factor(self, step: int) -> float:
        return 1 / (1 + step / self.search_steps)


class KestenLR(SearchThenConvergeLR):
    """Adaptive step sizes, g ε / (1 + n/τ), whose gain g grows while parameters move one way.

    With c the cosine between the moves of the last two steps of the scheduler,

        g ← g exp((c - 0.3) / 2), within 1 and 10,000.

    Momentum and noise alone give a cosine of about 0.3. So parameters whose units are far too large
    for ε get there all the same. The idea is Kesten's, from "Accelerated Stochastic Approximation"
    (1958).
    """

    def __init__(self, optimizer: Optimizer, search_steps: float, last_epoch: int = -1) -> None:
        self.gain = 1.0
        self._last_gain = 1.0
        self._point = _flat(optimizer)
        self._move = torch.zeros_like(self._point)
        super().__init__(optimizer, search_steps, last_epoch)

    def step(self, epoch: int | None = None) -> None:
        point = _flat(self.optimizer)
        move = point - self._point
        cosine = torch.cosine_similarity(move, self._move, 0, eps=1e-30).item()
        self._point, self._move = point, move
        self._last_gain = self.gain
        self.gain = min(max(self.gain * math.exp((cosine - _AGREEMENT) / 2), 1.0), _MOST_GAIN)
        super().step(epoch)

    def _factor(self, step: int) -> float:
        gain = self.gain if step == self.last_epoch else self._last_gain
        return gain * super()._factor(step)


def _flat(optimizer: Optimizer) -> Tensor:
    return torch.cat([param.detach().flatten().cpu().double() for param in held_by(optimizer)])
