"""One way to step Gymnasium environments, whichever way they reset."""

import copy
import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import gymnasium
import numpy as np
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import iterate

from torchsa.core.errors import InputError
from torchsa.models.gym.copying import clone
from torchsa.numerics.random import derive_seed

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment

_LONGEST_REPLAY = 100_000
"""A checkpoint holds each open episode's actions, and must stay small if one never ends."""
_SEED_RANGE = 2**31
"""Some environments hand their seed to code that takes only a signed 32-bit integer."""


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

    @property
    def ended(self) -> bool:
        return self.terminated or self.truncated


class Stepper:
    """`observations` and `masks` hold each chain's present observation and its mask, or None."""

    def __init__(self, problem: "Environment", chains: int) -> None:
        self._problem = problem
        self.observations: list[Any] = [None] * chains
        self.masks: list[np.ndarray | None] = [None] * chains

    def _observe(self, chain: int, raw: Any, info: dict[str, Any]) -> None:
        self.observations[chain] = self._problem.observation(raw)
        self.masks[chain] = self._problem.mask_in(info)

    def _costs(self, reward: float, info: dict[str, Any]) -> list[float]:
        problem = self._problem
        if problem.limits is None:
            return [-float(reward)]
        constraint_costs = info.get(problem.cost_key, ())
        if np.size(constraint_costs) != len(problem.limits):
            raise InputError(
                f"every step's info[{problem.cost_key!r}] must hold one cost for each of the "
                f"{len(problem.limits)} limits; its keys are {list(info)}"
            )
        return [-float(reward), *np.ravel(constraint_costs).tolist()]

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
    """

    def __init__(self, envs: list[Any], problem: "Environment", owned: bool = False) -> None:
        super().__init__(problem, len(envs))
        self._owned = owned
        self.envs = envs
        self._seed = 0
        self._episodes = [0] * len(envs)
        self._episode_actions: list[list[Any]] = [[] for _ in envs]

    def start(self, seed: int) -> None:
        self._seed = seed
        for chain in range(len(self.envs)):
            self.restart(chain)

    def restart(self, chain: int) -> None:
        self._episodes[chain] += 1
        self._episode_actions[chain] = []
        seed = derive_seed(self._seed, chain, self._episodes[chain]) % _SEED_RANGE
        raw, info = self.envs[chain].reset(seed=seed)
        self._observe(chain, raw, info)

    def step(self, actions: np.ndarray) -> list[Step | None]:
        single_actions = self._problem.split_actions(actions)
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
        observation = self.observations[chain]
        mask = self.masks[chain]
        raw, reward, terminated, truncated, info = self.envs[chain].step(action)
        self._observe(chain, raw, info)
        next_observation = self.observations[chain]
        costs = self._costs(reward, info)
        return Step(observation, mask, next_observation, costs, bool(terminated), bool(truncated))

    def fork(self) -> "Copies":
        """Deep copies, which the same actions take through the same episodes as these."""
        forked = Copies([clone(env).env for env in self.envs], self._problem)
        forked.observations = list(self.observations)
        forked.masks = list(self.masks)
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
        # Starting counts each open episode again.
        self._episodes = [count - 1 for count in state["episodes"]]
        self.start(state["seed"])
        for chain, actions in enumerate(state["taken"]):
            for action in self._problem.split_actions(actions.numpy()):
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


class Vector(Stepper):
    """A vector environment. It cannot be restored, so a resumed run starts new episodes."""

    def __init__(self, env: VectorEnv, problem: "Environment") -> None:
        super().__init__(problem, env.num_envs)
        self._env = env
        # The metadata is shared by a whole class in some versions, so it is only the fallback.
        class_mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", class_mode))
        self._resetting = np.zeros(env.num_envs, bool)
        self._every_chain = np.ones(env.num_envs, bool)

    def start(self, seed: int) -> None:
        raw, infos = self._env.reset(seed=seed % _SEED_RANGE)
        self._observe_chains(raw, infos, self._every_chain)
        self._resetting[:] = False

    def step(self, actions: np.ndarray) -> list[Step | None]:
        observations = list(self.observations)
        masks = list(self.masks)
        raw, rewards, terminated, truncated, infos = self._step_env(actions)
        self._observe_chains(raw, infos, self._every_chain)
        ended = np.logical_or(terminated, truncated)
        steps: list[Step | None] = []
        for chain, next_observation in enumerate(self.observations):
            if self._resetting[chain]:
                steps.append(None)
                continue
            info = _chain_info(infos, chain)
            if ended[chain] and self._mode == AutoresetMode.SAME_STEP:
                next_observation = self._problem.observation(info["final_obs"])
                info = info.get("final_info", {})
            step = Step(
                observations[chain],
                masks[chain],
                next_observation,
                self._costs(rewards[chain], info),
                bool(terminated[chain]),
                bool(truncated[chain]),
            )
            steps.append(step)
        self._arrange_resets(ended)
        return steps

    def _arrange_resets(self, ended: np.ndarray) -> None:
        """In the same-step mode the environment has reset these chains already."""
        if self._mode == AutoresetMode.NEXT_STEP:
            self._resetting = ended
            for chain in np.flatnonzero(ended).tolist():
                self.masks[chain] = None  # a final mask may be empty, and the action is ignored
        elif self._mode == AutoresetMode.DISABLED and ended.any():
            raw, infos = self._env.reset(options={"reset_mask": ended})
            self._observe_chains(raw, infos, ended)

    def _step_env(self, actions: np.ndarray) -> tuple[Any, ...]:
        """A same-step reset would overwrite a final observation whose array is reused."""
        inner = self._env.unwrapped
        if self._mode != AutoresetMode.SAME_STEP or not isinstance(inner, SyncVectorEnv):
            return self._env.step(actions)
        originals = inner.envs
        inner.envs = [_CopyObservation(env) for env in originals]
        try:
            return self._env.step(actions)
        finally:
            inner.envs = originals

    def _observe_chains(self, raw: Any, infos: dict[str, Any], selected: np.ndarray) -> None:
        mask_infos: dict[str, Any] = {
            key: infos[key] for key in ("action_mask", "_action_mask") if key in infos
        }
        for chain, observation in enumerate(iterate(self._env.observation_space, raw)):
            if selected[chain]:
                self._observe(chain, observation, _chain_info(mask_infos, chain))


class _CopyObservation(gymnasium.ObservationWrapper):
    def observation(self, observation: Any) -> Any:
        return copy.deepcopy(observation)


def _chain_info(infos: dict[str, Any], chain: int) -> dict[str, Any]:
    """One chain's info, from a vector environment's arrays and their ``_key`` flags."""
    info = {}
    for key, values in infos.items():
        if key.startswith("_"):
            continue
        present = infos.get(f"_{key}")
        if present is not None and not present[chain]:
            continue
        if isinstance(values, dict):
            info[key] = _chain_info(values, chain)
        else:
            info[key] = values[chain]
    return info
