"""What a step function returns: the next state, the cost, and perhaps whether the episode ends."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.functions.groups import Group
from torchsa.models.functions.inner import jitable
from torchsa.models.functions.layouts import Layout, Misfit, Number
from torchsa.models.functions.source import Place, Source
from torchsa.models.functions.stack import not_none

NOT_A_FLAG = (
    "The third value is the flag terminated, which is True or False; leave any other figure out"
)
_NOT_A_MASK = "It must be finite. To forbid an action in some states, give an action_mask"


@dataclass(frozen=True)
class Outcome(Group):
    """`terminated` may be left out when it is False.

    When it is True the next state does not matter. If that does not fit, as None does not, the
    present state takes its place.
    """

    goes_on: bool = True
    """False if the trial met no next state at all."""

    @classmethod
    def of(cls, state: Layout, cost: Layout, terminates: bool, goes_on: bool) -> "Outcome":
        parts = (state, cost, Number(bool))[: 2 + terminates]
        return cls(tuple, tuple(range(len(parts))), parts, goes_on=goes_on)

    @property
    def terminates(self) -> bool:
        return len(self.parts) == 3

    def names(self, stem: str) -> list[str]:
        stems = "the next state", "the cost", "terminated"
        return [n for part, own in zip(self.parts, stems, strict=False) for n in part.names(own)]

    def pack(self, value: Any, row: list[Any]) -> None:
        if self.terminates and isinstance(value, tuple) and len(value) == 2:
            value = (*value, False)
        if not self.terminates and isinstance(value, tuple) and len(value) == 3:
            raise InputError(
                "it returned terminated here, but nowhere in its trial, so it was taken to have no "
                "episodes; return terminated at every step, with False where the episode goes on"
            )
        start = len(row)
        try:
            super().pack(value, row)
        except Misfit:
            if not (self.terminates and isinstance(value, tuple) and value[2:] == (True,)):
                raise
            row[start:] = [math.nan] * self.parts[0].size
            self.parts[1].pack(value[1], row)
            row.append(True)

    def excuse(self, out: np.ndarray, fits: np.ndarray, states: np.ndarray) -> None:
        """In packed rows, and in the flags of which entries fit, let pass a state after the end."""
        if self.terminates:
            size = self.parts[0].size
            ignored = (out[:, -1] == 1) & ~fits[:, :size].all(1)
            out[ignored, :size] = states[ignored]
            fits[ignored, :size] = True

    def advice(self, column: int, value: float) -> str | None:
        """For a number that does not fit, unless it is in the state."""
        if self.terminates and column == self.size - 1:
            return NOT_A_FLAG
        return _NOT_A_MASK if column >= self.parts[0].size and math.isinf(value) else None

    def write(self, source: Source, value: str, at: Place) -> None:
        state, cost, *ended = self.parts
        source.require(f"len({value}) == {len(self.parts)}")
        cost.write(source, source.variable(f"{value}[1]"), state.size)
        reached = source.variable(f"{value}[0]")
        if ended:
            ended[0].write(source, f"{value}[2]", self.size - 1)
            source.otherwise = source.call(_stay, "first", "out", state.size, f"{value}[2]")
            source.require(f"{reached} is not None" if self.goes_on else "False")
        if self.goes_on:
            state.write(source, source.variable(source.call(not_none, reached)), 0)


@jitable
def _stay(state: Any, out: Any, size: int, ended: Any) -> int:
    for k in range(size):
        out[k] = state[k]
    return 0 if ended else 1
