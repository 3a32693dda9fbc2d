"""A user's functions, tried out, checked, and compiled where that is possible."""

import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.functions import purity, trial
from torchsa.models.functions.jit.captured import Capture
from torchsa.models.functions.jit.compiling import Obstacle
from torchsa.models.functions.jit.source import Place, Source
from torchsa.models.functions.jit.watching import FREE_REPLAYS
from torchsa.models.functions.rowwise import Rowwise
from torchsa.models.functions.values.choices import Choices
from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.labels import Labels
from torchsa.models.functions.values.layouts import Layout, Number, rows_of

FUNCTIONS = ("duration", "action_mask", "observe")
"""The members that are functions of one system."""
_MOST_COMPILED = 20_000
"""Numbers in a state. It is copied to the stack at each step."""
_ACTING = ("step", "duration")
_DRAWS_A_WORK = 48
_NUMBERS_A_DRAW = 4
"""A unit of work is so many random draws, and writing so many numbers counts as one draw."""
_CALLS_PER_REPEAT = 500
"""A function in Python is called twice this seldom, once its free replays are spent."""


class ReturnedToPython(Exception):
    """Compiled code gave other results than Python. A loop that has called it must start again."""


class CompiledStep:
    """What a compiled loop needs in order to call some of a system's functions.

    Attributes:
        addresses: of the step, and of the duration or else 0.
        feed: the recorded data that the step takes, if any.
        work: what a step counts for in a budget, where a small batched step counts 1. A step that
            simulates many events is known by the random numbers that it draws.
    """

    def __init__(self, functions: list[Rowwise], feed: Any = None) -> None:
        self.feed = feed
        self._functions = functions
        self._codes = {each.name: each.code for each in functions if each.code}
        self.addresses = list(map(self.address, _ACTING))
        step = functions[0]
        self.work = (step.draws + step.result.size / _NUMBERS_A_DRAW) / _DRAWS_A_WORK

    def address(self, name: str) -> int:
        """The address of a function's machine code, or 0 if the system has no such function."""
        return self._codes[name].function.address if name in self._codes else 0

    @contextmanager
    def held(self) -> Iterator[None]:
        """Lock the functions against other threads, for a loop's calls and their `audit`."""
        with ExitStack() as stack:
            for code in self._codes.values():
                stack.enter_context(code.watch.lock)
            yield

    def audit(self, steps: int, failed: bool) -> None:
        if not all(function.audit(steps) for function in self._functions) or failed:
            raise ReturnedToPython


class Prepared:
    """A system's functions, each tried out, checked for purity, and compiled if it can be.

    It holds for the values that they read from outside now; see `stale`.

    Args:
        told: the warnings that have been given. A new one is added.
        feed: recorded data, if the step gets a row of them beside its action.

    Attributes:
        state: the layout of a state, as `observation` is that of what a policy sees.
        outcome: that of what a step returns.
        rowwise: each function, by its member's name.
        observations: some that the trial met, as rows; and `masks` are theirs, if there are any.
    """

    def __init__(
        self,
        step: Any,
        start: Callable[[Any], Any],
        members: dict[str, Any],
        labels: Labels,
        told: set[str],
        feed: Any = None,
    ) -> None:
        self.feed = feed
        self._functions = {"step": step} | {n: members[n] for n in FUNCTIONS if n in members}
        before = Capture(step)
        for name, function in (self._functions | {"start": start}).items():
            purity.check_generators(before if name == "step" else Capture(function), name)
        with purity.no_global_draws():
            self.choices, tried = _try_out(before, start, members, labels, feed)
            self._given = self.choices.layout
            if feed is not None:
                self._given = Group(tuple, (0, 1), (self._given, feed.row))
            self._functions |= self.choices.masks
            self.state = self.observation = tried.outcome.parts[0]
            self.outcome = tried.outcome
            self.rowwise = self._wrap(tried, labels)
            labels.close()
            states = rows_of(self.state, tried.states)
            self._examples = states, rows_of(self._given, tried.actions)
            for rowwise in self.rowwise.values():
                batches = self._examples_for(rowwise)
                _check_pure(rowwise, batches, np.arange(len(states), dtype=np.uint64))
        observe = self.rowwise.get("observe")
        self.observations = observe(states) if observe else states
        masks = [self.rowwise[name](states) for name in self.choices.masks]
        self.masks = np.hstack(masks) if masks else None
        changes = before.changes()
        self._repeats: float = 0 if changes else FREE_REPLAYS
        slow = self._compile(changes, tried, labels)
        if slow and str(slow[1]) not in told:
            told.add(str(slow[1]))
            self._warn(*slow)
        self._in_python = 0

    @property
    def stale(self) -> bool:
        """Whether compiled code holds a value that has changed since."""
        return any(rowwise.stale for rowwise in self.rowwise.values())

    @property
    def form(self) -> tuple[Any, ...]:
        """What the rows of a problem that is built on it depend on."""
        sizes = [part.size for part in self.outcome.parts]
        return self.observation.size, sizes, self.outcome.info

    @property
    def compiled_step(self) -> CompiledStep | None:
        functions = [self.rowwise[name] for name in _ACTING if name in self.rowwise]
        return CompiledStep(functions) if all(each.code for each in functions) else None

    @property
    def compiled_system(self) -> CompiledStep | None:
        """All the functions, for a loop that also runs the policy."""
        functions = list(self.rowwise.values())
        return CompiledStep(functions, self.feed) if all(each.code for each in functions) else None

    def __call__(self, name: str, *batches: np.ndarray, seeds: np.ndarray | None) -> np.ndarray:
        """Call one of the functions on rows of arguments.

        In Python a row is repeated, to catch what is kept outside the state in rare states.
        """
        rowwise = self.rowwise[name]
        out = rowwise(*batches, seeds=seeds)
        if self._repeats and not rowwise.code:
            self._repeats += len(out) / _CALLS_PER_REPEAT
            if self._repeats > 1:
                self._repeats -= 1
                first = [batch[:1] for batch in batches]
                _check_pure(rowwise, first, None if seeds is None else seeds[:1], out[:1])
        return out

    def audit(self) -> bool:
        """Replay every witness. False if code has returned to Python since the last audit."""
        before = self._in_python
        self._in_python = sum(not rowwise.audit(final=True) for rowwise in self.rowwise.values())
        return self._in_python == before

    def _wrap(self, tried: trial.Trial, labels: Labels) -> dict[str, Rowwise]:
        functions = self._functions
        results: dict[str, Layout] = {"step": tried.outcome, "duration": _Duration(float)}
        for name in self.choices.masks:
            results[name] = self.choices.mask_layout(name, tried.states[0])
        if "observe" in functions:
            self.observation = trial.observed_layout(functions["observe"], tried.states, labels)
            results["observe"] = self.observation
        wrapped = {}
        for name, function in functions.items():
            acts = name in _ACTING
            arguments = {"state": self.state} | ({"action": self._given} if acts else {})
            wrapped[name] = Rowwise(function, name, arguments, results[name], random=acts)
        return wrapped

    def _examples_for(self, rowwise: Rowwise) -> tuple[np.ndarray, ...]:
        return self._examples[: len(rowwise.arguments)]

    def _compile(
        self, changes: list[str], tried: trial.Trial, labels: Labels
    ) -> tuple[Rowwise, Obstacle] | None:
        """The earliest function that stays in Python, and why.

        If step or duration does, so do all, since those two must draw the same numbers.
        """
        step = self.rowwise["step"]
        if changes:
            return step, Obstacle(f"it changes {', '.join(changes)}, outside its state")
        if self.state.size > _MOST_COMPILED:
            return step, Obstacle(f"its state has over {_MOST_COMPILED:,} numbers")
        slow = None
        for name, rowwise in self.rowwise.items():
            obstacle = rowwise.compile(*self._examples_for(rowwise))
            if obstacle and name in _ACTING:
                self.rowwise = self._wrap(tried, labels)
                return rowwise, obstacle
            if obstacle and not slow:
                slow = rowwise, obstacle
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


def _check_pure(
    rowwise: Rowwise, batches: Any, seeds: np.ndarray | None, out: np.ndarray | None = None
) -> None:
    """Refuse a function that does not give `out`, or the same twice."""
    out = rowwise(*batches, seeds=seeds) if out is None else out
    if not np.array_equal(rowwise(*batches, seeds=seeds), out):
        before = Capture(rowwise.function)
        rowwise(*batches, seeds=seeds)
        circumstances = rowwise.given(batches, 0) if len(out) == 1 else "in a trial"
        raise purity.impure(rowwise.name, circumstances, before.changes())


def _try_out(
    step: Capture, start: Callable[[Any], Any], members: dict[str, Any], labels: Labels, feed: Any
) -> tuple[Choices, trial.Trial]:
    """The trial, with actions in the plainest form that the step function accepts."""
    errors = []
    for choices in Choices.forms(members):
        draw = choices.draw if feed is None else partial(_with_row, choices, feed)
        try:
            return choices, trial.try_out(step, start, draw, members.get("time_limit"), labels)
        except InputError as error:
            errors.append(error)
            if not isinstance(error, TypeError | AttributeError | IndexError):
                break
    raise errors[0]


def _with_row(choices: Choices, feed: Any, state: Any, generator: np.random.Generator) -> Any:
    return choices.draw(state, generator), feed.some_row(generator)


class _Duration(Number):
    def pack(self, value: Any, row: list[Any]) -> None:
        super().pack(value, row)
        if row[-1] < 0:
            raise InputError(f"{value} is no time; a duration must be at least 0")

    def write(self, source: Source, value: str, at: Place) -> None:
        source.require(f"{value} >= 0")
        super().write(source, value, at)
