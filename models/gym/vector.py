"""Stepping a vector environment, whichever way it resets."""

import copy
from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv
from gymnasium.vector.utils import iterate

from torchsa.models.gym import masks
from torchsa.models.gym.stepping import SEED_RANGE, Step, Stepper

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment


class Vector(Stepper):
    """A vector environment. It cannot be restored, so a resumed run starts new episodes."""

    def __init__(self, env: VectorEnv, problem: "Environment") -> None:
        super().__init__(problem, env.num_envs)
        self._env = env
        # The metadata is shared by a whole class in some versions, so it is only the fallback.
        class_mode = env.metadata.get("autoreset_mode", AutoresetMode.NEXT_STEP)
        self._mode = AutoresetMode(getattr(env.unwrapped, "autoreset_mode", class_mode))
        self._resetting = np.zeros(env.num_envs, bool)
        self._all_masks = _mask_method(env.unwrapped)

    def start(self, seed: int) -> None:
        self._begin(*self._env.reset(seed=seed % SEED_RANGE), np.ones(len(self.ages), bool))
        self._resetting[:] = False

    def step(self, actions: np.ndarray) -> list[Step | None]:
        batch, rewards, terminated, truncated, infos = self._step_exactly(actions)
        ended = np.logical_or(terminated, truncated)
        same_step = self._mode == AutoresetMode.SAME_STEP
        asks = self._asks()
        steps: list[Step | None] = []
        for chain, raw in enumerate(iterate(self._env.observation_space, batch)):
            if self._resetting[chain]:
                steps.append(None)
                continue
            info = _chain_info(infos, chain)
            if ended[chain] and same_step:
                raw = info["final_obs"]
                info = info.get("final_info", {})
            outcome = raw, rewards[chain], terminated[chain], truncated[chain], info
            steps.append(self._record(chain, outcome, asks[chain]))
        self._begin(batch, infos, ended if same_step else self._resetting)
        if self._mode == AutoresetMode.NEXT_STEP:
            self._resetting = ended
        elif self._mode == AutoresetMode.DISABLED and ended.any():
            self._begin(*self._env.reset(options={"reset_mask": ended}), ended)
        return steps

    def _begin(self, batch: Any, infos: Any, selected: np.ndarray) -> None:
        if not selected.any():
            return
        asks = self._asks()
        for chain, raw in enumerate(iterate(self._env.observation_space, batch)):
            if selected[chain]:
                self._begin_episode(chain, raw, _chain_info(infos, chain), asks[chain])

    def _asks(self) -> list[Any]:
        """For each chain, a function that gives its present mask, or None."""
        inner = self._env.unwrapped
        if isinstance(inner, SyncVectorEnv):
            return list(map(masks.method_of, inner.envs))
        if self._all_masks is None:
            return [None] * len(self.ages)
        every = cache(self._all_masks)
        return [lambda chain=chain: every()[chain] for chain in range(len(self.ages))]

    def _step_exactly(self, actions: np.ndarray) -> tuple[Any, ...]:
        """Gymnasium gives all the costs the first copy's type, so after a 0 it would cut 0.5."""
        inner = self._env.unwrapped
        key = self._problem.cost_key
        if self._problem.limits is None:
            return self._step_env(actions)

        def add_info(infos: Any, info: dict[str, Any], chain: int) -> Any:
            real = {key: np.array(info[key], float).ravel()} if key in info else {}
            return type(inner)._add_info(inner, infos, info | real, chain)  # noqa: SLF001

        vars(inner)["_add_info"] = add_info
        try:
            return self._step_env(actions)
        finally:
            del vars(inner)["_add_info"]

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


def _mask_method(env: Any) -> Callable[[], Any] | None:
    """What gives every chain's mask at once, if anything does."""
    if isinstance(env, AsyncVectorEnv) and all(env.call("has_wrapper_attr", masks.METHOD)):
        return partial(env.call, masks.METHOD)
    return getattr(env, masks.METHOD, None)


class _CopyObservation(gymnasium.ObservationWrapper):
    def observation(self, observation: Any) -> Any:
        return copy.deepcopy(observation)


def _chain_info(infos: Any, chain: int) -> dict[str, Any]:
    """One chain's info, from a vector environment's arrays and their ``_key`` flags."""
    if isinstance(infos, list | tuple):  # as `DictInfoToList` gives them
        return infos[chain]
    info = {}
    for key, values in infos.items():
        if key.startswith("_"):
            continue
        present = infos.get(f"_{key}")
        if present is not None and not present[chain]:
            continue
        info[key] = _chain_info(values, chain) if isinstance(values, dict) else values[chain]
    return info
