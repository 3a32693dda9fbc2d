"""A short run of a step function in Python, which shows its types and whether it is pure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.functions import captured
from torchsa.models.functions.explaining import advice, call, explained, given
from torchsa.models.functions.layouts import Layout, Misfit, fitted, layout_of, packed
from torchsa.models.functions.purity import changed, impure
from torchsa.models.functions.stream import Reseeded

_STEPS = 200
_LONGEST_EPISODE = 50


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
        try:
            layout = fitted(layout, result[0])
        except Misfit as error:
            raise InputError(
                f"step returned {result!r:.200}, {given(arguments)}, so its next state has "
                f"{error}; return (next_state, cost), and {advice(error)}"
            ) from None
        records.append((arguments, result))
        state = result[0]
        age += 1
        if (len(result) == 3 and result[2]) or age >= min(time_limit or _STEPS, _LONGEST_EPISODE):
            state = call(start, "start", {}, reseeded(_STEPS + seed))
            layout = _fitted(layout, state, "start", "in another run")
            age = 0
    for seed, (arguments, result) in reversed(list(enumerate(records))):
        if not _same(call(step, "step", arguments, reseeded(seed)), result):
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


def _same(first: Any, second: Any) -> bool:
    layout = layout_of(first, "what a function returns")
    try:
        rows = np.array([packed(layout, first), packed(layout, second)], float)
    except Misfit:
        return False
    return np.array_equal(rows[0], rows[1], equal_nan=True)
