"""From whatever a user hands over to a `Problem`."""

import inspect
import sys
from typing import Any

from torchsa.core.errors import InputError
from torchsa.models.functions.simulator import FunctionSimulator
from torchsa.models.problem import Problem
from torchsa.models.simulators.simulation import Simulation


def as_problem(source: Any, *, branch: bool = False, **options: Any) -> Problem:
    """Wrap a Gymnasium environment or a simulator, with `discount` and `limits` if given.

    A function that makes one will do too.
    `branch` is as in `Environment`. Simulators and finite models branch without being asked.
    """
    if isinstance(source, Problem):
        if branch and not source.can_branch:
            raise InputError(f"{source!r} cannot branch; give branch=True where it is built")
        own = source.options()
        changed = [name for name, value in options.items() if value not in (None, own[name])]
        if not changed:
            return source
        if isinstance(source, FunctionSimulator):
            return Simulation(source, **options)
        raise InputError(f"{source!r} sets its own {changed[0]}; change it where it is built")
    if isinstance(source, str):
        source = source.removeprefix("gym:")
    elif _makes_one(source):
        made = source()
        if not _is_environment(made) or hasattr(made, "num_envs"):
            return as_problem(made, branch=branch, **options)
        made.close()
    elif not _is_environment(source):
        if hasattr(source, "observation_space") and not hasattr(source, "noise"):
            raise InputError(
                f"{type(source).__name__} has spaces, but is not a Gymnasium environment; derive "
                "it from gymnasium.Env, or for the gym package convert it with shimmy"
            )
        return Simulation(source, **options)
    from torchsa.models.gym.environment import Environment

    return Environment(source, branch=branch, **options)


def _makes_one(source: Any) -> bool:
    """Whether it is a function of no arguments, or the class of a Gymnasium environment."""
    if isinstance(source, type):
        gymnasium = sys.modules.get("gymnasium")
        if gymnasium is None or not issubclass(source, gymnasium.Env):
            return False
    elif not callable(source) or hasattr(source, "step"):
        return False
    try:
        inspect.signature(source).bind()
    except (TypeError, ValueError):
        name = getattr(getattr(source, "func", source), "__name__", source)
        raise InputError(
            f"{name} is not a problem. For a step function, pass FunctionSimulator({name}, start, "
            "num_actions=...). A class or a function that makes a problem must need no arguments; "
            "otherwise pass an instance"
        ) from None
    return True


def _is_environment(source: Any) -> bool:
    """Whoever holds one has imported Gymnasium, so it need not be imported here."""
    gymnasium = sys.modules.get("gymnasium")
    if gymnasium is None:
        return False
    return isinstance(source, gymnasium.Env | gymnasium.vector.VectorEnv)
