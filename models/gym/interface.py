"""Checks that an environment keeps to Gymnasium's interface."""

import inspect
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.gym.copying import layers

_RESET = "write reset(self, *, seed=None, options=None), which returns (observation, info)"
_STEP = "it must return (observation, reward, terminated, truncated, info)"


def check_reset(env: gymnasium.Env) -> None:
    """By its signature, so that a `TypeError` from inside it is not taken for this fault."""
    for depth, layer in enumerate(layers(env)):
        arguments = {"seed": 0, "options": None} if depth else {"seed": 0}  # wrappers pass both
        try:
            inspect.signature(layer.reset).bind(**arguments)
        except TypeError:
            raise InputError(
                f"{type(layer).__name__}.reset does not take {' and '.join(arguments)}; {_RESET}"
            ) from None
        except ValueError:  # compiled code may publish no signature
            pass


def check_distinct(envs: list[Any]) -> None:
    if len({id(env.unwrapped) for env in envs}) < len(envs):
        raise InputError(
            f"the copies of {type(envs[0].unwrapped).__name__} are all the same object, so their "
            "episodes would mix; make a new one in each call, or pass the environment itself"
        )


def reset(env: Any, seed: int) -> tuple[Any, Any]:
    result = env.reset(seed=seed)
    if not _is_tuple_with_info(result, 2):
        raise InputError(f"{type(env.unwrapped).__name__}.reset gave no info; {_RESET}")
    return result


def step(env: Any, action: Any) -> tuple[Any, Any, Any, Any, Any]:
    try:
        result = env.step(action)
    except ValueError as error:
        if len(layers(env)) == 1 or "(expected 5, got 4)" not in str(error):
            raise
        result = None  # a wrapper met the four values before we did
    if not _is_tuple_with_info(result, 5):
        raise InputError(f"{type(env.unwrapped).__name__}.step is in another style; {_STEP}")
    return result


def reward(given: Any) -> float:
    """One number in an array is that number."""
    try:
        return float(given) if isinstance(given, float | int) else float(np.asarray(given).item())
    except (TypeError, ValueError, RuntimeError):
        pass
    try:
        return float(given)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(
            f"the environment's reward is {given!r}, but it must be one number; add up its parts, "
            "or give some of them limits as info['cost']"
        ) from None


def _is_tuple_with_info(result: Any, length: int) -> bool:
    has_length = isinstance(result, tuple | list) and len(result) == length
    return has_length and isinstance(result[-1], Mapping)
