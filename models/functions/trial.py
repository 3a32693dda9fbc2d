"""A short run of a step function in Python, which shows its types and whether it is pure."""

import random
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa.core.errors import InputError
from torchsa.models.functions import captured
from torchsa.models.functions.compiling import quoted
from torchsa.models.functions.layouts import Layout, Misfit, fitted, layout_of, packed
from torchsa.models.functions.rowwise import Reseeded, call, explained, given

_STEPS = 200
_LONGEST_EPISODE = 50
_USE_RNG = (
    "Phantoms could then not share their random numbers, nor a seed repeat a run. Draw them all "
    "from the rng that step and start are given, as in rng.poisson(5) or rng.random()"
)


class Trial(NamedTuple):
    state: Layout
    """Wide enough for every state that was met."""
    cost: Layout
    lengths: set[int]
    """Of the tuples that step returned."""
    states: list[Any]
    actions: list[Any]


def try_out(
    step: Callable[..., Any],
    start: Callable[[Any], Any],
    choose: Callable[[Any, np.random.Generator], Any],
    time_limit: int | None,
) -> Trial:
    """Take actions that `choose` draws, and then every step again, last to first."""
    reseeded = Reseeded()
    generator = np.random.default_rng(0)
    before = captured.snapshot(step)
    state = call(start, "start", {}, reseeded(_STEPS))
    layout = layout_of(state, "start")
    records = []
    age = 0
    for seed in range(_STEPS):
        arguments = {"state": state, "action": choose(state, generator)}
        result = call(step, "step", arguments, reseeded(seed))
        if not isinstance(result, tuple) or len(result) not in (2, 3):
            raise InputError(
                f"step returned {result!r:.200}, {given(arguments)}; it must return "
                "(next_state, cost), or (next_state, cost, terminated)"
            )
        layout = _fitted(layout, result[0], "step", given(arguments))
        records.append((arguments, result))
        state = result[0]
        age += 1
        if (len(result) == 3 and result[2]) or age >= min(time_limit or _STEPS, _LONGEST_EPISODE):
            state = call(start, "start", {}, reseeded(_STEPS + seed))
            layout = _fitted(layout, state, "start", "in another run")
            age = 0
    for seed, (arguments, result) in reversed(list(enumerate(records))):
        if not same(call(step, "step", arguments, reseeded(seed)), result):
            raise impure("step", given(arguments), changed(step, before))
    cost = layout_of(records[0][1][1], "step's cost")
    return Trial(
        layout,
        cost.at_least(float),
        {len(result) for _, result in records},
        [arguments["state"] for arguments, _ in records],
        [arguments["action"] for arguments, _ in records],
    )


def observed_layout(observe: Callable[[Any], Any], states: list[Any]) -> Layout:
    seen = [call(observe, "observe", {"state": state}) for state in states]
    layout = layout_of(seen[0], "an observation")
    for state, observation in zip(states, seen, strict=True):
        layout = _fitted(layout, observation, "observe", given({"state": state}))
    return layout


def _fitted(layout: Layout, value: Any, name: str, circumstances: str) -> Layout:
    try:
        return fitted(layout, value)
    except Misfit as error:
        raise explained(error, name, circumstances) from None


def same(first: Any, second: Any) -> bool:
    layout = layout_of(first, "what a function returns")
    try:
        rows = np.array([packed(layout, first), packed(layout, second)], float)
    except Misfit:
        return False
    return np.array_equal(rows[0], rows[1], equal_nan=True)


def changed(function: Any, before: list[tuple[str, Any]]) -> list[str]:
    """The names outside the function whose values differ from a snapshot."""
    earlier = dict(before)
    return [
        name for name, now in dict(captured.snapshot(function)).items() if earlier.get(name) != now
    ]


def impure(name: str, circumstances: str, changes: list[str]) -> InputError:
    cause = f"it changes {', '.join(changes)}" if changes else "it keeps something"
    return InputError(
        f"{name} gave two results on the same random numbers, {circumstances}: {cause} outside "
        "its state, or has a generator of its own. Keep all that changes in the state, and draw "
        "every random number from rng"
    )


def check_generators(function: Any, name: str) -> None:
    reference = captured.own_generator(function)
    if reference:
        place = quoted(reference.file, reference.line)
        raise InputError(f"{name} draws from {'.'.join(reference.path)} at {place}. {_USE_RNG}")


@contextmanager
def global_draws() -> Iterator[list[str]]:
    """Afterwards the list names the global generators that were used, and each is as it was."""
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
def no_global_draws() -> Iterator[None]:
    """They are the cause of any other complaint, so they are reported in its place."""
    used: list[str] = []
    try:
        with global_draws() as used:
            yield
    finally:
        if used:
            raise InputError(f"the simulator draws from {used[0]}. {_USE_RNG}") from None
