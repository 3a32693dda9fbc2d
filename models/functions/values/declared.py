"""From the `actions` that a user declares, to an action space and the layout of an action."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchsa.actions import ActionSpace, Choice, Decisions, Integer, MultiBinary, Product, Real
from torchsa.actions.product import Decision
from torchsa.core.errors import InputError
from torchsa.models.functions.jit.inner import jitable
from torchsa.models.functions.jit.source import Place, Source, Uncompilable
from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import Array, Layout, Misfit, Number

_MOST_LISTED = 1000
"""A policy gives each value of a lone `Integer` a logit, if there are no more than these."""


def read_actions(actions: Any, mask: Any, by_scores: bool) -> tuple[ActionSpace, Layout]:
    """The space of the declared `actions`, and the layout in which `step` gets one.

    Single numbers with fixed bounds, all real or all discrete, have spaces with probabilities.
    Whatever else is a `Product`, as all is if it must be decoded `by_scores`.
    """
    actions = _from_gymnasium(actions)
    if mask is not None and not isinstance(actions, Choice | MultiBinary):
        raise InputError(
            "action_mask applies to a lone Choice or MultiBinary; for amounts, make low and high "
            "functions of the state"
        )
    named = _named(actions, "action")
    every = list(named.values())
    if not by_scores and not any(decision.shape for decision in every):
        if all(type(each) is Real and each.bounds and not each.has_budget for each in every):
            low, high = map(torch.cat, zip(*(vars(each)["bounds"] for each in every), strict=True))
            return Real(low, high), _layout(actions, every)
        choices = [choice for choice in map(_as_choice, every) if choice]
        if len(choices) == len(every):
            space = Decisions([each.width for each in choices]) if every[1:] else choices[0]
            return space, _layout(actions, list(choices))
    return Product(named, mask), _layout(actions, every)


def as_declared(members: dict[str, Any]) -> dict[str, Any]:
    """The members, with ``num_actions`` or ``action_size`` read into ``actions``."""
    released = {"num_actions", "action_size", "action_bounds"}
    counts, size = members.get("num_actions"), members.get("action_size")
    if "actions" in members or (counts is None) == (size is None):
        return members
    actions: Any
    if counts is None:
        bounds = Real.declared(members["action_size"], members.get("action_bounds")).bounds
        low, high = (None, None) if bounds is None else (side.squeeze() for side in bounds)
        actions = Real(low, high, size if size != 1 else ())
    else:
        actions = tuple(map(Choice, counts)) if np.ndim(counts) else Choice(counts)
    others = {name: each for name, each in members.items() if name not in released}
    return others | {"actions": actions}


def _from_gymnasium(space: Any) -> Any:
    if not any(kind.__module__.startswith("gymnasium.") for kind in type(space).__mro__):
        return space
    from gymnasium import spaces

    if isinstance(space, spaces.Tuple):
        return tuple(map(_from_gymnasium, space.spaces))
    if isinstance(space, spaces.Dict):
        return {key: _from_gymnasium(each) for key, each in space.spaces.items()}
    if isinstance(space, spaces.Discrete):
        return Choice(range(space.start, space.start + space.n) if space.start else int(space.n))
    if isinstance(space, spaces.MultiBinary):
        return MultiBinary(space.shape)
    if isinstance(space, spaces.MultiDiscrete):
        if not space.start.any() and not np.ptp(space.nvec):
            return Choice(int(space.nvec.max()), space.shape)
        return Integer(space.start, space.start + space.nvec - 1)
    if isinstance(space, spaces.Box):
        decision = (Real if space.low.dtype.kind == "f" else Integer)(space.low, space.high)
        decision.dtype = space.low.dtype.type
        return decision
    return space


def _items(actions: Any) -> dict[Any, Any]:
    items = dict(enumerate(actions)) if isinstance(actions, tuple | list) else actions
    if not isinstance(items, Mapping) or not items:
        raise InputError(
            "actions must be a Real, an Integer, a Choice or a MultiBinary, a tuple or dict of "
            f"them, or a Gymnasium space of such kinds, not {actions!r:.100}"
        )
    return dict(items)


def _named(actions: Any, name: str) -> dict[str, Decision]:
    if isinstance(actions, Decision):
        return {name: actions}
    named: dict[str, Decision] = {}
    for key, each in _items(actions).items():
        named |= _named(each, f"{name}[{key!r}]")
    return named


def _as_choice(decision: Decision) -> Choice | None:
    if isinstance(decision, Choice):
        return decision
    if not decision.whole or decision.has_budget or decision.bounds is None:
        return None
    low, high = map(float, decision.bounds)
    if high - low >= _MOST_LISTED:
        return None
    return Choice(range(int(low), int(high) + 1) if low else int(high) + 1)


def _layout(actions: Any, decisions: list[Decision]) -> Layout:
    """The layout of `actions`. It takes its `decisions` from the front of the list."""
    if not isinstance(actions, Decision):
        items = _items(actions)
        parts = tuple(_layout(each, decisions) for each in items.values())
        container = dict if isinstance(actions, Mapping) else type(actions)
        return Group(container, tuple(items), parts)
    decision = decisions.pop(0)
    plain: Layout = Number(int if np.dtype(decision.dtype).kind in "iub" else float)
    if decision.shape:
        plain = Array(decision.shape, np.dtype(decision.dtype))
    values = getattr(decision, "values", None)
    return plain if values is None else Listed(plain, values, type(np.array(values).item(0)))


def listed_values(layout: Layout) -> list[tuple[Any, ...] | None]:
    """For each number of an action, the values among which it is a place, if it is one."""
    if isinstance(layout, Group):
        return [values for part in layout.parts for values in listed_values(part)]
    return [layout.values if isinstance(layout, Listed) else None] * layout.size


@dataclass(frozen=True)
class Listed(Layout):
    """A choice's values, or an array of them. A row holds their `places` in the list."""

    places: Layout
    values: tuple[Any, ...]
    kind: type

    @property
    def kinds(self) -> list[type]:
        return self.places.kinds

    @cached_property
    def _table(self) -> np.ndarray:
        return np.array(self.values)

    @cached_property
    def _place_of(self) -> dict[Any, int]:
        return {value: place for place, value in enumerate(self.values)}

    def names(self, stem: str) -> list[str]:
        return self.places.names(stem)

    def unpack(self, rows: np.ndarray) -> list[Any]:
        found = self._table[np.array(self.places.unpack(rows))]
        return found.tolist() if found.ndim == 1 else list(found)

    def pack(self, value: Any, row: list[Any]) -> None:
        try:
            places = [self._place_of[each] for each in np.ravel(value).tolist()]
        except (KeyError, TypeError):
            raise Misfit(f"{value!r} where one of {list(self.values)!r:.200} belongs") from None
        self.places.pack(np.reshape(places, np.shape(value)), row)

    def widened(self, row: Any) -> Layout:
        self.places.widened(row)
        return self

    def _constant(self, source: Source) -> str:
        """The values in compiled code: names as a tuple, and numbers as an array."""
        return source.constant(self.values if self.kind is str else self._table)

    def read(self, source: Source, row: str, at: Place) -> str:
        places = source.variable(self.places.read(source, row, at))
        if isinstance(self.places, Array):
            return source.call(_taken, source.constant(self._table), places)
        return f"{self._constant(source)}[{places}]"

    def write(self, source: Source, value: str, at: Place) -> None:
        if isinstance(self.places, Array):
            raise Uncompilable("it returns an array of a Choice's values")
        source.add(f"out[{at}] = {source.call(_place, self._constant(source), value)}")
        source.require(f"out[{at}] >= 0")


@jitable
def _taken(table: np.ndarray, places: np.ndarray) -> np.ndarray:
    return table[places.ravel()].reshape(places.shape)


@jitable
def _place(values: Any, value: Any) -> int:
    for place in range(len(values)):
        if values[place] == value:
            return place
    return -1
