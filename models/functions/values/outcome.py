"""What a step function returns: the next state, the cost, and perhaps its end and its info."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.functions.jit.inner import jitable
from torchsa.models.functions.jit.source import Place, Source
from torchsa.models.functions.jit.stack import not_none
from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import ARRAY_KINDS, Array, Layout, Misfit, Number
from torchsa.models.scores.info import FORM, MOST_NUMBERS, sides_of

NOT_A_FLAG = (
    "The third value is the flag terminated, which is True or False; put any other figure in a "
    "dict, as in return state, cost, {'late': late}"
)
_NOT_A_MASK = "It must be finite. To forbid an action in some states, give an action_mask"


def without_info(result: Any) -> tuple[Any, Mapping[str, Any] | None]:
    """A step's result, and the dict that it ends with, if any."""
    if isinstance(result, tuple) and len(result) > 2 and isinstance(result[-1], Mapping):
        return result[:-1], result[-1]
    return result, None


def info_layout(info: Mapping[str, Any]) -> Group:
    """The layout of a step's info, in which every number is real."""

    def of_side(side: Any) -> Layout:
        array = np.asarray(side)
        if array.dtype.kind not in ARRAY_KINDS or not array.size:
            raise ValueError
        return Array(array.shape, np.dtype(float)) if array.ndim else Number(float)

    parts = []
    for name, value in info.items():
        try:
            if not isinstance(name, str):
                raise ValueError
            sides = tuple(map(of_side, sides_of(value)))
        except ValueError:
            raise InputError(f"step's info has {value!r:.100} under {name!r}. {FORM}") from None
        parts.append(Group(tuple, (0, 1), sides) if sides[1:] else sides[0])
    layout = Group(dict, tuple(info), tuple(parts))
    check_size(layout.size, "a step's info", "Report fewer groups.", MOST_NUMBERS)
    return layout


@dataclass(frozen=True)
class Outcome(Group):
    """The layout of a step's result: next state, cost, info, and `terminated` if it has one.

    That flag may be left out when it is False. When it is True the next state does not matter. If
    that does not fit, as None does not, the present state takes its place.
    """

    goes_on: bool = True
    """False if the trial met no next state at all."""

    @classmethod
    def of(
        cls, state: Layout, cost: Layout, info: Group, terminates: bool, goes_on: bool
    ) -> "Outcome":
        parts = (state, cost, info, Number(bool))[: 3 + terminates]
        return cls(tuple, tuple(range(len(parts))), parts, goes_on=goes_on)

    @property
    def terminates(self) -> bool:
        return len(self.parts) == 4

    @property
    def info(self) -> Any:
        return self.parts[2]

    def names(self, stem: str) -> list[str]:
        stems = "the next state", "the cost", "info", "terminated"
        return [n for part, own in zip(self.parts, stems, strict=False) for n in part.names(own)]

    def pack(self, value: Any, row: list[Any]) -> None:
        result, info = without_info(value)
        if not isinstance(result, tuple | list) or len(result) not in (2, 3):
            raise Misfit(f"{value!r} where a tuple of the next state and the cost belongs")
        reached, cost, *ended = result
        if ended and not self.terminates:
            raise InputError(
                "it returned terminated here, but nowhere in its trial, so it was taken to have no "
                "episodes; return terminated at every step, with False where the episode goes on"
            )
        start = len(row)
        try:
            self.parts[0].pack(reached, row)
        except Misfit:
            if ended != [True]:
                raise
            row[start:] = [math.nan] * self.parts[0].size
        self.parts[1].pack(cost, row)
        if info or self.info.keys:
            self.info.pack(info, row)
        if self.terminates:
            self.parts[3].pack(ended[0] if ended else False, row)

    def excuse(self, out: np.ndarray, fits: np.ndarray, states: np.ndarray) -> None:
        """Replace, in place, each state after an episode's end that does not fit."""
        if self.terminates:
            size = self.parts[0].size
            ignored = (out[:, -1] == 1) & ~fits[:, :size].all(1)
            out[ignored, :size] = states[ignored]
            fits[ignored, :size] = True

    def advice(self, column: int, value: float) -> str | None:
        """How to mend a cost or a flag that does not fit. None for the state and the info."""
        if self.terminates and column == self.size - 1:
            return NOT_A_FLAG
        is_cost = 0 <= column - self.parts[0].size < self.parts[1].size
        return _NOT_A_MASK if is_cost and math.isinf(value) else None

    def write(self, source: Source, value: str, at: Place) -> None:
        state, cost, info, *ended = self.parts
        length = 2 + len(ended) + bool(info.size)
        source.require(f"len({value}) == {length}")
        cost.write(source, source.variable(f"{value}[1]"), state.size)
        if info.size:
            source.has_mixed_dicts = True
            source.info_keys = self.info.keys
            info.write(source, source.variable(f"{value}[{length - 1}]"), state.size + cost.size)
        reached = source.variable(f"{value}[0]")
        if ended:
            ended[0].write(source, f"{value}[2]", self.size - 1)
            source.otherwise = source.call(_stay, "first", "out", state.size, f"{value}[2]")
            source.require(f"{reached} is not None" if self.goes_on else "False")
        if self.goes_on:
            state.write(source, source.variable(source.call(not_none, reached)), 0)


def batched_info(layout: Group, rows: Tensor) -> dict[str, Any]:
    """The info as a batched simulator gives it, from ``[count, layout.size]``."""
    return dict(zip(layout.keys, _shaped(layout, rows), strict=True))


def _shaped(layout: Layout, rows: Tensor) -> Any:
    if isinstance(layout, Group):
        blocks = rows.split([part.size for part in layout.parts], 1)
        return tuple(map(_shaped, layout.parts, blocks))
    return rows.reshape(len(rows), *getattr(layout, "shape", ()))


@jitable
def _stay(state: Any, out: Any, size: int, ended: Any) -> int:
    for k in range(size):
        out[k] = state[k]
    return 0 if ended else 1
