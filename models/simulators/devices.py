"""A simulator off the CPU: a generator on its device, and steps that never wait for the host."""

import contextlib
import re
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import checks_at_end
from torchsa.core.modes import unvalidated
from torchsa.numerics.generators import next_seed

_METHODS = ("reset", "noise")
_WRONG_GENERATOR = re.compile(r"Expected a '(\w+)' device type for generator")


def generator_devices(simulator: Any, rows: int) -> dict[str, torch.device]:
    """For each method that takes a generator off the CPU, its device, by trials on so many rows.

    The candidates are the simulator's `device`, those of its results, and the one that torch asks
    for. A method that draws on the CPU, and moves the result, keeps a CPU generator.
    """
    named = getattr(simulator, "device", None)
    devices = [torch.device(named)] if isinstance(named, str | torch.device) else []
    for method in _METHODS:
        try:
            drawn = getattr(simulator, method)(rows, torch.Generator())
            devices += [drawn.device] if isinstance(drawn, Tensor) else []
        except RuntimeError as error:
            devices += map(torch.device, _WRONG_GENERATOR.findall(str(error)))
    found: dict[str, torch.device] = {}
    for device in (device for device in devices if device.type != "cpu"):
        for method in _METHODS:
            with contextlib.suppress(RuntimeError):
                getattr(simulator, method)(rows, generator_on(device, torch.Generator()))
                found.setdefault(method, device)
    return found


def generator_on(device: torch.device, source: torch.Generator) -> torch.Generator:
    """Seeded from the `source`, so that a checkpoint needs only that one's state."""
    return torch.Generator(device).manual_seed(next_seed(source))


@contextlib.contextmanager
def without_waiting(device: torch.device) -> Iterator[None]:
    """Inside, the library's checks are read at the end, and off the CPU torch's own are skipped.

    Those of a distribution's arguments are made when an estimator calls the policy.
    """
    with unvalidated(device.type != "cpu"), checks_at_end():
        yield
