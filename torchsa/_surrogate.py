"""The contract that every estimator returns."""

from typing import Any

import torch
from torch import Tensor


class _NoSecondDerivative(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, gradient: Tensor, linear: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(
            "a torchsa surrogate is right to first order only, so it has no second derivative"
        )


class _Surrogate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, linear: Tensor) -> Tensor:
        ctx.save_for_backward(linear)
        return value.to(linear, copy=True)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[None, Tensor]:
        if torch.is_grad_enabled():  # the caller asked for create_graph=True
            gradient = _NoSecondDerivative.apply(gradient, *ctx.saved_tensors)
        return None, gradient


def surrogate(value: Tensor | float, linear: Tensor) -> Tensor:
    """A tensor equal to `value` whose gradient is that of `linear`.

    Differentiating it twice raises, because `linear` matches the cost to first order only.

    >>> x = torch.tensor(1.0, requires_grad=True)
    >>> loss = surrogate(5.0, 3 * x)
    >>> loss.backward()
    >>> loss.item(), x.grad.item()
    (5.0, 3.0)
    """
    estimate = torch.as_tensor(value, dtype=torch.float64).detach().reshape(linear.shape)
    return _Surrogate.apply(estimate, linear)
