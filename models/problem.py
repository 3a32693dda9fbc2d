"""What every kind of decision problem states: a criterion, a sign and limits."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from inspect import signature
from typing import Any, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.actions import ActionSpace, declared_space
from torchsa.core.checks import as_doubles, as_tensor, check_finite, number
from torchsa.core.errors import InputError
from torchsa.core.memory import unmarked
from torchsa.core.objective import Objective
from torchsa.core.path import Path, closed_after
from torchsa.core.policy import Policy
from torchsa.models.parts.layout import Parts
from torchsa.models.scores.info import Info
from torchsa.models.scores.limits import Limit, Verdict
from torchsa.models.scores.runs import Runs
from torchsa.models.scores.score import Contrast, Score
from torchsa.models.scores.score import Unsettled as Unsettled
from torchsa.models.scores.table import table_of
from torchsa.numerics.random import resolve_seed

EPISODIC_DISCOUNT = 0.99
SMALL_STATE = 64
_SMALL_POLICY = 50_000
_DEAR_RUN = 8
"""A system that is stepped one at a time gets fewer runs, by this factor."""
Value = TypeVar("Value", float, Tensor, np.ndarray)


class Sampler(Protocol):
    """Follows a policy, and carries on from batch to batch."""

    def sample(self, steps: int) -> Path: ...
    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Problem(ABC):
    """A system to control. Inside, everything is a cost; `maximize` says it came as a reward.

    A subclass sets `observation_size`, and `num_actions` or `action_size`, and writes `sampler`
    and `evaluate`. `train` then accepts it. It picks a recipe from the attributes below alone.

    Args:
        discount: None for the long-run average, or for 0.99 if the problem is `episodic`.
        limits: the most that each constraint's cost may be, or None.

    Attributes:
        num_states: set when observations are whole numbers below it.
        markov: whether an observation tells all that matters for the future.
        timed: whether its steps have durations.
        live: whether it can only be stepped, one system at a time.
        can_branch: whether its paths can restart phantoms from their steps.
        can_look_ahead: whether they also serve `Lookahead`, as a `Simulation`'s do.
        copies_itself: whether each phantom is a whole copy of the system, which is dear.
        cheap_steps: whether a step takes only nanoseconds, so that batches can be long.
        exact: whether `evaluate` has no error.
        on_beliefs: whether observations are probabilities of hidden states, which need no scaling.
        fixed_chains: set when its sampler can run only so many chains.
        observation_names: one for each number in an observation, if the problem knows them.
        action_names: likewise, one for each decision.
        action_values: for each decision, what its numbers stand for, if it lists its values.
        data: the `Recorded` series that it steps through, if any.
        info: the form of the named numbers that its step returns, if any.
        parts: set when its decisions are made from scores, as a `SharedPolicy` gives them.
    """

    observation_size: int
    num_states: int | None = None
    num_actions: Any = None
    action_size: int | None = None
    action_bounds: tuple[Tensor, Tensor] | None = None
    time_limit: int | None = None
    mask: Tensor | None = None
    markov = True
    timed = False
    live = False
    can_branch = False
    can_look_ahead = False
    copies_itself = False
    cheap_steps = False
    exact = False
    on_beliefs = False
    fixed_chains: int | None = None
    observation_names: list[str] | None = None
    action_names: list[str] | None = None
    action_values: list[tuple[Any, ...] | None] | None = None
    parts: Parts | None = None
    data: Any = None
    info: Info | None = None

    def __init__(
        self,
        discount: float | None = None,
        episodic: bool = False,
        maximize: bool = False,
        limits: Any = None,
    ) -> None:
        if discount is None:
            self.discount = EPISODIC_DISCOUNT if episodic else None
        else:
            self.discount = number(discount, "discount", 0, 1)
        if self.discount == 1 and not episodic:
            raise InputError(
                "a discount of 1 needs episodes that end; for the long-run average, give none"
            )
        self.episodic = episodic
        self.maximize = maximize
        self.limits: Tensor | None = None
        if isinstance(limits, Mapping):
            raise InputError(
                "limits by name need a simulator whose step returns an info; here, give a list "
                "with the most that each constraint's cost may be"
            )
        if limits is not None:
            self.limits = as_doubles(limits, "limits").flatten().clone()
            check_finite(self.limits, "limits")
            if not len(self.limits):
                raise InputError("limits is empty; leave it out for a problem with no constraint")

    @abstractmethod
    def sampler(self, policy: Policy, *, seed: int | None = None, chains: int = 1) -> Sampler: ...

    @abstractmethod
    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """The policy's value: exact for a finite model, and otherwise the mean of `runs` runs."""

    def simulate(self, policy: Any, steps: int, *, seed: int | None = 0) -> dict[str, np.ndarray]:
        """One run of a policy or a rule, as flat columns that `pandas.DataFrame` takes.

        They are ``step``, each entry of the observation and of the action, ``cost``, and each
        number of a step's info. Episodes follow each other, and are numbered in ``episode``.
        """
        return table_of(self.unbroken(), self.as_policy(policy), steps, resolve_seed(seed))

    def unbroken(self) -> "Problem":
        """Under a discount a sampler restarts its chains at random. That of this one does not."""
        if self.discount is None or not self.can_branch:
            return self
        patient = copy.copy(self)
        patient.discount = 1.0
        return patient

    def learners_sampler(self, policy: Policy, seed: int, chains: int, **hints: Any) -> Sampler:
        """As `sampler`, with those of a learner's `hints` that it has arguments for."""
        known = signature(self.sampler).parameters
        taken = {name: value for name, value in hints.items() if name in known}
        return self.sampler(policy, seed=seed, chains=chains, **taken)

    def is_small(self, policy: Policy) -> bool:
        """Whether one step of a batch is too little work to share among torch's threads."""
        module = unmarked(policy)
        weights = module.parameters() if isinstance(module, nn.Module) else ()
        is_narrow = self.live or self.observation_size <= SMALL_STATE
        return is_narrow and sum(map(torch.numel, weights)) <= _SMALL_POLICY

    def seen_by(self, policy: Any) -> "Problem":
        """The same problem, in a form that suits this policy."""
        return self

    def on_periods(self, split: str) -> "Problem":
        """The same problem, scored on another split of any recorded data."""
        return self

    @property
    def step_work(self) -> float:
        """What a step counts for in a budget of work, where a small batched step counts 1."""
        return 1.0

    def optimum(self) -> float | None:
        """The best value of any policy, if it is known or quick to find."""
        return None

    def score(self, runs: Tensor) -> Score:
        """From the costs ``[runs, kinds]``, where a single run is exact."""
        return self.score_of(Runs(runs))

    def score_of(self, runs: Runs) -> Score:
        costs = runs.costs[:, : self.kinds]
        means = costs.mean(0).tolist()
        errors = runs.errors(costs).tolist()
        total = None if runs.totals is None else self.in_own_sign(runs.totals.mean().item())
        value = self.in_own_sign(means[0])
        score = Score(value, errors[0], means[1:], errors[1:], total, not runs.doubt, runs.doubt)
        score.warn()
        return self.judged(self.with_metrics(score, runs))

    def with_metrics(self, score: Score, runs: Runs) -> Score:
        return score

    def judged(self, score: Score) -> Score:
        """With a verdict on each limit."""
        columns = self.stated_limits, score.constraints, score.constraint_errors
        verdicts = tuple(Verdict(*limit, *found) for limit, *found in zip(*columns, strict=False))
        feasible = all(verdict.kept for verdict in verdicts)
        return replace(score, verdicts=verdicts, feasible=feasible, criterion=self.criterion)

    @property
    def stated_limits(self) -> list[Limit]:
        """The `limits`, as the user knows them."""
        bounds = [] if self.limits is None else self.limits.tolist()
        return [Limit(f"constraint {index}", bound) for index, bound in enumerate(bounds)]

    def stated_multipliers(self, multipliers: list[float], score: Score) -> list[float]:
        """From a learner's, to what a unit of each of the `stated_limits` costs."""
        return multipliers

    def replicate(
        self,
        policy: Policy,
        seed: int,
        runs: int | None = None,
        at_least: int = 0,
        metrics: bool = True,
    ) -> Runs | None:
        """The runs behind `evaluate`, if it has any. Under one seed, all policies share the noise.

        For the long-run average they take `at_least` so many steps.
        """
        return None

    def runs_of(
        self, policy: Policy, seed: int, runs: int | None = None, at_least: int = 0
    ) -> Runs:
        """As `replicate`, without the metrics. An exact score counts as a single run."""
        found = self.replicate(policy, seed, runs, at_least, metrics=False)
        if found is not None:
            return found
        score = self.evaluate(policy, seed=seed)
        costs = [self.in_own_sign(score.value), *score.constraints]
        return Runs(torch.tensor([costs], dtype=torch.float64))

    def rough_runs(self, policy: Policy, seed: int, runs: int, steps: int) -> Runs:
        """For a search: about as dear as a simulator's `runs` of so many `steps`."""
        return self.runs_of(policy, seed, max(2, runs // _DEAR_RUN))._replace(doubt=None)

    def contrasts(
        self, policies: Sequence[Any], *, seed: int | None = 0, runs: int | None = None
    ) -> list[Contrast]:
        """Each policy or rule beside the earliest, on the same noise where there is any."""
        seed = resolve_seed(seed)
        policies = [self.as_policy(policy) for policy in policies]
        every = self._equally_long(policies, seed, runs)
        if every is None:
            scores = [self.judged(self.evaluate(each, seed=seed, runs=runs)) for each in policies]
            errors = [math.hypot(scores[0].standard_error, s.standard_error) for s in scores[1:]]
        else:
            scores = list(map(self.score_of, every))
            paired = (each.costs[:, 0] - every[0].costs[:, 0] for each in every[1:])
            errors = list(map(every[0].error, paired))
        return [
            Contrast(scores[0], score, self.in_own_sign(score.value - scores[0].value), error)
            for score, error in zip(scores, [0.0, *errors], strict=True)
        ]

    def _equally_long(
        self, policies: list[Policy], seed: int, runs: int | None
    ) -> list[Runs] | None:
        """Noise cancels only between runs of one length. One that never settles sets none."""
        every: dict[int, Runs] = {}
        steps = 0
        for index in [*range(len(policies))] * 2:
            if index not in every or (every[index].steps < steps and not every[index].doubt):
                found = self.replicate(policies[index], seed, runs, steps)
                if found is None:
                    return None
                every[index] = found
                steps = steps if found.doubt else max(steps, found.steps)
        return list(every.values())

    def contrast(self, first: Policy, second: Policy, *, seed: int | None = 0) -> Contrast:
        return self.contrasts([first, second], seed=seed)[1]

    def rule_family(self, rule: Callable[..., Any], x: Any) -> Callable[..., Tensor] | None:
        """``rule(observation, x)`` for batches and a flat x, if rules take one at a time here."""
        return None

    def calendars(self, policy: Policy) -> list[tuple[int, int, int]]:
        """Entries that a random policy does not move, as `DecisionPolicy` takes them."""
        return []

    def controller(self, policy: Policy, *, seed: int | None = None) -> Callable[..., Tensor]:
        """A policy, such as a saved one, in the form of ``act(observations, mask=None)``."""
        from torchsa.models.policies.rules import Controller

        return Controller(self, self.as_policy(policy), seed)

    def as_policy(self, given: Any) -> Policy:
        """A policy, a rule, a result or its `act`, as a function of a batch of observations."""
        from torchsa.models.policies.rules import Controller

        given = getattr(given, "act", given) if isinstance(given, Score) else given
        if not callable(given):
            raise InputError(
                "a policy must be a module, or a rule: a function from observations to actions, "
                f"not {type(given).__name__}"
            )
        return given.policy if isinstance(given, Controller) else given

    def masks_for(self, observations: Tensor) -> Tensor | None:
        """The actions that are allowed, as far as the observations tell."""
        return None if self.mask is None else self.mask[observations]

    def label_of(self, entry: int, number: float) -> str | None:
        """What a number in one entry of an observation stands for, if it is a label."""
        return None

    @property
    def layouts(self) -> tuple[Any, Any] | None:
        """Those of an observation and of an action, if users' code gets them in its own form."""
        return None

    def learned_mask(self) -> Tensor | None:
        """``[states, actions]``: what was seen to be allowed, if that is not known beforehand."""
        return None

    def numbered(self) -> "Problem":
        """The problem as a table sees it."""
        return self

    def as_batch(self, given: Any) -> Tensor:
        """A user's list of observations, as a tensor."""
        return as_tensor(given, "observations")

    def as_actions(self, actions: Tensor) -> Any:
        """A batch of actions, in the form that `act` gives."""
        return actions

    def as_observations(self, given: Tensor) -> Tensor:
        """A user's batch, in the type and shape in which the policy was shown observations."""
        return given if given.is_floating_point() else given.float()

    def glimpse(self, policy: Policy, seed: int, steps: int = 32) -> Path:
        """A short path, which shows what the policy will be asked about."""
        with closed_after(self.sampler(policy, seed=seed, chains=self.glimpse_chains)) as sampler:
            return sampler.sample(steps)

    @property
    def numbers_observed(self) -> int:
        """In one observation. A numbered state is one number, whatever a network is shown."""
        return 1 if self.num_states else self.observation_size

    @property
    def glimpse_chains(self) -> int:
        return self.fixed_chains or (64 if self.can_branch and not self.live else 4)

    @cached_property
    def action_space(self) -> ActionSpace:
        return declared_space(self.num_actions, self.action_size, self.action_bounds)

    @property
    def objective(self) -> Objective:
        return Objective(self.discount, self.time_limit)

    @property
    def pairs(self) -> int:
        """How many pairs of a state and an action a table would hold; 0 if none can."""
        if isinstance(self.num_actions, tuple):
            return 0
        return (self.num_states or 0) * (self.num_actions or 0)

    @property
    def tabular(self) -> bool:
        """Whether states and actions are both numbered."""
        return self.pairs > 0

    @property
    def kinds(self) -> int:
        """The cost and the constraints."""
        return 1 if self.limits is None else 1 + len(self.limits)

    @property
    def criterion(self) -> str:
        """In words, such as "reward discounted by 0.99"."""
        return self.objective.describe("reward" if self.maximize else "cost")

    def in_own_sign(self, cost: Value) -> Value:
        """A cost as the problem reports it: negated, if the problem came in rewards."""
        return 0.0 - cost if self.maximize else cost

    def options(self) -> dict[str, Any]:
        """The choices made in opening it, which a resumed run makes again."""
        return {
            "discount": self.discount,
            "limits": None if self.limits is None else self.limits.tolist(),
        }

    def fingerprint(self) -> str:
        """Differs between problems whose checkpoints must not be mixed."""
        return repr(self)
