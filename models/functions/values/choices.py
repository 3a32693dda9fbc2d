"""The form in which a step function gets its action."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsa.actions import ActionSpace, Product, Real, declared_space
from torchsa.core.checks import MAX_COUNT, check_size, integer
from torchsa.core.errors import InputError
from torchsa.models.functions.explaining import call, explained, given
from torchsa.models.functions.jit.source import Place, Source
from torchsa.models.functions.values.declared import read_actions
from torchsa.models.functions.values.groups import Group, layout_of
from torchsa.models.functions.values.layouts import Array, Layout, Misfit, Number, packed

_TOO_MANY = "Make it a tuple of several decisions, or use action_size."


class Choices:
    """An action of a `space` as a `layout`, with which to try a function out.

    Attributes:
        masks: the functions of the state whose results, side by side, are a row of the masks.
        from_rule: the layout of a rule's result. It is of floats, so that the space can say what
            is wrong with it.
    """

    def __init__(
        self, layout: Layout, space: ActionSpace, action_mask: Any, from_rule: Layout
    ) -> None:
        self.layout = layout
        self.space = space
        self.from_rule = _OneNumber(float) if from_rule == Number(float) else from_rule
        self.masks = {} if action_mask is None else {"action_mask": action_mask}
        if isinstance(space, Product):
            self.masks = {name: function for name, (function, _) in space.functions.items()}

    @classmethod
    def forms(cls, members: dict[str, Any]) -> Iterator["Choices"]:
        """The forms in which a step may want its action: plain numbers first, and then an array."""
        counts, size = members.get("num_actions"), members.get("action_size")
        mask = members.get("action_mask")
        if sum(name in members for name in ("actions", "num_actions", "action_size")) != 1:
            raise InputError(
                "give actions, such as actions=Integer(0, 20); or else either num_actions, or "
                "action_size for continuous actions"
            )
        if "actions" in members:
            if "action_bounds" in members:
                raise InputError("actions hold their own bounds; leave action_bounds out")
            by_scores = "parts" in members or "data" in members
            space, layout = read_actions(members["actions"], mask, by_scores)
            return iter([cls(layout, space, mask, layout.at_least(float))])
        if size is not None:
            check_size(integer(size, "action_size"), "an action", "Use fewer.", MAX_COUNT)
        space = declared_space(counts, size, members.get("action_bounds"))
        check_size(space.mask_size, "num_actions", _TOO_MANY, MAX_COUNT)
        layouts = _plain_layouts(space)
        count = layouts[0].size
        numbers = Group(tuple, tuple(range(count)), (Number(float),) * count)
        return (cls(each, space, mask, numbers if count > 1 else Number(float)) for each in layouts)

    def mask_layout(self, name: str, state: Any) -> Layout:
        """The layout of what one of the `masks` returns."""
        return self._layout_of(name, call(self.masks[name], name, {"state": state}))

    def _layout_of(self, name: str, value: Any) -> Layout:
        if name == "action_mask" or not isinstance(self.space, Product):
            return layout_of(value, "the mask").at_least(int)
        length = self.space.functions[name][1]
        layout = layout_of(value, name).at_least(float)
        if np.ndim(value) == 0:
            return _Repeated(float, length)
        if layout.size != length:
            raise InputError(f"{name} gave {layout.size} numbers; it must give one, or {length}")
        return layout

    def _mask_row(self, state: Any) -> list[Any]:
        row = []
        for name, function in self.masks.items():
            value = call(function, name, {"state": state})
            try:
                row += packed(self._layout_of(name, value), value)
            except Misfit as error:
                raise explained(error, name, given({"state": state})) from None
        return row

    def draw(self, state: Any, generator: np.random.Generator) -> Any:
        """A random action that is allowed in this state, as `step` takes it."""
        space = self.space
        if isinstance(space, Product):
            row = self._mask_row(state)
            masks = space.read_masks([row], "action_mask", 1) if row else None
            lower, upper = (side.numpy() for side in space.reach(masks))
            scores = _within(lower, upper, generator)
            return self.layout.value(space.decode(torch.from_numpy(scores)[None], masks)[0].numpy())
        if isinstance(space, Real):
            unbounded = torch.full([space.size], np.inf)
            lower, upper = (side.numpy() for side in space.bounds or (-unbounded, unbounded))
            return self.layout.value(_within(lower, upper, generator))
        counts = np.atleast_1d(np.array(space.num_actions))
        mask = self._mask_row(state)
        allowed = np.array(mask, bool) if self.masks else np.ones(space.mask_size, bool)
        options = [np.flatnonzero(part) for part in np.split(allowed, counts.cumsum()[:-1])]
        if len(allowed) != space.mask_size or not all(map(len, options)):
            raise InputError(
                f"action_mask gave {mask!r:.200} for the state {state!r:.200}; it must give "
                f"{space.mask_size} flags, with several decisions' side by side, and allow at "
                "least one action for each decision"
            )
        return self.layout.value([generator.choice(each) for each in options])


def _plain_layouts(space: ActionSpace) -> list[Layout]:
    if isinstance(space, Real):
        array = Array((space.size,), np.dtype(float))
        return [Number(float), array] if space.size == 1 else [array]
    if isinstance(space.num_actions, tuple):
        return [layout_of(form(space.num_actions), "an action") for form in (tuple, np.array)]
    return [Number(int)]


def _within(lower: np.ndarray, upper: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    values = generator.normal(size=len(lower))
    bounded = np.isfinite(upper - lower)
    values[bounded] = generator.uniform(lower[bounded], upper[bounded])
    return values.clip(lower, upper)


class _OneNumber(Number):
    """A number that may come alone, or in a sequence of one."""

    def pack(self, value: Any, row: list[Any]) -> None:
        alone = isinstance(value, tuple | list) and len(value) == 1
        super().pack(value[0] if alone else value, row)


@dataclass(frozen=True)
class _Repeated(Number):
    """One bound for all the entries of a decision."""

    times: int

    @property
    def kinds(self) -> list[type]:
        return [self.kind] * self.times

    def names(self, stem: str) -> list[str]:
        return [stem] * self.times

    def pack(self, value: Any, row: list[Any]) -> None:
        super().pack(value, row)
        row.extend(row[-1:] * (self.times - 1))

    def write(self, source: Source, value: str, at: Place) -> None:
        with source.loop(self.times) as k:
            super().write(source, value, f"{at} + {k}")
