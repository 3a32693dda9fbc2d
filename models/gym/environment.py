"""A live Gymnasium environment, as a problem."""

from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from torchsa.core.checks import check_finite, integer
from torchsa.core.errors import InputError
from torchsa.core.policy import Policy
from torchsa.models.gym.live import LiveSampler
from torchsa.models.gym.stepping import Copies, Stepper, Vector
from torchsa.models.gym.tables import make_env
from torchsa.models.problem import Problem, Score

_LONGEST_EPISODE = 10_000


class Environment(Problem):
    """An environment that can only be stepped. Its rewards are maximised.

    Discrete observations and actions are counted from 0, whatever their `start`. A box is passed
    as it is, and other observations are flattened. ``info["action_mask"]`` is obeyed.

    Args:
        env: an ID or a function that makes one, of which several copies then run side by side; an
            environment; or a vector environment, in any autoreset mode.
        discount: 0.99 if None.
        limits: the most that each constraint's discounted cost may be.
        cost_key: where `info` holds the constraint costs of a step: a number, or one a limit.
        markov: False if observations hide part of the state.
    """

    def __init__(
        self,
        env: str | Callable[[], gymnasium.Env] | gymnasium.Env | gymnasium.vector.VectorEnv,
        *,
        discount: float | None = None,
        limits: Any = None,
        cost_key: str = "cost",
        markov: bool = True,
    ) -> None:
        super().__init__(discount, True, True, limits)
        self.cost_key, self.markov = cost_key, markov
        self._make = env if callable(env) else None
        if isinstance(env, str):
            self._make = partial(make_env, env)
        self._env: Any = self._make() if self._make else env
        if isinstance(self._env, gymnasium.vector.VectorEnv):
            self._make, self.fixed_chains = None, self._env.num_envs
            self._seen = self._env.single_observation_space
            self._done = self._env.single_action_space
        elif isinstance(self._env, gymnasium.Env):
            self.fixed_chains = None if self._make else 1
            self._seen, self._done = self._env.observation_space, self._env.action_space
        else:
            raise InputError(f"{type(self._env).__name__} is not a Gymnasium environment")
        self._read_spaces()

    def _read_spaces(self) -> None:
        if not self._seen.is_np_flattenable:
            raise InputError(
                f"the observations, {self._seen}, have no fixed size; wrap them in a Box"
            )
        self.observation_size = int(spaces.flatdim(self._seen))
        if isinstance(self._done, spaces.Discrete):
            self.num_actions = int(self._done.n)
        elif isinstance(self._done, spaces.Box) and self._done.dtype.kind == "f":
            self.action_size = self._done.low.size
            low, high = self._done.low, self._done.high
            self.action_bounds = torch.tensor(low).flatten(), torch.tensor(high).flatten()
        else:
            raise InputError(
                f"actions must be Discrete or a Box of floats, not {self._done}; wrap them"
            )
        if isinstance(self._seen, spaces.Discrete):
            self.num_states = self.observation_size

    def sampler(
        self, policy: Policy, *, seed: int | None = None, chains: int | None = None
    ) -> LiveSampler:
        """`chains` is 1 by default. An environment that was passed in ready-made sets it."""
        chains = integer(chains or self.fixed_chains or 1, "chains", most=100_000)
        if self.fixed_chains not in (None, chains):
            raise InputError(
                f"this environment runs {self.fixed_chains} chains, not {chains}; "
                "for more, pass its ID or a function that makes one"
            )
        stepper: Stepper
        if isinstance(self._env, gymnasium.vector.VectorEnv):
            stepper = Vector(self._env, self)
        else:
            stepper = Copies(
                [self._make() if self._make else self._env for _ in range(chains)], self
            )
        return LiveSampler(self, stepper, policy, seed)

    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """From `runs` episodes, 100 by default. One with no time limit is cut at 10,000 steps."""
        runs = integer(runs or 100, "runs", least=2)
        chains = self.fixed_chains or next(n for n in range(20, 0, -1) if runs % n == 0)
        sampler = self.sampler(policy, seed=seed, chains=chains)
        # Each chain gives a fixed number of episodes: the first to end would be the short ones.
        totals = sampler.episodes(-(-runs // chains), _LONGEST_EPISODE)[:runs]
        sampler.close()
        check_finite(totals, "the environment's rewards")
        return self.score(totals[:, 1:], totals[:, 0])

    def observation(self, raw: Any) -> np.ndarray:
        """What the policy sees of the environment's observation, as a copy."""
        if isinstance(self._seen, spaces.Discrete):
            return np.array(raw - self._seen.start, np.int64)
        flat = raw if isinstance(self._seen, spaces.Box) else spaces.flatten(self._seen, raw)
        wide = getattr(flat, "dtype", None) == np.float64
        return np.array(flat, np.float64 if wide else np.float32)

    def actions(self, chosen: Tensor) -> np.ndarray:
        """What the environment takes, for a batch of the policy's actions."""
        space, array = self._done, chosen.cpu().numpy()
        if isinstance(space, spaces.Box):
            return array.reshape(-1, *space.shape).clip(space.low, space.high).astype(space.dtype)
        return array + space.start  # type: ignore[attr-defined]

    def options(self) -> dict[str, Any]:
        return super().options() | {"live": True}

    def __repr__(self) -> str:
        name = getattr(getattr(self._env, "spec", None), "id", type(self._env.unwrapped).__name__)
        return f"Environment({name}, {self.criterion})"
