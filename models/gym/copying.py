"""Deep copies of an environment, and the random generators inside them."""

import copy
import random
from typing import Any, NamedTuple

import gymnasium
import numpy as np
import torch

from torchsa.core.errors import InputError
from torchsa.numerics.random import derive_seed

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)


class Clone(NamedTuple):
    env: Any
    generators: list[Any]
    """Every one that it holds, at any depth. Clones of one source list them in the same order."""

    def reseed(self, seed: int) -> None:
        for index, generator in enumerate(self.generators):
            _seed(generator, derive_seed(seed, index))


def clone(env: Any) -> Clone:
    """A deep copy of all that a step can change."""
    memo = {id(part): part for part in _constants(env)}
    try:
        copied = copy.deepcopy(env, memo)
    except Exception as error:
        raise InputError(
            f"branch=True needs deep copies, but {_uncopyable(env)} cannot be copied ({error}). "
            "Keep it outside the environment, write __deepcopy__, or leave branch out. A running "
            "SimPy or Ciw model cannot be copied; tune its rule with minimize"
        ) from error
    kinds = {kind for kind in set(map(type, memo.values())) if issubclass(kind, _GENERATORS)}
    return Clone(copied, [part for part in memo.values() if type(part) in kinds])


def layers(env: Any) -> list[Any]:
    """The wrappers from the outermost in, and then the environment itself."""
    found = [env]
    while isinstance(found[-1], gymnasium.Wrapper):
        found.append(found[-1].env)
    return found


def realign(clones: list[Clone], source: np.random.Generator) -> None:
    """Where clones have drawn different amounts, give their generators one new seed.

    Taking over one clone's state would not do: another that is ahead would draw its numbers twice.
    """
    for generators in zip(*(each.generators for each in clones), strict=True):
        first = _position(generators[0])
        if all(_position(other) == first for other in generators[1:]):
            continue
        seed = int(source.integers(2**63))
        for generator in generators:
            _seed(generator, seed)


def _constants(env: Any) -> list[Any]:
    """The records of how it was made, and the large tables of Gymnasium's own tasks."""
    inner = env.unwrapped
    constants = [inner.spec]
    for layer in layers(env):
        constants += [vars(layer).get("_cached_spec"), vars(layer).get("_saved_kwargs")]
    if type(inner).__module__.startswith("gymnasium.envs.toy_text."):
        constants.append(vars(inner).get("P"))
    return constants


def _position(generator: Any) -> Any:
    """Equal for two generators of one kind if they will draw the same numbers."""
    if isinstance(generator, np.random.Generator):
        return _comparable(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return _comparable(generator.get_state(legacy=False))
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    return generator.getstate()


def _comparable(state: Any) -> Any:
    if isinstance(state, dict):
        if state.get("bit_generator") == "PCG64":  # the usual kind, which holds no arrays
            return state
        return [_comparable(value) for value in state.values()]
    return state.tobytes() if isinstance(state, np.ndarray) else state


def _seed(generator: Any, seed: int) -> None:
    """In place, since other parts of the environment may hold the generator too."""
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        bits.state = type(bits)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed % 2**32)


def _uncopyable(env: Any) -> str:
    """The name of the member at fault, as far as it can be told."""
    every = layers(env)
    for layer in reversed(every):
        for name, value in vars(layer).items():
            try:
                copy.deepcopy(value, {id(each): each for each in every})
            except Exception:
                return f"{type(layer).__name__}.{name}"
    return type(env.unwrapped).__name__
