"""Keeping parameters in a set, after every step of any optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.hooks import RemovableHandle

from torchsa.core.bounds import read_bounds
from torchsa.core.errors import InputError
from torchsa.core.modes import widened
from torchsa.core.parameters import Params, held_by, parameter_list


def project_on_box(
    optimizer: Optimizer, bounds: Any, params: Params | None = None
) -> RemovableHandle:
    """Clamp `params`, or all the optimizer's, to ``(lower, upper)``: now and after each step.

    >>> x = torch.tensor([0.5, 3.0], requires_grad=True)
    >>> _ = project_on_box(torch.optim.SGD([x], lr=0.1), (0, 1))
    >>> x.tolist()
    [0.5, 1.0]
    """
    boxes = {param: read_bounds(bounds, param) for param in _chosen(optimizer, params)}
    return _after_steps(optimizer, list(boxes), lambda param: param.clamp(*boxes[param]))


def project_on_simplex(optimizer: Optimizer, params: Params | None = None) -> RemovableHandle:
    """Move each row (the last axis) to the nearest distribution: now and after each step."""
    chosen = _chosen(optimizer, params)
    if any(param.ndim == 0 for param in chosen):
        raise InputError("a single number has no simplex; name the rows with params=")
    return _after_steps(optimizer, chosen, _nearest_distribution)


def _nearest_distribution(rows: Tensor) -> Tensor:
    """max(x - τ, 0), where τ = max_k (the sum of the k largest entries - 1) / k.

    This is the Euclidean projection by sorting (Held, Wolfe and Crowder, 1974).
    """
    rows = widened(rows)
    rows = rows - rows.amax(-1, keepdim=True)  # large entries would swamp the 1
    counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    largest_sums = rows.sort(descending=True).values.cumsum(-1)
    threshold = ((largest_sums - 1) / counts).amax(-1, keepdim=True)
    return (rows - threshold).clamp(min=0)


def _chosen(optimizer: Optimizer, params: Params | None) -> list[Tensor]:
    return parameter_list(held_by(optimizer) if params is None else params)


def _after_steps(
    optimizer: Optimizer, params: list[Tensor], nearest: Callable[[Tensor], Tensor]
) -> RemovableHandle:
    @torch.no_grad()
    def project(*_: object) -> None:
        for param in params:
            param.copy_(nearest(param))

    project()
    return optimizer.register_step_post_hook(project)
