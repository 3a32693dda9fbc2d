"""What every kind of decision problem states: a criterion, a sign and limits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import numpy as np
from torch import Tensor

from torchsa.core.checks import as_floats, check_finite, number
from torchsa.core.errors import InputError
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
    """A system to control. Inside, everything is a cost; `maximize` says it came as a reward."""

    observation_size: int
    """The numbers in an observation, or `num_states`."""
    num_states: int | None = None
    """Set when observations are whole numbers below it."""
    num_actions: int | None = None
    action_size: int | None = None
    """Set, in place of `num_actions`, when an action is so many real numbers."""
    action_bounds: tuple[Tensor, Tensor] | None = None
    mask: Tensor | None = None
    markov = True
    can_branch = False
    fixed_chains: int | None = None

    def __init__(self, discount: float | None, episodic: bool, maximize: bool, limits: Any) -> None:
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

    def _score(self, runs: Tensor, totals: Tensor | None = None) -> Score:
        """From ``[runs, kinds]``, where a single run is exact."""
        means, errors = runs.mean(0).tolist(), [0.0] * self.kinds
        if len(runs) > 1:
            errors = (runs.std(0) / len(runs) ** 0.5).tolist()
        total = None if totals is None else self.in_own_sign(totals.mean().item())
        return Score(self.in_own_sign(means[0]), errors[0], means[1:], errors[1:], total)

    @property
    def kinds(self) -> int:
        """The cost and the constraints."""
        return 1 if self.limits is None else 1 + len(self.limits)

    @property
    def criterion(self) -> str:
        """In words, such as "reward discounted by 0.99"."""
        noun = "reward" if self.maximize else "cost"
        if self.discount is None:
            return f"average {noun}"
        return f"total {noun}" if self.discount == 1 else f"{noun} discounted by {self.discount:g}"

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
