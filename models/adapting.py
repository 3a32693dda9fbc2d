"""From whatever a user hands over to a `Problem`."""

import sys
from typing import Any

from torchsa.core.errors import InputError
from torchsa.models.functions.simulator import FunctionSimulator
from torchsa.models.problem import Problem
from torchsa.models.simulators.simulation import Simulation


def as_problem(source: Any, *, branch: bool = False, **options: Any) -> Problem:
    """Wrap a Gymnasium environment or a simulator, with `discount` and `limits` if given.

    `branch` is as in `Environment`. Simulators and finite models branch without being asked.
    """
    if isinstance(source, Problem):
        if branch and not source.can_branch:
            raise InputError(f"{source!r} cannot branch; give branch=True where it is built")
        own = source.options()
        overridden = any(value not in (None, own[name]) for name, value in options.items())
        if overridden and isinstance(source, FunctionSimulator):
            return Simulation(source, **options)
        for name, value in options.items():
            if value not in (None, own[name]):
                raise InputError(f"{source!r} sets its own {name}; change it where it is built")
        return source
    if isinstance(source, str):
        source = source.removeprefix("gym:")
    elif not _is_environment(source):
        return Simulation(source, **options)
    from torchsa.models.gym.environment import Environment

    return Environment(source, branch=branch, **options)


def _is_environment(source: Any) -> bool:
    """Whoever holds one has imported Gymnasium, so it need not be imported here."""
    gymnasium = sys.modules.get("gymnasium")
    if gymnasium is None:
        return False
    return isinstance(source, gymnasium.Env | gymnasium.vector.VectorEnv)
