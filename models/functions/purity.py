"""Catching a function that keeps something outside its state, or draws without its `rng`."""

import random
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from torchsa.core.errors import InputError
from torchsa.models.functions.explaining import quoted
from torchsa.models.functions.jit.captured import Capture

_USE_RNG = (
    "Phantoms could then not share their random numbers, nor a seed repeat a run. Draw them all "
    "from the rng that step and start are given, as in rng.poisson(5) or rng.random()"
)
_DREW = "the simulator draws from {}. " + _USE_RNG


def impure(name: str, circumstances: str, changes: list[str]) -> InputError:
    cause = f"it changes {', '.join(changes)}" if changes else "it keeps something"
    return InputError(
        f"{name} gave two results on the same random numbers, {circumstances}: {cause} outside "
        "its state, or has a generator of its own. Keep all that changes in the state, and draw "
        "every random number from rng"
    )


def check_generators(capture: Capture, name: str) -> None:
    reference = capture.own_generator()
    if reference:
        place = quoted(reference.file, reference.line)
        raise InputError(f"{name} draws from {'.'.join(reference.path)} at {place}. {_USE_RNG}")


@contextmanager
def global_draws() -> Iterator[list[str]]:
    """Undo any draws from global generators. Afterwards the list names those that were used."""
    generators: dict[str, tuple[Any, Any]] = {
        "random": (random.getstate, random.setstate),
        "np.random": (np.random.get_state, np.random.set_state),
        "torch's default generator": (torch.get_rng_state, torch.set_rng_state),
    }
    before = {name: read() for name, (read, _) in generators.items()}
    used: list[str] = []
    try:
        yield used
    finally:
        for name, (read, restore) in generators.items():
            if not all(map(np.array_equal, _parts(read()), _parts(before[name]))):
                used.append(name)
                restore(before[name])


def _parts(state: Any) -> tuple[Any, ...]:
    return state if isinstance(state, tuple) else (state.numpy(),)


@contextmanager
def no_global_draws(complaint: str = _DREW) -> Iterator[None]:
    """Refuse a draw from a global generator. It explains any other failure, so it replaces that."""
    used: list[str] = []
    try:
        with global_draws() as used:
            yield
    finally:
        if used:
            raise InputError(complaint.format(" and ".join(used))) from None
