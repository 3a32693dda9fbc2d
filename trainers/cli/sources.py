"""From a PROBLEM on the command line to a problem."""

import pathlib
from collections.abc import Callable

from torchsa._errors import InputError
from torchsa.models import problems
from torchsa.models.mdp import FiniteMDP
from torchsa.models.npz import read_npz

BUILT_IN: dict[str, Callable[..., FiniteMDP]] = {
    "two-state": problems.two_state,
    "queue": problems.queue,
    "inventory": problems.inventory,
    "random": problems.random_mdp,
}


def built_in_name(name: str) -> str:
    return name.lower().replace("_", "-")


def open_problem(name: str, discount: float | None) -> FiniteMDP:
    if built_in_name(name) in BUILT_IN:
        return BUILT_IN[built_in_name(name)](discount=discount)
    if name.startswith("gym:"):
        from torchsa.models.gym_table import from_gymnasium

        return from_gymnasium(name.removeprefix("gym:"), discount=discount)
    if pathlib.PurePath(name).suffix.lower() == ".npz":
        return read_npz(name, discount=discount)
    raise InputError(
        f"unknown problem {name!r}; give one of {', '.join(BUILT_IN)}, or gym:ID, or an .npz file"
    )
