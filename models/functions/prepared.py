"""A user's functions, tried out, checked, and compiled where that is possible."""

import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.functions import captured, purity, trial
from torchsa.models.functions.choices import Choices
from torchsa.models.functions.compiling import Obstacle
from torchsa.models.functions.explaining import call
from torchsa.models.functions.layouts import Group, Layout, Number, Source, layout_of, rows_of
from torchsa.models.functions.rowwise import Rowwise

FUNCTIONS = ("duration", "action_mask", "observe")
"""The members that are functions of one system."""
_MOST_NUMBERS = 100_000
_MOST_COMPILED = 1000
"""Numbers in a state. It is copied to the stack at each step."""


class CompiledStep(NamedTuple):
    """What a compiled loop needs in order to take steps."""

    step: Rowwise
    duration: Rowwise | None

    @property
    def addresses(self) -> tuple[int, int]:
        return self.step.address, self.duration.address if self.duration else 0

    def fail(self, state: np.ndarray, action: np.ndarray, seed: int) -> NoReturn:
        if self.duration:
            self.duration.replay([state, action], seed)
        self.step.fail([state, action], seed)


class Prepared:
    """It holds for the values that the functions read from outside now; see `stale`.

    Args:
        told: the warnings that have been given. A new one is added.

    Attributes:
        state: the layout of a state, as `observation` is that of what a policy sees.
        costs: how many a step returns.
        rowwise: each function, by its member's name.
        observations: some that the trial met, as rows.
    """

    def __init__(
        self, step: Any, start: Callable[[Any], Any], members: dict[str, Any], told: set[str]
    ) -> None:
        self._functions = {"step": step} | {n: members[n] for n in FUNCTIONS if n in members}
        for name, function in (self._functions | {"start": start}).items():
            purity.check_generators(function, name)
        before = captured.snapshot(step)
        with purity.no_global_draws():
            self.choices, tried = _try_out(step, start, members)
            check_size(tried.state.size, "a state", "Write a batched simulator.", _MOST_NUMBERS)
            self.state = self.observation = tried.state
            self.costs = tried.cost.size
            self.rowwise = self._wrap(tried)
            states = rows_of(tried.state, tried.states)
            self._examples = states, rows_of(self.choices.layout, tried.actions)
            self._check_pure()
        observe = self.rowwise.get("observe")
        self.observations = observe(states) if observe else states
        slow = self._compile(purity.changed(step, before))
        if slow and str(slow[1]) not in told:
            told.add(str(slow[1]))
            self._warn(*slow)
        self._snapshot = self._take_snapshot() if self.rowwise["step"].address else None

    @property
    def stale(self) -> bool:
        """Whether compiled code holds a value that has changed since."""
        return self._snapshot is not None and self._snapshot != self._take_snapshot()

    @property
    def compiled_step(self) -> CompiledStep | None:
        step = CompiledStep(self.rowwise["step"], self.rowwise.get("duration"))
        return step if all(part.address for part in step if part) else None

    def _take_snapshot(self) -> list[Any]:
        return [captured.snapshot(function) for function in self._functions.values()]

    def _wrap(self, tried: trial.Trial) -> dict[str, Rowwise]:
        functions = self._functions
        parts = (tried.state, tried.cost, Number(bool))[: max(tried.lengths)]
        results: dict[str, Layout] = {
            "step": _Outcome(tuple, tuple(range(len(parts))), parts),
            "duration": _Duration(float),
        }
        if "action_mask" in functions:
            mask = call(functions["action_mask"], "action_mask", {"state": tried.states[0]})
            results["action_mask"] = layout_of(mask, "the mask").at_least(int)
        if "observe" in functions:
            self.observation = trial.observed_layout(functions["observe"], tried.states)
            results["observe"] = self.observation
        wrapped = {}
        for name, function in functions.items():
            acts = name in ("step", "duration")
            arguments = {"state": tried.state} | ({"action": self.choices.layout} if acts else {})
            wrapped[name] = Rowwise(function, name, arguments, results[name], random=acts)
        return wrapped

    def _examples_for(self, rowwise: Rowwise) -> tuple[np.ndarray, ...]:
        return self._examples[: len(rowwise.arguments)]

    def _check_pure(self) -> None:
        for name, rowwise in self.rowwise.items():
            batches = self._examples_for(rowwise)
            seeds = np.arange(len(batches[0]), dtype=np.uint64)
            before = captured.snapshot(rowwise.function)
            if not np.array_equal(rowwise(*batches, seeds=seeds), rowwise(*batches, seeds=seeds)):
                raise purity.impure(name, "in a trial", purity.changed(rowwise.function, before))

    def _compile(self, changes: list[str]) -> tuple[Rowwise, Obstacle] | None:
        """The earliest function that stays in Python, and why. If step does, so do the others."""
        step = self.rowwise["step"]
        if changes:
            return step, Obstacle(f"it changes {', '.join(changes)}, outside its state")
        if self.state.size > _MOST_COMPILED:
            return step, Obstacle(f"its state has over {_MOST_COMPILED:,} numbers")
        slow = None
        for rowwise in self.rowwise.values():
            obstacle = rowwise.compile(*self._examples_for(rowwise))
            if obstacle and not slow:
                slow = rowwise, obstacle
            if not step.address:
                break
        return slow

    def _warn(self, slow: Rowwise, obstacle: Obstacle) -> None:
        began = time.perf_counter()
        calls = len(slow(*self._examples_for(slow)))
        speed = float(f"{calls / (time.perf_counter() - began):.2g}")
        warnings.warn(
            f"{slow.name} runs in Python, because {obstacle}. That makes about {speed:,.0f} calls "
            "a second, some hundred times slower than compiled code, so training sees fewer steps "
            "in its time. For speed, keep to numbers, tuples, arrays, math and NumPy",
            stacklevel=6,
        )


def _try_out(
    step: Any, start: Callable[[Any], Any], members: dict[str, Any]
) -> tuple[Choices, trial.Trial]:
    """An action is passed in the plainest form that the function accepts."""
    errors = []
    for choices in Choices.forms(members):
        try:
            return choices, trial.try_out(step, start, choices.draw, members.get("time_limit"))
        except InputError as error:
            errors.append(error)
            if not isinstance(error, TypeError | AttributeError | IndexError):
                break
    raise errors[0]


class _Outcome(Group):
    """What step returns. It may leave out `terminated` when that is False."""

    def names(self, stem: str) -> list[str]:
        stems = "the next state", "the cost", "terminated"
        return [n for part, own in zip(self.parts, stems, strict=False) for n in part.names(own)]

    def pack(self, value: Any, row: list[Any]) -> None:
        if len(self.parts) == 3 and isinstance(value, tuple) and len(value) == 2:
            value = (*value, False)
        super().pack(value, row)


class _Duration(Number):
    def pack(self, value: Any, row: list[Any]) -> None:
        super().pack(value, row)
        if row[-1] < 0:
            raise InputError(f"{value} is no time; a duration must be at least 0")

    def write(self, source: Source, value: str, at: int) -> None:
        source.require(f"{value} >= 0")
        super().write(source, value, at)
