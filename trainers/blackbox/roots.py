"""Robbins-Monro root finding."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.trainers.blackbox.objective import BlackBox, Found
from torchsa.trainers.running.run import Run

RECIPE = "robbins-monro-1"
_REPEATS = 8
_CLEAR = 4.0


def find_root(
    function: Callable[[Any], Any],
    x0: Any,
    evaluations: int = 2000,
    *,
    bounds: Any = None,
    logdir: File | None = None,
    resume: bool = False,
) -> Found:
    """Solve E[function(x)] = 0 by x ← x - ε J⁻¹ function(x), with averaging.

    The function returns one noisy number for each coordinate, and may rise or fall. Its Jacobian J
    is measured by differences, again each time the evaluations have doubled. The arguments are
    those of `minimize`. Check that the result's `value` is near 0: if not, no root was reached.

    >>> round(find_root(lambda x: 2 - x * x, 1.0).x.item(), 6)
    1.414214
    """
    box = BlackBox(function, x0, bounds, evaluations, scalar=False)
    size = len(box.start)
    check_size(size * size, "the Jacobian", "Step the parameters with a torch optimizer.")
    if box.budget < (least := 16 * _REPEATS * size):
        raise InputError(f"evaluations must be at least {least} for {size} unknowns")
    x = box.start.clone()
    mean = box.start.clone()
    value = torch.zeros_like(box.start)
    probe = box.unit() / 10
    inverse, clock = x.new_zeros(size, size), {"steps": 0, "turns": 0, "due": 0}
    last = torch.zeros_like(x)
    state = {"budget": box.state, "clock": clock, "inverse": inverse, "probe": probe}
    state |= {"x": x, "mean": mean, "value": value, "last": last}
    with Run(logdir, state, box.settings() | {"recipe": RECIPE}, resume=resume) as run:
        for _ in run.steps(None, until=lambda: not box.left):
            if clock["due"] <= box.state["calls"] <= box.budget / 2:
                inverse.copy_(torch.linalg.pinv(_jacobian(box, mean, probe)))
                clock["due"] = 2 * box.state["calls"]
            observed = box(x[None])[0]
            newton = inverse @ observed
            clock["turns"] += int(newton @ last < 0)  # Kesten's rule: slow down only near the root
            clock["steps"] += 1
            last.copy_(newton)
            mean.lerp_(x, weight := 3 / (clock["steps"] + 2))
            value.lerp_(observed, weight)
            step = newton * 0.5 / (1 + clock["turns"]) ** 0.7
            reach = torch.maximum(2 * probe, (x - box.start).abs() / 2).clamp(min=1e-300)
            x.sub_(step / (step.abs() / reach).max().clamp(min=1)).clamp_(box.lower, box.upper)
            if observed.abs().max() <= 1e-9 * value.abs().max() and observed.any():
                clock["steps"] = 0  # no noise to average
            run.log({"root/residual": value.norm().item(), "root/step": step.norm().item()})
        return Found(
            box.as_given(mean), box.as_given(value), box.state["calls"], run.seconds, run.logdir
        )


def _jacobian(box: BlackBox, x: Tensor, probe: Tensor) -> Tensor:
    """Each coordinate's probe is doubled, in place, until its effect stands clear of the noise."""
    columns, share = [], box.left // (2 * len(x))
    for axis in range(len(x)):
        probe[axis] /= 2
        column = torch.zeros_like(x)
        for _ in range(share // (2 * _REPEATS) if probe[axis] else 0):
            points = x.repeat(2, _REPEATS, 1)
            points[:, :, axis] += probe[axis] * torch.tensor([[1], [-1]])
            points.clamp_(box.lower, box.upper)
            plus, minus = box(points.flatten(0, 1)).view(points.shape)
            width, change = points[0, 0, axis] - points[1, 0, axis], plus - minus
            column = change.mean(0) / width if width else column
            if (change.mean(0).abs() > _CLEAR * change.std(0) / _REPEATS**0.5).any():
                break
            probe[axis] *= 2
        columns.append(column)
    return torch.stack(columns, 1)
