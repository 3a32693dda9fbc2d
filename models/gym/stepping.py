"""Stepping Gymnasium environments, and what each step records."""

import copy
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from torchsa.core.errors import InputError
from torchsa.models.gym import interface
from torchsa.models.gym.copying import clone
from torchsa.models.gym.masks import method_of
from torchsa.numerics.random import derive_seed

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment

_LONGEST_REPLAY = 100_000
"""A checkpoint holds each open episode's actions, and must stay small if one never ends."""
SEED_RANGE = 2**31
"""Some environments hand their seed to code that takes only a signed 32-bit integer."""

Ask = Callable[[], Any] | None
"""An environment's own method for its mask, if it has one."""


class Step(NamedTuple):
    """One transition of one chain."""

    observation: np.ndarray
    mask: np.ndarray | None
    """The actions that were allowed at `observation`."""
    next_observation: np.ndarray
    """The true one, before any reset."""
    costs: list[float]
    """The negated reward, then each constraint's cost."""
    terminated: bool
    truncated: bool
    age: int
    """How many steps of its episode came before it."""
    scenario: int
    """Equal for episodes that may have met the same chance events."""

    @property
    def ended(self) -> bool:
        return self.terminated or self.truncated


class Stepper:
    """`observations` and `masks` hold each chain's present observation and its mask, or None."""

    def __init__(self, problem: "Environment", chains: int) -> None:
        self._problem = problem
        self.observations: list[Any] = [None] * chains
        self.masks: list[np.ndarray | None] = [None] * chains
        self.ages = [0] * chains
        self._scenarios = [0] * chains

    def _begin_episode(self, chain: int, raw: Any, info: dict[str, Any], ask: Ask) -> None:
        self.ages[chain] = 0
        self.observations[chain] = seen = self._problem.observations(raw)
        self.masks[chain] = self._problem.masks.read(raw, info, ask, seen)

    def _record(self, chain: int, outcome: tuple[Any, ...], ask: Ask) -> Step:
        """From what `step` returned. A final mask is never read, since it may make no sense."""
        raw, reward, terminated, truncated, info = outcome
        before = self.observations[chain]
        try:
            seen = self._problem.observations(raw)
        except InputError:
            if not terminated:
                raise
            seen = before  # nothing depends on the state in which an episode terminates
        costs = self._costs(interface.reward(reward), info)
        ends = bool(terminated), bool(truncated)
        step = Step(
            before, self.masks[chain], seen, costs, *ends, self.ages[chain], self._scenarios[chain]
        )
        self.ages[chain] += 1
        self.observations[chain] = seen
        self.masks[chain] = None if step.ended else self._problem.masks.read(raw, info, ask, seen)
        return step

    def _costs(self, reward: float, info: dict[str, Any]) -> list[float]:
        problem = self._problem
        if problem.limits is None:
            return [-reward]
        constraint_costs = info.get(problem.cost_key, ())
        if np.size(constraint_costs) != len(problem.limits):
            raise InputError(
                f"every step's info[{problem.cost_key!r}] must hold one cost for each of the "
                f"{len(problem.limits)} limits; its keys are {list(info)}"
            )
        return [-reward, *np.ravel(constraint_costs).tolist()]

    def start(self, seed: int) -> None:
        raise NotImplementedError

    def step(self, actions: np.ndarray) -> list[Step | None]:
        """Take a batch from `Environment.actions`. A chain that only reset gives None."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        return {}

    def resume(self, state: dict[str, Any], seed: int) -> None:
        self.start(seed)

    def close(self) -> None:
        pass


class Copies(Stepper):
    """Separate environments. An episode has its own seed, so replaying its actions restores it.

    Args:
        owned: whether `close` closes them.
        twins: so many episodes in a row get one seed.
    """

    def __init__(
        self, envs: list[Any], problem: "Environment", owned: bool = False, twins: int = 1
    ) -> None:
        super().__init__(problem, len(envs))
        interface.check_distinct(envs)
        self._owned = owned
        self._twins = twins
        self.envs = envs
        self._asks = list(map(method_of, envs))
        self._seed = 0
        self._episodes = [0] * len(envs)
        self._episode_actions: list[list[Any]] = [[] for _ in envs]

    def start(self, seed: int) -> None:
        self._seed = seed
        for chain in range(len(self.envs)):
            self.restart(chain)

    def restart(self, chain: int) -> None:
        """Twins are numbered through all the chains, and other episodes within their own."""
        latest = max(self._episodes) if self._twins > 1 else self._episodes[chain]
        self._episodes[chain] = latest + 1
        self._reset(chain)

    def _reset(self, chain: int) -> None:
        number = self._episodes[chain]
        keys = [(number - 1) // self._twins] if self._twins > 1 else [chain, number]
        seed = derive_seed(self._seed, *keys) % SEED_RANGE
        self._scenarios[chain] = seed
        self._episode_actions[chain] = []
        raw, info = interface.reset(self.envs[chain], seed)
        self._asks[chain] = method_of(self.envs[chain])  # `reset` may be what sets the attribute
        self._begin_episode(chain, raw, info, self._asks[chain])

    def step(self, actions: np.ndarray) -> list[Step | None]:
        single_actions = self._problem.actions.split(actions)
        return [self.step_chain(chain, action) for chain, action in enumerate(single_actions)]

    def step_chain(self, chain: int, action: Any) -> Step:
        """One step, and a reset if it ends the episode."""
        if len(self._episode_actions[chain]) < _LONGEST_REPLAY:
            self._episode_actions[chain].append(action)
        step = self.advance(chain, action)
        if step.ended:
            self.restart(chain)
        return step

    def advance(self, chain: int, action: Any) -> Step:
        """One step, and nothing else."""
        outcome = interface.step(self.envs[chain], copy.copy(action))  # it may write to the action
        return self._record(chain, outcome, self._asks[chain])

    def fork(self) -> "Copies":
        """Deep copies, which the same actions take through the same episodes as these."""
        forked = Copies([clone(env).env for env in self.envs], self._problem)
        forked.observations = list(self.observations)
        forked.masks = list(self.masks)
        forked.ages = list(self.ages)
        forked._scenarios = list(self._scenarios)
        forked._seed = self._seed
        forked._episodes = list(self._episodes)
        return forked

    def state_dict(self) -> dict[str, Any]:
        return {
            "seed": self._seed,
            "episodes": list(self._episodes),
            "taken": [torch.tensor(np.array(actions)) for actions in self._episode_actions],
            "seen": torch.tensor(np.stack(self.observations)),
        }

    def resume(self, state: dict[str, Any], seed: int) -> None:
        if len(state["episodes"]) != len(self.envs):
            raise InputError("the saved sampler has another number of chains than this one")
        self._episodes = list(state["episodes"])
        self._seed = state["seed"]
        for chain, actions in enumerate(state["taken"]):
            self._reset(chain)
            for action in self._problem.actions.split(actions.numpy()):
                self.step_chain(chain, action)
        if not np.array_equal(np.stack(self.observations), state["seen"].numpy()):
            warnings.warn(
                "the environment did not repeat its episode from the same seed and actions, so the "
                "run carries on from another state",
                stacklevel=2,
            )

    def close(self) -> None:
        if self._owned:
            for env in self.envs:
                env.close()
