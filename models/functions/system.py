"""A step function of one system, in the form of a batched simulator."""

import pickle
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_tensor, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.policy import Likeliest, Policy
from torchsa.models.functions.explaining import explained
from torchsa.models.functions.jit.stream import Reseeded
from torchsa.models.functions.prepared import Prepared
from torchsa.models.functions.rules import BatchedRule
from torchsa.models.functions.values.declared import listed_values
from torchsa.models.functions.values.labels import Labels
from torchsa.models.functions.values.layouts import Layout, Misfit, rows_of
from torchsa.models.functions.values.naming import names_in_code
from torchsa.models.functions.values.outcome import batched_info
from torchsa.models.parts.finding import parts_of
from torchsa.numerics.generators import next_seed


class PlainSystem:
    """The batched simulator that calls a user's functions of one system on each row.

    A state is a row of float64, and the noise of a step is the seed of its `rng`.

    Attributes:
        prepared: the functions, which `refresh` replaces once they are stale.
        shows_state: whether an observation is the state itself.
    """

    prepared: Prepared
    observation_names: list[str]

    def __init__(self, step: Callable[..., Any], start: Any, members: dict[str, Any]) -> None:
        self.name = getattr(getattr(step, "func", step), "__name__", type(step).__name__)
        self._step = step
        self._start: Callable[..., Any] = start if callable(start) else partial(_constant, start)
        self._arguments = step, start, members
        self._starts_alike = not callable(start)
        self._members = members
        self._reseeded = Reseeded()
        self._told: set[str] = set()
        self.labels = Labels()
        self._prepare()
        self.shows_state = "observe" not in members
        vars(self).update(self._implied_members() | members | self._batched_members())
        self.declares_actions = "actions" in members

    def __reduce__(self) -> tuple[Any, ...]:
        """Compiled code cannot be copied, so a copy is built anew from the user's functions."""
        import cloudpickle

        try:
            return _rebuilt, (cloudpickle.dumps(self._arguments), self.labels.late, type(self))
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"{self.name} cannot be copied ({error}); build the model where it is used, as in "
                "the worker"
            ) from error

    def refresh(self) -> None:
        if self.prepared.stale:
            before = self.prepared
            self._prepare()
            if before.form != self.prepared.form:
                self.prepared = before
                raise InputError(
                    f"the state of {self.name} has changed its size, or its costs or info their "
                    "form; build it again"
                )
        self.prepared.audit()

    def as_actions(self, actions: Tensor) -> Any:
        """The actions as a list of what `step` takes, if the system has declared its `actions`."""
        if not self.declares_actions:
            return actions
        return self.prepared.choices.layout.unpack(to_numpy(actions).reshape(len(actions), -1))

    def label_of(self, entry: int, number: float) -> str | None:
        return self.prepared.observation.text(entry, number)

    def _prepare(self) -> None:
        self.prepared = Prepared(self._step, self._start, self._members, self.labels, self._told)

    def _implied_members(self) -> dict[str, Any]:
        prepared = self.prepared
        namer = self._step if self.shows_state else None
        return {
            "markov": self.shows_state,
            "observation_names": names_in_code(namer, 0, prepared.observation, "observation"),
            "action_names": names_in_code(self._step, 1, prepared.choices.layout, "action"),
        }

    def _batched_members(self) -> dict[str, Any]:
        given = self._members
        prepared = self.prepared
        return {
            "duration": self._durations if "duration" in given else None,
            "action_mask": self._masks if prepared.choices.masks else None,
            "action_values": listed_values(prepared.choices.layout),
            "action_space": prepared.choices.space,
            "parts": parts_of(prepared, given.get("parts"), given.get("static_features")),
            "observe": self._observed if "observe" in given or "num_states" in given else None,
        }

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return self.starts(n, generator)

    def starts(self, n: int, generator: torch.Generator, *more: list[Any]) -> Tensor:
        """The first states of n runs. `start` gets its `rng`, and its entry of each list."""
        first = next_seed(generator)
        count = 1 if self._starts_alike else n
        try:
            rngs = map(self._reseeded, range(first, first + count))
            states = list(map(self._start, rngs, *more))
            rows = rows_of(self.prepared.state, states)
        except Exception as error:
            raise explained(error, "start", "in a later run") from error
        whole = [kind is not float for kind in self.prepared.state.kinds]
        if not np.isfinite(rows).all() or (rows[:, whole] % 1).any():
            raise InputError("start gave a real number in place of a whole one, or NaN; use floats")
        return torch.from_numpy(rows).expand(n, -1).clone()

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        """A seed for each of n steps. Consecutive seeds give independent numbers."""
        first = next_seed(generator)
        return torch.arange(first, first + n)

    def step(self, states: Tensor, actions: Tensor, seeds: Tensor) -> tuple[Any, ...]:
        outcome = self.prepared.outcome
        out = self._on_rows("step", states, actions, seeds=seeds)
        reached, costs, info, *ended = out.split([part.size for part in outcome.parts], 1)
        if not outcome.info.size:
            return reached, costs, *ended
        return reached, costs, *ended, batched_info(outcome.info, info)

    def _durations(self, states: Tensor, actions: Tensor, seeds: Tensor) -> Tensor:
        return self._on_rows("duration", states, actions, seeds=seeds)

    def _masks(self, states: Tensor) -> Tensor:
        return torch.cat([self._on_rows(name, states) for name in self.prepared.choices.masks], 1)

    def _observed(self, states: Tensor) -> Tensor:
        observations = states if self.shows_state else self._on_rows("observe", states)
        count = self._members.get("num_states")
        if count is None:
            return observations
        numbers = observations[:, 0].long()
        wrong = (numbers != observations[:, 0]) | (numbers < 0) | (numbers >= count)
        if observations.shape[1] > 1 or wrong.any():
            shown = observations[wrong.byte().argmax()].tolist()
            raise InputError(
                f"with num_states, an observation must be one whole number from 0 to {count - 1}, "
                f"not {self.prepared.observation.value(shown)!r}"
            )
        return numbers

    def _on_rows(self, name: str, *batches: Tensor, seeds: Tensor | None = None) -> Tensor:
        rows = [to_numpy(batch.double()).reshape(len(batch), -1) for batch in batches]
        words = None if seeds is None else to_numpy(seeds).view(np.uint64)
        return torch.from_numpy(self.prepared(name, *rows, seeds=words))

    def as_policy(self, policy: Policy) -> Policy:
        """The policy as a function of a batch. All but a module are rules of one observation."""
        if isinstance(policy, nn.Module | Likeliest | BatchedRule):
            return policy
        rule = self.as_rule(policy)
        return Likeliest(rule) if rule.is_pure(self.examples()) else rule

    def examples(self) -> np.ndarray:
        """Observations on which to try a rule."""
        return self.prepared.observations

    def as_rule(self, rule: Callable[..., Any], parameters: Layout | None = None) -> BatchedRule:
        return BatchedRule(
            rule, self.prepared.observation, self.prepared.choices.from_rule, parameters
        )

    def as_batch(self, given: Any) -> Tensor:
        """Rows of numbers, from a list of observations in the user's own form, or from rows."""
        if not isinstance(given, list | tuple) or not given:
            return as_tensor(given, "observations")
        known = len(self.labels.late)
        try:
            rows = rows_of(self.prepared.observation, given)
        except Misfit as error:
            if all(np.shape(row) == (self.prepared.observation.size,) for row in given):
                return as_tensor(given, "observations")
            raise InputError(
                f"act takes a list of states, but got {error}; give each the form of start, and "
                "for one state, pass [state]"
            ) from None
        if new := self.labels.late[known:]:
            message = f"the model has not yet given the label {new[0]!r}; check its spelling"
            warnings.warn(message, stacklevel=3)
        return torch.from_numpy(rows)


def _constant(state: Any, rng: Any) -> Any:
    return state


def _rebuilt(arguments: bytes, late_labels: list[str], kind: Any = PlainSystem) -> PlainSystem:
    system = kind(*pickle.loads(arguments))
    for label in late_labels:
        system.labels.number(label)
    return system
