"""The check that a deep copy of an environment repeats the original."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from gymnasium.utils import EzPickle

from torchsa.core.errors import InputError
from torchsa.models.functions.purity import no_global_draws
from torchsa.models.gym.copying import clone, layers
from torchsa.models.gym.stepping import Copies, Step

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment

_STRETCHES = (3, 7, 19, 41, 59)
"""The steps for which each pair of copies is followed. They differ, to start in varied states."""
_COPY_HOOKS = ("__deepcopy__", "__getstate__", "__setstate__", "__reduce__", "__reduce_ex__")
_DREW = (
    "branch=True needs each copy to have its own random state, but the environment draws from or "
    "seeds {}, which all copies share. Call super().reset(seed=seed) and draw from self.np_random, "
    "or leave branch out"
)


def check_copies(env: Any, problem: "Environment") -> None:
    """Refuse an environment whose copies go their own way. It is left as it was."""
    for layer in layers(env):
        if _is_rebuilt(layer):
            raise InputError(
                f"branch=True needs deep copies, but {type(layer).__name__} is an EzPickle, so its "
                "copy is rebuilt from scratch and forgets the episode. Write a __deepcopy__ that "
                "copies its state, or leave branch out"
            )
    with no_global_draws(_DREW), _stand_in(env) as stand_in:
        original = Copies([stand_in], problem)
        original.start(0)
        actions = _random_actions(original, problem)
        for length in _STRETCHES:
            _follow(original, actions, length)


def not_repeated(env: Any) -> InputError:
    """For a copy that has parted from its original, with the causes that are likely."""
    rebuilt = ""
    for layer in layers(env):
        hooks = [hook for hook in _COPY_HOOKS if _defines(layer, hook, beyond=object)]
        if hooks:
            rebuilt = (
                f"{type(layer).__name__}.{hooks[0]} may give a copy that is rebuilt from scratch: "
                "make it copy all the state. "
            )
    return InputError(
        f"branch=True needs deep copies that repeat the original, but a copy of "
        f"{type(env.unwrapped).__name__} gave other results for the same actions. {rebuilt}The "
        "copies may share state through a class attribute, a global or a closure: keep it on self. "
        "Or it may read a clock, or a global or unseeded generator: call super().reset(seed=seed) "
        "and draw from self.np_random. Otherwise leave branch out"
    )


def _follow(original: Copies, actions: Iterator[Any], length: int) -> None:
    """One copy keeps in step and one runs afterwards, since shared state can hide from either."""
    beside = original.fork()
    behind = original.fork()
    history = []
    for _ in range(length):
        action = next(actions)
        step = original.step_chain(0, action)
        _repeat(beside, action, step)
        history.append((action, step))
    for action, step in history:
        _repeat(behind, action, step)


def _repeat(copied: Copies, action: Any, expected: Step) -> None:
    try:
        step = copied.step_chain(0, action)
    except Exception as error:  # the original took this step without one
        raise not_repeated(copied.envs[0]) from error
    if not all(map(_same, step, expected)):
        raise not_repeated(copied.envs[0])


def _same(one: Any, other: Any) -> bool:
    if one is None or other is None:
        return one is other
    return np.array_equal(one, other, equal_nan=True)


def _random_actions(original: Copies, problem: "Environment") -> Iterator[Any]:
    """Each is allowed in the state that `original` is in when it is asked for."""
    space = copy.deepcopy(original.envs[0].action_space)
    space.seed(0)
    while True:
        mask = original.masks[0]
        if mask is None:
            batch = np.array([space.sample()])
        else:
            parts = np.split(mask, np.cumsum(problem.num_actions)[:-1])
            choices = [space.np_random.choice(np.flatnonzero(part)) for part in parts]
            batch = problem.actions(torch.tensor([choices]))
        yield problem.actions.split(batch)[0]


@contextmanager
def _stand_in(env: Any) -> Iterator[Any]:
    """A copy to step in the original's place.

    Meanwhile the original's attributes are the copy's. A closure over the original then follows
    the copy, as it would have followed the original, and cannot change what the caller holds.
    """
    stand_in = clone(env).env
    if stand_in.unwrapped is env.unwrapped:
        raise InputError(
            f"branch=True needs deep copies, but a copy of {type(env.unwrapped).__name__} is the "
            "same object, so they share state. Make __deepcopy__ return a new one, or leave branch "
            "out"
        )
    saved = [(layer, vars(layer)) for layer in layers(env)]
    try:
        for (layer, _), twin in zip(saved, layers(stand_in), strict=False):
            layer.__dict__ = vars(twin)
        yield stand_in
    finally:
        for layer, attributes in saved:
            layer.__dict__ = attributes


def _is_rebuilt(layer: Any) -> bool:
    if not isinstance(layer, EzPickle):
        return False
    return not any(_defines(layer, hook, beyond=EzPickle) for hook in _COPY_HOOKS)


def _defines(layer: Any, hook: str, beyond: type) -> bool:
    return getattr(type(layer), hook, None) is not getattr(beyond, hook, None)
