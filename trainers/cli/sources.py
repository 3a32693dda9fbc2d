"""From a PROBLEM on the command line to a problem."""

import functools
import importlib
import os
import pathlib
import re
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any

from torchsa import models
from torchsa.core.errors import InputError
from torchsa.models import problems
from torchsa.models.adapting import as_problem
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.problem import Problem
from torchsa.models.problems.standard import STANDARD

FINITE: dict[str, Callable[..., FiniteMDP]] = {
    "two-state": problems.two_state,
    "two-state-constrained": functools.partial(problems.two_state, limit=0.5),
    "queue": problems.queue,
    "inventory": problems.inventory,
    "replacement": problems.replacement,
    "transmission": problems.transmission,
    "random": problems.random_mdp,
}
SIMULATORS: dict[str, Callable[[], Any]] = {
    "cart-pole": problems.CartPole,
    "queueing-network": problems.QueueingNetwork,
    "modulation": problems.AdaptiveModulation,
    **{name: standard.make for name, standard in STANDARD.items()},
}
_MODULE_AND_OBJECT = re.compile(r"[\w.]+:[\w.]+")


def built_in_name(name: str) -> str:
    return name.lower().replace("_", "-")


def open_problem(
    name: str,
    discount: float | None,
    limits: Sequence[float] | None = None,
    live: bool = False,
    branch: bool = False,
) -> Problem:
    """A built-in name, gym:ID, a file, or module:object."""
    key = built_in_name(name)
    suffix = pathlib.PurePath(name).suffix.lower()
    options: dict[str, Any] = {"discount": discount, "limits": limits or None, "branch": branch}
    problem: Problem
    if key in SIMULATORS:
        return as_problem(SIMULATORS[key](), **options)
    if key in FINITE:
        problem = FINITE[key](**({} if discount is None else {"discount": discount}))
    elif name.startswith("gym:"):
        from torchsa.models.gym.tables import has_table, make_env

        if name.count(":") > 1:  # Gymnasium imports the module that registers the ID
            _look_in_current_folder()
        with make_env(name.removeprefix("gym:")) as env:
            if live or branch or limits or not has_table(env):
                return as_problem(name, **options)
            problem = models.from_gymnasium(env, discount=discount)
    elif suffix == ".npz":
        problem = models.read_npz(name, discount=discount)
    elif suffix in (".mdp", ".pomdp"):
        problem = models.read_cassandra(name, discount=discount)
    elif _MODULE_AND_OBJECT.fullmatch(name):
        return _users_problem(name, options)
    elif suffix == ".py":
        raise InputError(f"name the object in it too, as in {pathlib.Path(name).stem}:MySimulator")
    else:
        raise InputError(
            f"unknown problem {name!r}; give one of {', '.join([*FINITE, *SIMULATORS])}, or "
            "gym:ID, module:object, or an .npz, .mdp or .pomdp file"
        )
    return as_problem(problem, limits=limits or None)


def open_finite(name: str, discount: float | None) -> FiniteMDP:
    problem = open_problem(name, discount)
    if not isinstance(problem, FiniteMDP):
        raise InputError(
            f"{name} has no exact answer, since it is no finite MDP; use torchsa train"
        )
    return problem


def open_function(name: str, taker: str) -> Any:
    if not _MODULE_AND_OBJECT.fullmatch(name):
        raise InputError(f"{taker} takes module:function, such as shop:today, not {name!r}")
    return _imported(name)


def _imported(name: str) -> Any:
    """The object that ``module:object`` names. The module may lie in the current folder."""
    module, _, path = name.partition(":")
    _look_in_current_folder()
    try:
        found = importlib.import_module(module.removesuffix(".py"))
    except (ImportError, SyntaxError, TypeError, ValueError) as error:
        frames = traceback.extract_tb(error.__traceback__)
        is_users = any(frame.name == "<module>" for frame in frames)
        if is_users and isinstance(error, TypeError | ValueError):
            raise
        raise InputError(f"cannot import {module!r}: {error}") from None
    try:
        return functools.reduce(getattr, path.split("."), found)
    except AttributeError:
        raise InputError(f"{module} has no object named {path!r}") from None


def _look_in_current_folder() -> None:
    if os.getcwd() not in sys.path:
        sys.path.insert(0, os.getcwd())


def _users_problem(name: str, options: dict[str, Any]) -> Problem:
    """A class or a function is called with no arguments."""
    found = _imported(name)
    return as_problem(functools.partial(found) if isinstance(found, type) else found, **options)
