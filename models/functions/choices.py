"""The form in which a step function gets its action."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchsa.actions import ActionSpace, declared_space
from torchsa.actions.real import Real
from torchsa.core.checks import check_size, integer
from torchsa.core.errors import InputError
from torchsa.models.functions.explaining import call
from torchsa.models.functions.groups import Group, layout_of
from torchsa.models.functions.layouts import Array, Layout, Number, packed

_MOST_ENTRIES = 10_000_000
_TOO_MANY = "Make it a tuple of several decisions, or use action_size."


class Choices:
    """An action as a `layout`, with which to try a function out under its `action_mask`."""

    def __init__(self, layout: Layout, space: ActionSpace, action_mask: Any) -> None:
        self.layout = layout
        self._space = space
        self._action_mask = action_mask

    @classmethod
    def forms(cls, members: dict[str, Any]) -> Iterator["Choices"]:
        """An int, a tuple of them or a float; and then an array, for a function that needs one."""
        counts, size = members.get("num_actions"), members.get("action_size")
        if (counts is None) == (size is None):
            raise InputError("give either num_actions, or action_size for continuous actions")
        if size is not None:
            check_size(integer(size, "action_size"), "an action", "Use fewer.", _MOST_ENTRIES)
        space = declared_space(counts, size, members.get("action_bounds"))
        check_size(space.mask_size, "num_actions", _TOO_MANY, _MOST_ENTRIES)
        layouts: list[Layout] = [Number(int)]
        if isinstance(space, Real):
            layouts = [Number(float)] if space.size == 1 else []
            layouts.append(Array((space.size,), np.dtype(float)))
        elif isinstance(space.num_actions, tuple):
            layouts = [
                layout_of(form(space.num_actions), "an action") for form in (tuple, np.array)
            ]
        return (cls(layout, space, members.get("action_mask")) for layout in layouts)

    @property
    def from_rule(self) -> Layout:
        """Of floats, so that the action space can say what is wrong with a rule's choice."""
        size = self.layout.size
        if size == 1:
            return _OneNumber(float)
        return Group(tuple, tuple(range(size)), (Number(float),) * size)

    def draw(self, state: Any, generator: np.random.Generator) -> Any:
        space = self._space
        if isinstance(space, Real):
            return self.layout.value(_within_bounds(space, generator))
        counts = np.atleast_1d(np.array(space.num_actions))
        allowed = np.ones(space.mask_size, bool)
        if self._action_mask is not None:
            mask = call(self._action_mask, "action_mask", {"state": state})
            allowed = np.array(packed(layout_of(mask, "the mask"), mask), bool)
        options = [np.flatnonzero(part) for part in np.split(allowed, counts.cumsum()[:-1])]
        if len(allowed) != space.mask_size or not all(map(len, options)):
            raise InputError(
                f"action_mask gave {mask!r:.200} for the state {state!r:.200}; it must give "
                f"{space.mask_size} flags, with several decisions' side by side, and allow at "
                "least one action for each decision"
            )
        return self.layout.value([generator.choice(each) for each in options])


def _within_bounds(space: Real, generator: np.random.Generator) -> np.ndarray:
    values = generator.normal(size=space.size)
    if space.bounds is None:
        return values
    lower, upper = (side.numpy() for side in space.bounds)
    bounded = np.isfinite(upper - lower)
    values[bounded] = generator.uniform(lower[bounded], upper[bounded])
    return values.clip(lower, upper)


class _OneNumber(Number):
    """Alone, or in a sequence of one."""

    def pack(self, value: Any, row: list[Any]) -> None:
        alone = isinstance(value, tuple | list) and len(value) == 1
        super().pack(value[0] if alone else value, row)
