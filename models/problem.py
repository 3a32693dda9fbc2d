"""What every kind of decision problem states: a criterion, a sign and limits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
from torch import Tensor

from torchsa.actions import ActionSpace, declared_space
from torchsa.core.checks import as_floats, check_finite, number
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
        can_branch: whether its paths can restart phantoms from their steps.
        cheap_steps: whether a step takes only nanoseconds, so that batches can be long.
        exact: whether `evaluate` has no error.
        unit_observations: whether observations are already of size 1, and need no scaling.
        fixed_chains: set when its sampler can run only so many chains.
    """

    observation_size: int
    num_states: int | None = None
    num_actions: int | None = None
    action_size: int | None = None
    action_bounds: tuple[Tensor, Tensor] | None = None
    time_limit: int | None = None
    mask: Tensor | None = None
    markov = True
    can_branch = False
    cheap_steps = False
    exact = False
    unit_observations = False
    fixed_chains: int | None = None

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

    def score(self, runs: Tensor, totals: Tensor | None = None) -> Score:
        """From the costs ``[runs, kinds]``, where a single run is exact, and episodes' `totals`."""
        means = runs.mean(0).tolist()
        errors = [0.0] * self.kinds
        if len(runs) > 1:
            errors = (runs.std(0) / len(runs) ** 0.5).tolist()
        total = None if totals is None else self.in_own_sign(totals.mean().item())
        return Score(self.in_own_sign(means[0]), errors[0], means[1:], errors[1:], total)

    @cached_property
    def action_space(self) -> ActionSpace:
        return declared_space(self.num_actions, self.action_size, self.action_bounds)

    @property
    def objective(self) -> Objective:
        return Objective(self.discount, self.time_limit)

    @property
    def pairs(self) -> int:
        """How many pairs of a state and an action a table would hold; 0 if none can."""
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
