"""The contract that every estimator returns."""

from collections.abc import Callable, Sequence
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from torchsa.core.modes import widened

Gradients = Callable[[Tensor], list[Tensor]]
"""From the gradient with respect to a value, to those with respect to its parameters."""


class _NoSecondDerivative(torch.autograd.Function):
    """Ties a gradient to its parameter in the graph, so that differentiating it raises."""

    @staticmethod
    def forward(gradient: Tensor, linear: Tensor) -> Tensor:
        return gradient.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        """Nothing is saved, but `torch.func` asks for this method."""

    @staticmethod
    def backward(ctx: Any, *_: Tensor) -> None:
        raise RuntimeError(
            "a torchsa surrogate is right to first order only, so it has no second derivative"
        )


class _FirstOrder(torch.autograd.Function):
    """Passes a value forward, and asks a function for the gradients on the way back."""

    @staticmethod
    def forward(value: Tensor, gradients: Gradients, *params: Tensor) -> Tensor:
        return value.detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        _, ctx.gradients, *params = inputs
        ctx.save_for_backward(*params)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        params = ctx.saved_tensors  # raises if an optimizer has moved them since
        grads = ctx.gradients(upstream.detach())
        if torch.is_grad_enabled():  # the caller asked for create_graph=True
            grads = map(_NoSecondDerivative.apply, grads, params)
        return None, None, *grads


# Torch would work this out again in every call, which takes longer than the call itself.
_FirstOrder.forward.__signature__ = signature(_FirstOrder.forward)  # type: ignore[attr-defined]


def first_order(value: Tensor, params: Sequence[Tensor], gradients: Gradients) -> Tensor:
    """A tensor equal to `value`, whose backward pass asks `gradients` for those of `params`."""
    return _FirstOrder.apply(value, gradients, *params)


def surrogate(value: Tensor | float, linear: Tensor) -> Tensor:
    """A tensor equal to `value` whose gradient is that of `linear`.

    Differentiating it twice raises, because `linear` matches the cost to first order only. It is
    never in half precision.

    >>> x = torch.tensor(1.0, requires_grad=True)
    >>> loss = surrogate(5.0, 3 * x)
    >>> loss.backward()
    >>> loss.item(), x.grad.item()
    (5.0, 3.0)
    """
    linear = widened(linear)
    estimate = torch.as_tensor(value, dtype=torch.float64).detach().reshape(linear.shape)
    return first_order(estimate.to(linear, copy=True), [linear], lambda upstream: [upstream])
