"""Giving a simulator's `reset` and `noise` a generator on the device where they draw."""

import contextlib
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.numerics.generators import next_seed


def generator_device(simulator: Any, method: str, rows: int) -> torch.device | None:
    """Where the method's generator must be, by trials on so many `rows`; None for the CPU."""
    draw = getattr(simulator, method)
    try:
        drawn = draw(rows, torch.Generator())
        devices = [drawn.device] if isinstance(drawn, Tensor) else []
    except RuntimeError:
        devices = _devices_of(simulator)
    for device in devices:
        with contextlib.suppress(RuntimeError):  # it may draw on the CPU, and move the result
            if device.type != "cpu":
                draw(rows, generator_on(device, torch.Generator()))
                return device
    return None


def generator_on(device: torch.device, source: torch.Generator) -> torch.Generator:
    """Seeded from the `source`, so that a checkpoint needs only that one's state."""
    return torch.Generator(device).manual_seed(next_seed(source))


def _devices_of(simulator: Any) -> list[torch.device]:
    """Its `device`, those of its tensors, and then the machine's accelerator."""
    members = list(getattr(simulator, "__dict__", {}).values())
    if isinstance(simulator, nn.Module):
        members += [*simulator.parameters(), *simulator.buffers()]
    named = [getattr(simulator, "device", None)]
    named += [member.device for member in members if isinstance(member, Tensor)]
    if torch.accelerator.is_available():
        named.append(torch.accelerator.current_accelerator())
    return [torch.device(name) for name in named if isinstance(name, str | torch.device)]
