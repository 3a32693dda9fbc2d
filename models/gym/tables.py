"""Gymnasium's tabular tasks, read from the transition table that they publish."""

import warnings
from typing import Any

import gymnasium
import numpy as np

from torchsa.core.errors import InputError
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries, PerEntry


def make_env(name: str) -> gymnasium.Env:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # the error says the same
            return gymnasium.make(name)
    except (gymnasium.error.Error, ImportError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {error}") from None


def has_table(env: Any) -> bool:
    spaces = env.observation_space, env.action_space
    return (
        all(isinstance(space, gymnasium.spaces.Discrete) for space in spaces)
        and hasattr(env.unwrapped, "P")
        and hasattr(env.unwrapped, "initial_state_distrib")
        and not getattr(env.unwrapped, "fickle_passenger", False)  # Taxi leaves this out of P
    )


def from_gymnasium(env: str | gymnasium.Env, *, discount: float | None = None) -> FiniteMDP:
    """The finite model of a task such as FrozenLake, Taxi or CliffWalking.

    States and actions are counted from 0, whatever the spaces' `start`. Wrappers, the time limit
    among them, are not part of the table.

    >>> round(from_gymnasium("FrozenLake-v1").solve().value, 6)
    0.542026
    """
    made: Any = make_env(env) if isinstance(env, str) else env
    if not has_table(made):
        raise InputError(
            f"{made.unwrapped} publishes no complete transition table (env.unwrapped.P and "
            "initial_state_distrib), so it has no exact model"
        )
    num_states = int(made.observation_space.n)
    num_actions = int(made.action_space.n)
    action, state, target, probability, reward, terminated = _table_columns(made)
    if target.min() < 0 or target.max() >= num_states:
        raise InputError(f"the table of {made.unwrapped} leads outside its observation space")
    shape = (num_actions, num_states, num_states)
    return FiniteMDP(
        Entries(shape, action.astype(int), state.astype(int), target.astype(int), probability),
        rewards=PerEntry(reward),
        terminal=PerEntry(terminated.astype(bool)),
        initial=made.unwrapped.initial_state_distrib,
        discount=discount,
    )


def _table_columns(env: Any) -> np.ndarray:
    """The action, state, next state, probability, reward and end flag of every outcome."""
    states = env.observation_space
    actions = env.action_space
    table = env.unwrapped.P
    rows = []
    for state in range(states.n):
        for action in range(actions.n):
            outcomes = table[state + states.start][action + actions.start]
            for probability, target, reward, terminated in outcomes:
                rows.append((action, state, target - states.start, probability, reward, terminated))
    return np.array(rows, np.float64).T
