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
from torchsa.numerics.random import derive_seed

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment

_LONGEST_REPLAY = 100_000


class Step(NamedTuple):
    reached: np.ndarray
    """The true next observation, before any reset."""
    costs: list[float]
    terminated: bool
    truncated: bool


class Stepper:
    """`seen` and `masks` hold each chain's present observation and its mask, or None."""

    def __init__(self, problem: "Environment", chains: int) -> None:
        self._problem = problem
        self.seen: list[Any] = [None] * chains
        self.masks: list[Any] = [None] * chains
        self._seed = 0

    def _see(self, chain: int, raw: Any, info: dict[str, Any]) -> None:
        mask = info.get("action_mask") if self._problem.num_actions else None
        self.seen[chain] = self._problem.observation(raw)
        self.masks[chain] = None if mask is None else np.array(mask, bool)

    def _costs(self, reward: float, info: dict[str, Any]) -> list[float]:
        problem = self._problem
        if problem.limits is None:
            return [-float(reward)]
        if np.size(extra := info.get(problem.cost_key, ())) != len(problem.limits):
            raise InputError(
                f"every step's info[{problem.cost_key!r}] must hold one cost for each of the "
                f"{len(problem.limits)} limits; its keys are {list(info)}"
            )
        return [-float(reward), *np.ravel(extra).tolist()]

    def start(self, seed: int) -> None:
        raise NotImplementedError

    def step(self, actions: np.ndarray) -> list[Step | None]:
        """None for a chain that only reset."""
        raise NotImplementedError

    def state_dict(self) -> dict[str, Any]:
        return {}

    def resume(self, state: dict[str, Any], seed: int) -> None:
        self.start(seed)

    def close(self) -> None:
        pass


class Copies(Stepper):
    """Separate environments. An episode has its own seed, so replaying its actions restores it."""

    def __init__(self, envs: list[Any], problem: "Environment") -> None:
        super().__init__(problem, len(envs))
        self._envs = envs
        self._episodes = [0] * len(envs)
        self._taken: list[list[Any]] = [[] for _ in envs]

    def start(self, seed: int) -> None:
        self._seed = seed
        for chain in range(len(self._envs)):
            self.restart(chain)

    def restart(self, chain: int) -> None:
        self._episodes[chain] += 1
        self._taken[chain] = []
        seed = derive_seed(self._seed, chain, self._episodes[chain]) % 2**31
        self._see(chain, *self._envs[chain].reset(seed=seed))

    def step(self, actions: np.ndarray) -> list[Step | None]:
        chosen = actions.tolist() if self._problem.num_actions else actions
        return [self._step(chain, action) for chain, action in enumerate(chosen)]

    def _step(self, chain: int, action: Any) -> Step:
        if len(self._taken[chain]) < _LONGEST_REPLAY:
            self._taken[chain].append(action)
        raw, reward, terminated, truncated, info = self._envs[chain].step(action)
        self._see(chain, raw, info)
        step = Step(self.seen[chain], self._costs(reward, info), bool(terminated), bool(truncated))
        if terminated or truncated:
            self.restart(chain)
        return step

    def state_dict(self) -> dict[str, Any]:
        return {
            "seed": self._seed,
            "episodes": list(self._episodes),
            "taken": [torch.tensor(np.array(actions)) for actions in self._taken],
            "seen": torch.tensor(np.stack(self.seen)),
        }

    def resume(self, state: dict[str, Any], seed: int) -> None:
        if len(state["episodes"]) != len(self._envs):
            raise InputError("the saved sampler has another number of chains than this one")
        self._episodes = [count - 1 for count in state["episodes"]]
        self.start(state["seed"])
        for chain, taken in enumerate(state["taken"]):
            for action in taken.tolist() if self._problem.num_actions else taken.numpy():
                self._step(chain, action)
        if not np.array_equal(np.stack(self.seen), state["seen"].numpy()):
            warnings.warn(
                "the environment did not repeat its episode from the same seed and actions, so the "
                "run carries on from another state",
                stacklevel=2,
            )

    def close(self) -> None:
        if self._problem.fixed_chains is None:  # otherwise the environment is the caller's
            for env in self._envs:
                env.close()


class Vector(Stepper):
    """A vector environment. It cannot be restored, so a resumed run starts new episodes."""

    def __init__(self, env: VectorEnv, problem: "Environment") -> None:
        super().__init__(problem, env.num_envs)
        self._env = env
        # The metadata is shared by a whole class in some versions, so it is only the fallback.
        shared = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", shared))
        self._resetting = np.zeros(env.num_envs, bool)

    def start(self, seed: int) -> None:
        self._see_all(*self._env.reset(seed=seed % 2**31), np.ones_like(self._resetting))
        self._resetting[:] = False

    def step(self, actions: np.ndarray) -> list[Step | None]:
        raw, rewards, terminated, truncated, infos = self._step(actions)
        self._see_all(raw, infos, np.ones_like(self._resetting))
        over = np.logical_or(terminated, truncated)
        steps: list[Step | None] = []
        for chain, reached in enumerate(self.seen):
            if self._resetting[chain]:
                steps.append(None)
                continue
            info = _own(infos, chain)
            if over[chain] and self._mode == AutoresetMode.SAME_STEP:
                reached = self._problem.observation(info["final_obs"])
                info = info.get("final_info", {})
            costs = self._costs(rewards[chain], info)
            steps.append(Step(reached, costs, bool(terminated[chain]), bool(truncated[chain])))
        if self._mode == AutoresetMode.NEXT_STEP:
            self._resetting = over
            for chain in np.flatnonzero(over).tolist():
                self.masks[chain] = None  # a final mask may be empty, and the action is ignored
        elif self._mode == AutoresetMode.DISABLED and over.any():
            self._see_all(*self._env.reset(options={"reset_mask": over}), over)
        return steps

    def _step(self, actions: np.ndarray) -> tuple[Any, ...]:
        """A same-step reset would overwrite a final observation whose array is reused."""
        inner = self._env.unwrapped
        if self._mode != AutoresetMode.SAME_STEP or not isinstance(inner, SyncVectorEnv):
            return self._env.step(actions)
        envs, inner.envs = inner.envs, [_Copying(env) for env in inner.envs]
        try:
            return self._env.step(actions)
        finally:
            inner.envs = envs

    def _see_all(self, raw: Any, infos: dict[str, Any], which: np.ndarray) -> None:
        masks: dict[str, Any] = {
            key: infos[key] for key in ("action_mask", "_action_mask") if key in infos
        }
        for chain, observation in enumerate(iterate(self._env.observation_space, raw)):
            if which[chain]:
                self._see(chain, observation, _own(masks, chain))


class _Copying(gymnasium.ObservationWrapper):
    def observation(self, observation: Any) -> Any:
        return copy.deepcopy(observation)


def _own(infos: dict[str, Any], chain: int) -> dict[str, Any]:
    """One chain's info, from a vector environment's arrays and their ``_key`` flags."""
    return {
        key: _own(value, chain) if isinstance(value, dict) else value[chain]
        for key, value in infos.items()
        if not key.startswith("_") and (f"_{key}" not in infos or infos[f"_{key}"][chain])
    }
