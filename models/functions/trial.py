"""A short run of a step function in Python, which shows its types and whether it is pure."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.functions.explaining import advice, call, explained, given
from torchsa.models.functions.jit.captured import Capture
from torchsa.models.functions.jit.stream import Reseeded
from torchsa.models.functions.purity import impure
from torchsa.models.functions.values.groups import layout_of
from torchsa.models.functions.values.labels import Labels
from torchsa.models.functions.values.layouts import Layout, Misfit, fitted, packed
from torchsa.models.functions.values.outcome import NOT_A_FLAG, Outcome, info_layout, without_info
from torchsa.models.scores.info import MOST_NUMBERS

_STEPS = 200
_LONGEST_EPISODE = 50


class Trial(NamedTuple):
    outcome: Outcome
    """Wide enough for every state that was met."""
    states: list[Any]
    actions: list[Any]


def try_out(
    before: Capture,
    start: Callable[[Any], Any],
    choose: Callable[[Any, np.random.Generator], Any],
    time_limit: int | None,
    labels: Labels,
) -> Trial:
    """Take actions that `choose` draws, and then every step again, last to first.

    Args:
        before: of the step function, which has not been called yet.
    """
    reseeded = Reseeded()
    generator = np.random.default_rng(0)
    step = before.root.value
    state = call(start, "start", {}, reseeded(_STEPS))
    layout = layout_of(state, "start", labels)
    check_size(layout.size, "a state", "Write a batched simulator.", MOST_NUMBERS)
    records = []
    goes_on = False
    age = 0
    for seed in range(_STEPS):
        arguments = {"state": state, "action": choose(state, generator)}
        result = call(step, "step", arguments, reseeded(seed))
        ended = _ends(result, arguments)
        try:
            layout = fitted(layout, result[0])
            goes_on = True
        except Misfit as error:
            if not ended:
                raise InputError(
                    f"step returned {result!r:.200}, {given(arguments)}, so its next state has "
                    f"{error}; return (next_state, cost), and {advice(error)}"
                ) from None
        records.append((arguments, result))
        state = result[0]
        age += 1
        if ended or age >= min(time_limit or _STEPS, _LONGEST_EPISODE):
            state = call(start, "start", {}, reseeded(_STEPS + seed))
            layout = _fitted(layout, state, "start", "in another run")
            age = 0
    outcome = _outcome(layout, [result for _, result in records], goes_on)
    _check_repeats(before, outcome, records)
    states = [arguments["state"] for arguments, _ in records]
    return Trial(outcome, states, [arguments["action"] for arguments, _ in records])


def _outcome(state: Layout, results: list[Any], goes_on: bool) -> Outcome:
    """The layout of the results that the trial's steps gave."""
    cost = layout_of(results[0][1], "step's cost").at_least(float)
    cores, infos = zip(*map(without_info, results), strict=True)
    info = info_layout(max(filter(None, infos), key=len, default={}))
    return Outcome.of(state, cost, info, any(len(core) == 3 for core in cores), goes_on)


def _check_repeats(step: Capture, outcome: Outcome, records: list[tuple[Any, Any]]) -> None:
    """Refuse a step that gives another result when it is taken again, on the same seed."""
    reseeded = Reseeded()
    for seed, (arguments, result) in reversed(list(enumerate(records))):
        try:
            first = packed(outcome, result)
            again = packed(outcome, call(step.root.value, "step", arguments, reseeded(seed)))
        except Misfit as error:
            raise explained(error, "step", given(arguments)) from None
        if not np.array_equal(np.array(first, float), np.array(again, float), equal_nan=True):
            raise impure("step", given(arguments), step.changes())


def _ends(result: Any, arguments: dict[str, Any]) -> bool:
    """Whether a step's result, which must have the right form, says that the episode is over."""
    fix = "It must return (next_state, cost), or (next_state, cost, terminated), and any info last"
    core, _ = without_info(result)
    if isinstance(core, tuple) and len(core) in (2, 3):
        if len(core) == 2 or np.ravel(core[2]).tolist() in ([0], [1]):
            return len(core) == 3 and bool(core[2])
        fix = NOT_A_FLAG
    raise InputError(f"step returned {result!r:.200}, {given(arguments)}. {fix}")


def observed_layout(observe: Callable[[Any], Any], states: list[Any], labels: Labels) -> Layout:
    seen = [call(observe, "observe", {"state": state}) for state in states]
    layout = layout_of(seen[0], "an observation", labels)
    for state, observation in zip(states, seen, strict=True):
        layout = _fitted(layout, observation, "observe", given({"state": state}))
    return layout


def _fitted(layout: Layout, value: Any, name: str, circumstances: str) -> Layout:
    try:
        return fitted(layout, value)
    except Misfit as error:
        raise explained(error, name, circumstances) from None
