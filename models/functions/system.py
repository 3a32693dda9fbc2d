"""A step function of one system, in the form of a batched simulator."""

import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_tensor, check_size, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.policy import Likeliest, Policy
from torchsa.models.functions import captured, trial
from torchsa.models.functions.choices import Choices
from torchsa.models.functions.compiling import Obstacle
from torchsa.models.functions.layouts import Group, Layout, Misfit, Number, fitted, layout_of
from torchsa.models.functions.naming import entry_names
from torchsa.models.functions.rowwise import Reseeded, Rowwise, call, explained, rows_of
from torchsa.models.functions.rules import BatchedRule
from torchsa.numerics.generators import next_seed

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


class _Outcome(Group):
    """What step returns. It may leave out `terminated` when that is False."""

    def names(self, stem: str) -> list[str]:
        stems = "the next state", "the cost", "terminated"
        return [n for part, own in zip(self.parts, stems, strict=False) for n in part.names(own)]

    def pack(self, value: Any, row: list[Any]) -> None:
        if len(self.parts) == 3 and isinstance(value, tuple) and len(value) == 2:
            value = (*value, False)
        super().pack(value, row)


class PlainSystem:
    """A state is a row of float64, and the noise of a step is the seed of its `rng`."""

    def __init__(self, step: Callable[..., Any], start: Any, members: dict[str, Any]) -> None:
        self.name = getattr(getattr(step, "func", step), "__name__", type(step).__name__)
        self._step = step
        self._start = start if callable(start) else lambda rng: start
        self._starts_alike = not callable(start)
        self._members = members
        self._reseeded = Reseeded()
        self._warned: set[str] = set()
        vars(self).update(members)
        self._prepare()

    def refresh(self) -> None:
        if self._snapshot is not None and self._snapshot != self._take_snapshot():
            self._prepare()

    def _take_snapshot(self) -> list[Any]:
        return [captured.snapshot(function) for function in self._functions().values()]

    def _functions(self) -> dict[str, Any]:
        optional = {
            name: self._members.get(name) for name in ("duration", "action_mask", "observe")
        }
        return {"step": self._step} | {name: f for name, f in optional.items() if f is not None}

    def _prepare(self) -> None:
        for name, function in (self._functions() | {"start": self._start}).items():
            trial.check_generators(function, name)
        before = captured.snapshot(self._step)
        with trial.no_global_draws():
            choices, tried = self._try_out()
            self._describe(choices, tried)
            examples = rows_of(tried.state, tried.states), rows_of(choices.layout, tried.actions)
            self._check_members(examples)
        self._observations = examples[0]
        if self._observe:
            self._observations = self._observe(examples[0])
        self._compile(examples, trial.changed(self._step, before))

    def _try_out(self) -> tuple[Choices, trial.Trial]:
        """An action is passed in the plainest form that the function accepts."""
        errors = []
        for choices in Choices.forms(self._members):
            try:
                limit = self._members.get("time_limit")
                return choices, trial.try_out(self._step, self._start, choices.draw, limit)
            except InputError as error:
                errors.append(error)
                if not isinstance(error, TypeError | AttributeError | IndexError):
                    break
        raise errors[0]

    def _describe(self, choices: Choices, tried: trial.Trial) -> None:
        """Wrap each of the user's functions, and set the members that follow from them."""
        members = self._members
        check_size(tried.state.size, "a state", "Write a batched simulator.", _MOST_NUMBERS)
        self._state = self._observation = tried.state
        self._choices = choices
        self._costs = tried.cost.size
        parts = (tried.state, tried.cost, Number(bool))[: max(tried.lengths)]
        outcome = _Outcome(tuple, tuple(range(len(parts))), parts)
        both = {"state": tried.state, "action": choices.layout}
        self._rowwise = {"step": Rowwise(self._step, "step", both, outcome, random=True)}
        self._observe = None
        if members.get("duration") is not None:
            self._add("duration", both, _Duration(float), random=True)
            self.duration = self._durations
        if members.get("action_mask") is not None:
            mask = layout_of(
                call(members["action_mask"], "action_mask", {"state": tried.states[0]}), "the mask"
            )
            self._add("action_mask", {"state": tried.state}, mask.widened(iter(lambda: int, None)))
            self.action_mask = self._masks
        if members.get("observe") is not None:
            self._observation = self._observed_layout(tried.states)
            self._observe = self._add("observe", {"state": tried.state}, self._observation)
        if self._observe or members.get("num_states") is not None:
            self.observe = self._observed
            self.markov = members.get("markov", self._observe is None)
        names = entry_names(self._step, 0, tried.state, "state")
        if self._observe:
            named = isinstance(self._observation, Group) and self._observation.container not in (
                tuple,
                list,
            )
            names = self._observation.names("" if named else "observation")
        self.observation_names = members.get("observation_names") or names
        names = entry_names(self._step, 1, choices.layout, "action")
        self.action_names = members.get("action_names") or names

    def _add(
        self, name: str, arguments: dict[str, Layout], result: Layout, random: bool = False
    ) -> Rowwise:
        self._rowwise[name] = Rowwise(self._members[name], name, arguments, result, random)
        return self._rowwise[name]

    def _observed_layout(self, states: list[Any]) -> Layout:
        seen = [call(self._members["observe"], "observe", {"state": state}) for state in states]
        layout = layout_of(seen[0], "an observation")
        for state, observation in zip(states, seen, strict=True):
            try:
                layout = fitted(layout, observation)
            except Misfit as error:
                raise explained(error, "observe", f"given the state {state!r}") from None
        return layout

    def _check_members(self, examples: tuple[np.ndarray, np.ndarray]) -> None:
        """The trial has repeated the step. These are repeated in the same way."""
        seeds = np.arange(len(examples[0]), dtype=np.uint64)
        for name, rowwise in self._rowwise.items():
            batches = examples[: len(rowwise.arguments)]
            before = captured.snapshot(rowwise.function)
            if not np.array_equal(rowwise(*batches, seeds=seeds), rowwise(*batches, seeds=seeds)):
                raise trial.impure(name, "in a trial", trial.changed(rowwise.function, before))

    def _compile(self, examples: tuple[np.ndarray, np.ndarray], changes: list[str]) -> None:
        obstacle = None
        if changes:
            obstacle = Obstacle(f"it changes {', '.join(changes)}, outside its state")
        elif self._state.size > _MOST_COMPILED:
            obstacle = Obstacle(f"its state has over {_MOST_COMPILED:,} numbers")
        slow = "step"
        for name, rowwise in self._rowwise.items():
            if not self._rowwise["step"].address and obstacle:
                break
            found = rowwise.compile(*examples[: len(rowwise.arguments)])
            if found and not obstacle:
                obstacle = found
                slow = name
        step = CompiledStep(self._rowwise["step"], self._rowwise.get("duration"))
        self.compiled_step = step if all(part.address for part in step if part) else None
        self._snapshot = self._take_snapshot() if step.step.address else None
        if obstacle and str(obstacle) not in self._warned:
            self._warned.add(str(obstacle))
            self._warn(self._rowwise[slow], obstacle, examples)

    def _warn(self, slow: Rowwise, obstacle: Obstacle, examples: Sequence[np.ndarray]) -> None:
        began = time.perf_counter()
        slow(*examples[: len(slow.arguments)])
        speed = float(f"{len(examples[0]) / (time.perf_counter() - began):.2g}")
        warnings.warn(
            f"{slow.name} runs in Python, because {obstacle}. That makes about {speed:,.0f} calls "
            "a second, some hundred times slower than compiled code, so training sees fewer steps "
            "in its time. For speed, keep to numbers, tuples, arrays, math and NumPy",
            stacklevel=6,
        )

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        first = next_seed(generator)
        count = 1 if self._starts_alike else n
        try:
            states = [self._start(self._reseeded(first + k)) for k in range(count)]
            rows = rows_of(self._state, states)
        except Exception as error:
            raise explained(error, "start", "in a later run") from error
        whole = [kind is not float for kind in self._state.kinds]
        if not np.isfinite(rows).all() or (rows[:, whole] % 1).any():
            raise InputError("start gave a real number in place of a whole one, or NaN; use floats")
        return torch.from_numpy(rows).expand(n, -1).clone()

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        """Seeds in a row give independent numbers."""
        first = next_seed(generator)
        return torch.arange(first, first + n)

    def step(self, states: Tensor, actions: Tensor, seeds: Tensor) -> tuple[Tensor, ...]:
        out = self._on_rows("step", states, actions, seeds=seeds)
        reached, costs, ended = out.tensor_split(
            [self._state.size, self._state.size + self._costs], 1
        )
        return (reached, costs, ended) if ended.shape[1] else (reached, costs)

    def _durations(self, states: Tensor, actions: Tensor, seeds: Tensor) -> Tensor:
        return self._on_rows("duration", states, actions, seeds=seeds)

    def _masks(self, states: Tensor) -> Tensor:
        return self._on_rows("action_mask", states)

    def _observed(self, states: Tensor) -> Tensor:
        observations = self._on_rows("observe", states) if self._observe else states
        count = self._members.get("num_states")
        if count is None:
            return observations
        numbers = observations[:, 0].long()
        wrong = (numbers != observations[:, 0]) | (numbers < 0) | (numbers >= count)
        if observations.shape[1] > 1 or wrong.any():
            shown = observations[wrong.byte().argmax()].tolist()
            raise InputError(
                f"with num_states, an observation must be one whole number from 0 to {count - 1}, "
                f"not {self._observation.unpack(iter(shown))!r}"
            )
        return numbers

    def _on_rows(self, name: str, *batches: Tensor, seeds: Tensor | None = None) -> Tensor:
        rows = [to_numpy(batch.double()).reshape(len(batch), -1) for batch in batches]
        words = None if seeds is None else to_numpy(seeds).view(np.uint64)
        return torch.from_numpy(self._rowwise[name](*rows, seeds=words))

    def as_policy(self, policy: Policy) -> Policy:
        """A module takes a batch already. Any other function is a rule of one observation."""
        if isinstance(policy, nn.Module | Likeliest | BatchedRule):
            return policy
        rule = self.as_rule(policy)
        return Likeliest(rule) if rule.is_pure(self._observations) else rule

    def as_rule(self, rule: Callable[..., Any], parameters: Layout | None = None) -> BatchedRule:
        return BatchedRule(rule, self._observation, self._choices.from_rule, parameters)

    def as_batch(self, given: Any) -> Tensor:
        """From a list of observations in the user's own form, or from rows."""
        if not isinstance(given, list | tuple) or not given:
            return as_tensor(given, "observations")
        try:
            return torch.from_numpy(rows_of(self._observation, given))
        except Misfit as error:
            if all(np.shape(row) == (self._observation.size,) for row in given):
                return as_tensor(given, "observations")
            raise InputError(
                f"act takes a list of states, but got {error}; for one state, pass [state]"
            ) from None


class _Duration(Number):
    def pack(self, value: Any, row: list[Any]) -> None:
        super().pack(value, row)
        if row[-1] < 0:
            raise InputError(f"{value} is no time; a duration must be at least 0")

    def write(self, source: Any, value: str, at: int) -> None:
        source.require(f"{value} >= 0")
        super().write(source, value, at)
