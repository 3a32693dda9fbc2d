"""A step function on recorded data, in the form of a batched simulator."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.models.functions import purity
from torchsa.models.functions.jit.captured import Capture
from torchsa.models.functions.prepared import Prepared
from torchsa.models.functions.rules import BatchedRule
from torchsa.models.functions.system import PlainSystem
from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import Layout
from torchsa.models.recorded.feed import CURSOR, Feed, uniform_levels

_UNSUITED = ("discount", "time_limit", "duration", "observe", "num_states")


class RecordedSystem(PlainSystem):
    """The batched simulator of a step function that takes a row of recorded data.

    A state's row ends with a cursor. An observation is the user's state, and then the windows.
    Runs begin at random in the training periods, and stay there.
    """

    feed: Feed

    def __init__(self, step: Callable[..., Any], start: Any, members: dict[str, Any]) -> None:
        for name in members.keys() & _UNSUITED:
            raise InputError(
                f"a system on recorded data is judged by its mean cost in a period, and its "
                f"policy sees its state; leave {name} out"
            )
        if not _takes(step, 4):
            raise InputError("with data, step takes the present row: step(state, action, rng, row)")
        self.feed = Feed(members["data"], members.get("parts"))
        self._opens_by_history = callable(start) and not _takes(start, 1)
        super().__init__(step, start, members)
        if self.prepared.outcome.terminates:
            raise InputError(
                "recorded series end by themselves; return only the state, the cost and any info"
            )
        self.observe = self._observed
        if "observation_names" not in members:
            self.observation_names += self.feed.windows.names("")

    @property
    def size(self) -> int:
        """The numbers in the user's state."""
        return self.prepared.state.size

    def _prepare(self) -> None:
        def start(rng: Any) -> Any:
            if not self._opens_by_history:
                return self._start(rng)
            cursors, _ = self.feed.draw(rng.random((2, 1)))
            return self._start(rng, self._histories(cursors)[0])

        purity.check_generators(Capture(self._start), "start")
        # The row comes with the action, so that a witness of a compiled call holds it too.
        step = _calling(self._step, "state, given, rng", "state, given[0], rng, given[1]")
        self.prepared = Prepared(step, start, self._members, self.labels, self._told, self.feed)

    def _histories(self, cursors: np.ndarray) -> list[Any]:
        return self.feed.windows.unpack(self.feed.windows_at(cursors[:, 0], np.nan))

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return self.begin_at(self.feed.draw(uniform_levels(n, generator)).cursors, generator)

    def begin_at(self, cursors: np.ndarray, generator: torch.Generator) -> Tensor:
        more = [self._histories(cursors)] if self._opens_by_history else []
        states = self.starts(len(cursors), generator, *more)
        return torch.cat([states, torch.from_numpy(cursors).double()], 1)

    def step(self, states: Tensor, actions: Tensor, seeds: Tensor) -> tuple[Any, ...]:
        position, begin, end = states[:, -CURSOR:].T
        rows = torch.from_numpy(self.feed.rows_at(position.long().numpy()))
        given = torch.cat([actions.double(), rows], 1)
        reached, *results = super().step(states[:, : self.size], given, seeds)
        following = (position + 1).where(position + 1 < end, begin)
        return torch.column_stack([reached, following, begin, end]), *results

    def rows_from(self, root: Tensor, steps: int) -> dict[str, np.ndarray]:
        """The rows that a run from this one state meets, as a column for each number."""
        position, begin, end = root[0, -CURSOR:].long().tolist()
        rows = self.feed.rows_at(begin + (position - begin + np.arange(steps)) % (end - begin))
        return dict(zip(self.feed.row.names(""), rows.T, strict=True))

    def _masks(self, states: Tensor) -> Tensor:
        return super()._masks(states[:, : self.size])

    def _observed(self, states: Tensor) -> Tensor:
        windows = self.feed.windows_at(states[:, -CURSOR].long().numpy())
        return torch.cat([states[:, : self.size], torch.from_numpy(windows)], 1)

    def label_of(self, entry: int, number: float) -> str | None:
        return super().label_of(entry, number) if entry < self.size else None

    def examples(self) -> np.ndarray:
        states = self.prepared.observations
        cursors, _ = self.feed.draw(np.random.default_rng(0).random((2, len(states))))
        return np.hstack([states, self.feed.windows_at(cursors[:, 0], np.nan)])

    def as_rule(self, rule: Callable[..., Any], parameters: Layout | None = None) -> BatchedRule:
        if not _takes(rule, 2 if parameters is None else 3):
            raise InputError(
                "on recorded data a rule also takes the history: rule(state, rows), or for "
                "tune_rule, rule(state, rows, x)"
            )
        seen = Group(tuple, (0, 1), (self.prepared.state, self.feed.windows))
        action = self.prepared.choices.from_rule
        more = "" if parameters is None else "x"
        function = _calling(rule, f"seen, {more}", f"seen[0], seen[1], {more}")
        return BatchedRule(function, seen, action, parameters, self.size + self.feed.hidden)

    def observations_of(self, states: Any, rows: Any) -> Tensor:
        """The observations, from the states and the rows that `act` is given."""
        data = self.feed.data
        batch = self.as_batch(states).double()
        shape = [len(batch), *self.feed.windows.parts[0].shape]  # type: ignore[attr-defined]
        wanted = f"a dict with an array {shape} for each of {', '.join(data.columns)}"
        if not isinstance(rows, Mapping) or len(rows) != len(data.columns):
            raise InputError(f"act takes the states and their rows: {wanted}")
        given = {data.column_called(name): np.array(values, float) for name, values in rows.items()}
        for name in data.columns:
            if (found := list(np.shape(given.get(name, 0)))) != shape:
                raise InputError(
                    f"rows[{name!r}] has shape {found}; give {wanted}. "
                    "The last entry is the present, which may be NaN unless it is known"
                )
        windows = np.hstack([given[name].reshape(len(batch), -1) for name in data.columns])
        windows[:, self.feed.hidden] = 0
        return torch.cat([batch.reshape(len(batch), -1), torch.from_numpy(windows)], 1)


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # it has no signature
        pass
    return True


def _calling(function: Any, parameters: str, arguments: str) -> Callable[..., Any]:
    """The function with other parameters. It counts as the user's code, and so can be compiled."""
    is_plain = inspect.isroutine(function) or isinstance(function, functools.partial)
    names = {"function": function if is_plain else function.__call__, "__name__": "__main__"}
    return eval(f"lambda {parameters}: function({arguments})", names)
