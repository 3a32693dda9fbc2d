"""A live Gymnasium environment, as a problem."""

import math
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
from torchsa.models.gym.branching import BranchingSampler
from torchsa.models.gym.copying import clone
from torchsa.models.gym.live import LiveSampler
from torchsa.models.gym.repeatable import check_copies
from torchsa.models.gym.stepping import Copies, Stepper, Vector
from torchsa.models.gym.tables import make_env
from torchsa.models.problem import Problem, Runs, Score
from torchsa.numerics.random import derive_seed, resolve_seed

_LONGEST_EPISODE = 10_000
"""An evaluation must end, even under a policy whose episodes never do."""
_NEGLIGIBLE = 1e-3
"""What the discount leaves of an episode that is cut, if the cut is not to matter."""
_EVALUATION_RUNS = 100
"""The standard error is then a tenth of the spread between episodes."""
_EVALUATION_CHAINS = 20
"""Copies share each call of the policy, but each takes time and memory to make."""
_MOST_CHAINS = 100_000
"""Each chain is a whole environment in memory, so more is taken for a mistake."""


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
        branch: take phantoms from deep copies, so that costs which no action changes cancel. It is
            for simulations only, and first checks that a copy repeats the original. A ready-made
            environment is then only copied, and never stepped.
    """

    def __init__(
        self,
        env: str | Callable[[], gymnasium.Env] | gymnasium.Env | gymnasium.vector.VectorEnv,
        *,
        discount: float | None = None,
        limits: Any = None,
        cost_key: str = "cost",
        markov: bool = True,
        branch: bool = False,
    ) -> None:
        super().__init__(discount, episodic=True, maximize=True, limits=limits)
        self.cost_key = cost_key
        self.markov = markov
        self.can_branch = self.copies_itself = bool(branch)
        self._make: Callable[[], gymnasium.Env] | None = None
        if isinstance(env, str):
            self._make = partial(make_env, env)
        elif callable(env):
            self._make = env
        self._env: Any = self._make() if self._make else env
        self._read_environment()
        self._read_observation_space()
        self._read_action_space()
        if branch:
            check_copies(self._env, self)

    def _read_environment(self) -> None:
        env = self._env
        if isinstance(env, gymnasium.vector.VectorEnv):
            if self.can_branch:
                raise InputError(
                    "branch=True cannot copy one chain of a vector environment; pass a single "
                    "environment, its ID, or a function that makes one"
                )
            self._make = None
            self.fixed_chains = env.num_envs
            self._gym_observation_space = env.single_observation_space
            self._gym_action_space = env.single_action_space
        elif isinstance(env, gymnasium.Env):
            self.fixed_chains = None if self._make or self.can_branch else 1
            self._gym_observation_space = env.observation_space
            self._gym_action_space = env.action_space
        else:
            raise InputError(f"{type(env).__name__} is not a Gymnasium environment")

    def _read_observation_space(self) -> None:
        space = self._gym_observation_space
        if not space.is_np_flattenable:
            raise InputError(f"the observations, {space}, have no fixed size; wrap them in a Box")
        self.observation_size = int(spaces.flatdim(space))
        if isinstance(space, spaces.Discrete):
            self.num_states = self.observation_size

    def _read_action_space(self) -> None:
        space = self._gym_action_space
        if isinstance(space, spaces.Discrete):
            self.num_actions = int(space.n)
        elif isinstance(space, spaces.Box) and space.dtype.kind == "f":
            self.action_size = space.low.size
            lower = torch.tensor(space.low).flatten()
            upper = torch.tensor(space.high).flatten()
            self.action_bounds = (lower, upper)
        else:
            raise InputError(f"actions must be Discrete or a Box of floats, not {space}; wrap them")

    def sampler(
        self, policy: Policy, *, seed: int | None = None, chains: int | None = None
    ) -> LiveSampler:
        """`chains` is 1 by default. A ready-made environment sets it, unless it can branch."""
        chains = integer(chains or self.fixed_chains or 1, "chains", most=_MOST_CHAINS)
        if self.fixed_chains not in (None, chains):
            raise InputError(
                f"this environment runs {self.fixed_chains} chains, not {chains}; "
                "for more, pass its ID or a function that makes one"
            )
        kind = BranchingSampler if self.can_branch else LiveSampler
        return kind(self, self._stepper(chains, seed), policy, seed)

    def _stepper(self, chains: int, seed: int | None) -> Stepper:
        if isinstance(self._env, gymnasium.vector.VectorEnv):
            return Vector(self._env, self)
        if self._make is not None:
            return Copies([self._make() for _ in range(chains)], self, owned=True)
        if not self.can_branch:
            return Copies([self._env], self)
        clones = [clone(self._env) for _ in range(chains)]
        for chain, each in enumerate(clones):
            # A generator that `reset` does not seed would give every chain the same noise.
            each.reseed(derive_seed(resolve_seed(seed), chain))
        return Copies([each.env for each in clones], self)

    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """From `runs` episodes, 100 by default. One with no time limit is cut at 10,000 steps."""
        return self.score(*self.simulate(policy, resolve_seed(seed), runs)[:3])

    def simulate(
        self, policy: Policy, seed: int, runs: int | None = None, at_least: int = 0
    ) -> Runs:
        runs = integer(runs or _EVALUATION_RUNS, "runs", least=2)
        chains = self.fixed_chains or _largest_divisor(runs, _EVALUATION_CHAINS)
        sampler = self.sampler(self.as_policy(policy), seed=seed, chains=chains)
        # Each chain gives a fixed number of episodes: the first to end would be the short ones.
        episodes_per_chain = math.ceil(runs / chains)
        longest = _stated_limit(self._env) or _LONGEST_EPISODE
        episodes, cut = sampler.episodes(episodes_per_chain, longest)
        costs = episodes[:runs]
        sampler.close()
        check_finite(costs, "the environment's rewards")
        doubt = None
        if cut and self.objective.steps_until(_NEGLIGIBLE) > longest:
            doubt = (
                f"{cut} episodes were cut after {longest:,} steps, and the rest of them still "
                "counts. Wrap the environment in a TimeLimit, or lower the discount"
            )
        return Runs(costs[:, 1:], costs[:, 0], doubt)

    def observation(self, raw: Any) -> np.ndarray:
        """What the policy sees of the environment's observation, as a copy."""
        space = self._gym_observation_space
        if isinstance(space, spaces.Discrete):
            return np.array(raw - space.start, np.int64)
        if not isinstance(space, spaces.Box):
            raw = spaces.flatten(space, raw)
        if getattr(raw, "dtype", None) == np.float64:
            return np.array(raw, np.float64)
        return np.array(raw, np.float32)

    def mask_in(self, info: dict[str, Any]) -> np.ndarray | None:
        """The actions that one environment's `info` allows, as a copy; None if it does not say."""
        mask = info.get("action_mask")
        if mask is None or not isinstance(self._gym_action_space, spaces.Discrete):
            return None
        return np.array(mask, bool)

    def actions(self, chosen: Tensor) -> np.ndarray:
        """What the environment takes, for a batch of the policy's actions."""
        space = self._gym_action_space
        batch = chosen.cpu().numpy()
        if isinstance(space, spaces.Box):
            shaped = batch.reshape(-1, *space.shape)
            return shaped.clip(space.low, space.high).astype(space.dtype)
        return batch + space.start  # type: ignore[attr-defined]

    def split_actions(self, batch: np.ndarray) -> list[Any]:
        """A batch from `actions`, as single environments take them: plain integers, or arrays."""
        if isinstance(self._gym_action_space, spaces.Discrete):
            return batch.tolist()
        return list(batch)

    def options(self) -> dict[str, Any]:
        """Without branching it is None, which is also what a run that names none is read as."""
        return super().options() | {"live": True, "branch": self.can_branch or None}

    def __repr__(self) -> str:
        spec = getattr(self._env, "spec", None)
        name = getattr(spec, "id", type(self._env.unwrapped).__name__)
        return f"Environment({name}, {self.criterion})"


def _stated_limit(env: Any) -> int | None:
    """The least limit of any `TimeLimit` round the environment, or round a vector's copies."""
    if isinstance(env, gymnasium.vector.VectorEnv):
        copies = getattr(env.unwrapped, "envs", [])
        if copies:
            return max(_stated_limit(copy) or 0 for copy in copies) or None
        return getattr(env.spec, "max_episode_steps", None)
    limits = []
    while isinstance(env, gymnasium.Wrapper):
        if isinstance(env, gymnasium.wrappers.TimeLimit):
            limits.append(env._max_episode_steps)  # noqa: SLF001 (with no spec, nothing else tells)
        env = env.env
    return min(limits, default=None)


def _largest_divisor(number: int, most: int) -> int:
    return max(divisor for divisor in range(1, most + 1) if number % divisor == 0)
