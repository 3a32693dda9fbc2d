"""What every kind of decision problem states: a criterion, a sign and limits."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from torchsa.actions import ActionSpace, declared_space
from torchsa.core.checks import as_floats, as_tensor, check_finite, number
from torchsa.core.errors import InputError
from torchsa.core.objective import Objective
from torchsa.core.path import Path
from torchsa.core.policy import Policy

EPISODIC_DISCOUNT = 0.99
Value = TypeVar("Value", float, Tensor, np.ndarray)


class Sampler(Protocol):
    """Follows a policy, and carries on from batch to batch."""

    def sample(self, steps: int) -> Path: ...
    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Unsettled(UserWarning):
    """A score may be further from the truth than its error bar says."""


@dataclass(frozen=True)
class Score:
    """How good a policy is, by the problem's criterion and in its own sign."""

    value: float
    standard_error: float
    """0 if the value is exact."""
    constraints: list[float]
    constraint_errors: list[float]
    mean_return: float | None = None
    """An episode's total without the discount, where episodes are simulated to their end."""
    settled: bool = True
    """False, with a warning, if the value may be further from the truth than its error says."""
    doubt: str | None = None
    """Why, if it has not settled."""

    def warn(self) -> None:
        if self.doubt is not None:
            warnings.warn(f"the score has no true error bar: {self.doubt}", Unsettled, stacklevel=3)


class Contrast(NamedTuple):
    """The scores of two policies, and how they differ."""

    first: Score
    second: Score
    excess: float
    """What the second costs beyond the first."""
    error: float
    """The standard error of `excess`."""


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
        can_branch: whether its paths can restart phantoms from their steps.
        can_look_ahead: whether they also serve `Lookahead`, as a `Simulation`'s do.
        cheap_steps: whether a step takes only nanoseconds, so that batches can be long.
        exact: whether `evaluate` has no error.
        on_beliefs: whether observations are probabilities of hidden states, which need no scaling.
        fixed_chains: set when its sampler can run only so many chains.
        observation_names: one for each number in an observation, if the problem knows them.
        action_names: likewise, one for each decision.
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
    can_branch = False
    can_look_ahead = False
    cheap_steps = False
    exact = False
    on_beliefs = False
    fixed_chains: int | None = None
    observation_names: list[str] | None = None
    action_names: list[str] | None = None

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
        if limits is not None:
            self.limits = as_floats(limits, "limits").detach().cpu().double().flatten().clone()
            check_finite(self.limits, "limits")
            if not len(self.limits):
                raise InputError("limits is empty; leave it out for a problem with no constraint")

    @abstractmethod
    def sampler(self, policy: Policy, *, seed: int | None = None, chains: int = 1) -> Sampler: ...

    @abstractmethod
    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """The policy's value: exact for a finite model, and otherwise the mean of `runs` runs."""

    def optimum(self) -> float | None:
        """The best value of any policy, if it is known or quick to find."""
        return None

    def score(self, runs: Tensor, totals: Tensor | None = None, doubt: str | None = None) -> Score:
        """From the costs ``[runs, kinds]``, where a single run is exact, and episodes' `totals`."""
        means = runs.mean(0).tolist()
        errors = [0.0] * self.kinds
        if len(runs) > 1:
            errors = (runs.std(0) / len(runs) ** 0.5).tolist()
        total = None if totals is None else self.in_own_sign(totals.mean().item())
        value = self.in_own_sign(means[0])
        score = Score(value, errors[0], means[1:], errors[1:], total, doubt is None, doubt)
        score.warn()
        return score

    def contrast(self, first: Policy, second: Policy, *, seed: int | None = 0) -> Contrast:
        """Score two policies or rules, on the same noise where the problem can repeat it."""
        one, other = (self.evaluate(policy, seed=seed) for policy in (first, second))
        excess = self.in_own_sign(other.value - one.value)
        return Contrast(one, other, excess, math.hypot(one.standard_error, other.standard_error))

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

    def as_batch(self, given: Any) -> Tensor:
        """A user's list of observations, as a tensor."""
        return as_tensor(given, "observations")

    def as_observations(self, given: Tensor) -> Tensor:
        """A user's batch, in the type and shape in which the policy was shown observations."""
        return given if given.is_floating_point() else given.float()

    def glimpse(self, policy: Policy, seed: int, steps: int = 32) -> Path:
        """A short path, which shows what the policy will be asked about."""
        chains = self.fixed_chains or (64 if self.can_branch else 4)
        sampler = self.sampler(policy, seed=seed, chains=chains)
        path = sampler.sample(steps)
        if hasattr(sampler, "close"):
            sampler.close()
        return path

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
