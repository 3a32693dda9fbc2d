"""A live Gymnasium environment, as a problem."""

import copy
import math
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import cached_property, partial
from typing import Any

import gymnasium
import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Real
from torchsa.core.checks import as_tensor, check_finite, integer
from torchsa.core.errors import InputError
from torchsa.core.memory import unmarked
from torchsa.core.policy import Policy
from torchsa.models.gym import interface
from torchsa.models.gym.actions import Actions
from torchsa.models.gym.branching import BranchingSampler
from torchsa.models.gym.copying import clone, layers
from torchsa.models.gym.live import LiveSampler
from torchsa.models.gym.masks import Masks
from torchsa.models.gym.observations import Observations
from torchsa.models.gym.repeatable import check_copies
from torchsa.models.gym.stepping import Copies, Stepper
from torchsa.models.gym.tables import make_env
from torchsa.models.gym.vector import Vector
from torchsa.models.policies.q_factors import QFactors
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.models.problem import Problem, Runs, Score
from torchsa.numerics.random import derive_seed, resolve_seed

_LONGEST_EPISODE = 10_000
"""An evaluation must end, even under a policy whose episodes never do."""
_EVALUATION_RUNS = 100
"""The standard error is then a tenth of the spread between episodes."""
_EVALUATION_CHAINS = 20
"""Copies share each call of the policy, but each takes time and memory to make."""
_MOST_CHAINS = 100_000
"""Each chain is a whole environment in memory, so more is taken for a mistake."""


class Environment(Problem):
    """An environment that can only be stepped. Its rewards are maximised.

    Discrete observations and actions are counted from 0, whatever their `start`. A box is passed
    as it is, and other observations are flattened. A mask is obeyed, from ``info["action_mask"]``,
    from an observation's entry of that name, or from a method ``action_masks()``. An episode counts
    from its start until it terminates or is truncated.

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

    live = True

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
            interface.check_distinct(getattr(env.unwrapped, "envs", []))
            self._read_spaces(env.single_observation_space, env.single_action_space)
        elif isinstance(env, gymnasium.Env):
            self.fixed_chains = None if self._make or self.can_branch else 1
            interface.check_reset(env)
            self._read_spaces(env.observation_space, env.action_space)
        else:
            raise InputError(
                f"{type(env).__name__} is not a Gymnasium environment; derive it from gymnasium.Env"
            )
        self.longest_episode = _stated_limit(env)

    def _read_spaces(self, observation_space: Any, action_space: Any) -> None:
        self.actions = Actions(action_space)
        self.action_space = space = self.actions.ours
        self.num_actions = space.num_actions
        if isinstance(space, Real):
            self.action_size = space.size
            self.action_bounds = space.bounds
        self._observe(Observations(observation_space))

    def _observe(self, observations: Observations) -> None:
        self.observations = observations
        self.observation_size = observations.size
        self.num_states = observations.size if observations.numbered else None
        self.masks = Masks(self.action_space, observations)

    def numbered(self) -> "Environment":
        """The same, with a number for each state, if observations hold only whole numbers."""
        if self.observations.numbered or not self.observations.countable:
            return self
        return self._numbered

    @cached_property
    def _numbered(self) -> "Environment":
        view = copy.copy(self)
        view._observe(Observations(self.observations.space, numbered=True))  # noqa: SLF001
        return view

    def sampler(
        self, policy: Policy, *, seed: int | None = None, chains: int | None = None, twins: int = 1
    ) -> LiveSampler:
        """`chains` is 1 by default. A ready-made environment sets it, unless it can branch.

        `twins` episodes in a row get one seed, so that they meet the same noise. A vector
        environment seeds its own episodes.
        """
        chains = integer(chains or self.fixed_chains or 1, "chains", most=_MOST_CHAINS)
        if self.fixed_chains not in (None, chains):
            raise InputError(
                f"this environment runs {self.fixed_chains} chains, not {chains}; "
                "for more, pass its ID or a function that makes one"
            )
        module = unmarked(policy)
        problem = self.numbered() if isinstance(module, QFactors | TabularPolicy) else self
        stepper = problem._stepper(chains, seed, integer(twins, "twins"))  # noqa: SLF001
        kind = BranchingSampler if self.can_branch else LiveSampler
        return kind(problem, stepper, policy, seed)

    def _stepper(self, chains: int, seed: int | None, twins: int) -> Stepper:
        if isinstance(self._env, gymnasium.vector.VectorEnv):
            return Vector(self._env, self)
        if self.can_branch:  # each chain is replayed alone, so its seeds must be its own
            twins = 1
        if self._make is not None:
            return Copies([self._make() for _ in range(chains)], self, owned=True, twins=twins)
        if not self.can_branch:
            return Copies([self._env], self, twins=twins)
        clones = [clone(self._env) for _ in range(chains)]
        for chain, each in enumerate(clones):
            # A generator that `reset` does not seed would give every chain the same noise.
            each.reseed(derive_seed(resolve_seed(seed), chain))
        return Copies([each.env for each in clones], self)

    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """From `runs` episodes, 100 by default. One with no time limit is cut at 10,000 steps."""
        return self.score_of(self.replicate(policy, resolve_seed(seed), runs))

    def replicate(
        self,
        policy: Policy,
        seed: int,
        runs: int | None = None,
        at_least: int = 0,
        metrics: bool = True,
    ) -> Runs:
        runs = integer(runs or _EVALUATION_RUNS, "runs", least=2)
        chains = self.fixed_chains or _largest_divisor(runs, _EVALUATION_CHAINS)
        # Each chain gives a fixed number of episodes: the first to end would be the short ones.
        episodes_per_chain = math.ceil(runs / chains)
        longest = self.longest_episode or _LONGEST_EPISODE
        with closing(self.sampler(self.as_policy(policy), seed=seed, chains=chains)) as sampler:
            episodes, cut = sampler.episodes(episodes_per_chain, longest)
        costs = episodes[:runs]
        check_finite(costs, "the environment's rewards")
        doubt = None
        if cut and self.objective.effective_horizon > longest:
            doubt = (
                f"{cut} episodes were cut after {longest:,} steps, and the rest of them still "
                "counts. Wrap the environment in a TimeLimit, or lower the discount"
            )
        return Runs(costs[:, 1:], costs[:, 0], doubt, taken=sampler.taken)

    def as_batch(self, given: Any) -> Tensor:
        """A list of the environment's own dictionaries or tuples will do too."""
        if isinstance(self.observations.space, gymnasium.spaces.Box | gymnasium.spaces.Discrete):
            return super().as_batch(given)
        if not (isinstance(given, list) and given and isinstance(given[0], Mapping | tuple)):
            batch = as_tensor(given, "observations")
            size = self.numbers_observed
            if batch.ndim == 0 or batch.shape[1:].numel() == size:
                return batch
        try:
            return torch.from_numpy(np.array([self.observations(raw) for raw in given]))
        except (LookupError, TypeError):
            raise InputError(
                f"act takes a list of observations from {self.observations.space}; for one, pass "
                "[observation]"
            ) from None

    def masks_for(self, observations: Tensor) -> Tensor | None:
        if self.masks.columns:
            shown = observations[:, self.masks.columns] != 0
            return torch.from_numpy(self.masks.opened(shown.cpu().numpy()))
        table = self.masks.table()
        return None if table is None else table[observations]

    def learned_mask(self) -> Tensor | None:
        return self.masks.table()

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
    timed = [layer for layer in layers(env) if isinstance(layer, gymnasium.wrappers.TimeLimit)]
    limits = [layer._max_episode_steps for layer in timed]  # noqa: SLF001 (there may be no spec)
    return min(limits, default=None)


def _largest_divisor(number: int, most: int) -> int:
    return max(divisor for divisor in range(1, most + 1) if number % divisor == 0)
