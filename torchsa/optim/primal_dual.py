"""The paper's augmented-Lagrangian method for limits on long-run costs."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.checks import as_floats, check_finite, number, positive
from torchsa.core.errors import InputError
from torchsa.core.modes import eager, is_half, widened
from torchsa.io.ranks import Ranks


class PrimalDual(nn.Module):
    """An augmented Lagrangian: one loss from a cost C and constraints B ≤ γ, with learned λ.

    Each call is one step. With ĝ the smoothed excess B - γ of the earlier calls,

        loss = C + Σ max(0, λ + ρ ĝ) (B - γ),    λ ← max((1 - ε/ρ) λ, λ + ε ĝ, 0),

    and then ĝ moves a share `smoothing` of the way to the new excess. In ``eval()`` mode nothing
    is updated. This is the primal-dual algorithm for constrained MDPs of Krishnamurthy (2015).

    Args:
        limits: γ.
        penalty: ρ. With 0 this is the plain Lagrangian.
        step_size: ε.
        smoothing: √ε if None.
        scales: a typical change in the cost and in each constraint, which become the units of the
            formulas above. One number serves for all.
        distributed: under torchrun, all the ranks learn one λ from their mean constraints, so each
            must make every call. Pass False if each has a problem of its own.

    Attributes:
        multipliers: λ, in units of cost for each unit of constraint.
        estimates: the smoothed constraints.

    >>> x = torch.tensor(0.0, requires_grad=True)
    >>> dual = PrimalDual([1.0])
    >>> optimizer = torch.optim.SGD([x], lr=0.05)
    >>> for _ in range(1000):
    ...     optimizer.zero_grad()
    ...     dual(torch.stack([(x - 3) ** 2, x])).backward()
    ...     optimizer.step()
    >>> round(x.item(), 3), round(dual.multipliers.item(), 3)
    (1.0, 4.0)
    """

    limits: Tensor
    scales: Tensor
    multipliers: Tensor
    estimates: Tensor
    calls: Tensor
    distributed = True

    def __init__(
        self,
        limits: Any,
        *,
        penalty: float = 1.0,
        step_size: float = 0.1,
        smoothing: float | None = None,
        scales: Any = 1.0,
        distributed: bool = True,
    ) -> None:
        super().__init__()
        self.distributed = distributed
        self.penalty = number(penalty, "penalty", 0)
        self.step_size = positive(step_size, "step_size")
        if smoothing is None:
            smoothing = min(1, self.step_size**0.5)
        self.smoothing = number(smoothing, "smoothing", 0, 1, above=True)
        limits = as_floats(limits, "limits").detach().double().flatten()
        scales = as_floats(scales, "scales").detach().double().flatten()
        check_finite(limits, "limits")
        if len(scales) not in (1, 1 + len(limits)) or not (scales.isfinite() & (scales > 0)).all():
            raise InputError("scales must be positive: one for the cost, then one for each limit")
        self.register_buffer("limits", limits.clone())
        self.register_buffer("scales", scales.expand(1 + len(limits)).clone())
        self.register_buffer("multipliers", torch.zeros_like(limits))
        self.register_buffer("estimates", limits.clone())
        self.register_buffer("calls", torch.zeros((), dtype=torch.int64))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "PrimalDual":
        """A cast to half precision only moves the buffers, in which small steps would be lost."""

        def convert(buffer: Tensor) -> Tensor:
            converted = fn(buffer)
            return buffer.to(converted.device) if is_half(converted) else converted

        return super()._apply(convert, recurse)

    @eager
    def forward(self, surrogates: Tensor) -> Tensor:
        if surrogates.shape != self.scales.shape:
            raise InputError(
                f"pass a vector of the cost and {len(self.limits)} constraints, not shape "
                f"{list(surrogates.shape)}; an estimator gives one for a problem with limits"
            )
        check_finite(surrogates.detach(), "surrogates")
        surrogates = widened(surrogates)
        cost = surrogates[0]
        constraints = surrogates[1:]
        observed = constraints.detach().to(self.limits)
        if self.training:
            observed = Ranks(self.distributed).mean(observed)
        estimates = self.estimates if self.calls else observed
        excess = (estimates - self.limits) * self.scales[0] / self.scales[1:].square()
        weights = (self.multipliers + self.penalty * excess).clamp(min=0)
        if self.training:
            self._step_multipliers(excess)
            self.estimates = estimates.lerp(observed, self.smoothing)
            self.calls = self.calls + 1
        return cost + (weights.to(surrogates) * (constraints - self.limits.to(surrogates))).sum()

    def _step_multipliers(self, excess: Tensor) -> None:
        decay = 0.0
        if self.penalty > 0:
            decay = max(0.0, 1 - self.step_size / self.penalty)
        ascended = self.multipliers + self.step_size * excess
        self.multipliers = torch.maximum(decay * self.multipliers, ascended)
