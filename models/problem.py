"""What every kind of decision problem states: a criterion, a sign and limits."""

from abc import ABC, abstractmethod
from typing import Any, Protocol, TypeVar

import numpy as np
from torch import Tensor

from torchsa._checks import as_floats, check_finite, number
from torchsa._errors import InputError
from torchsa._path import Path
from torchsa._policy import Policy

EPISODIC_DISCOUNT = 0.99
Value = TypeVar("Value", float, Tensor, np.ndarray)


class Sampler(Protocol):
    """Follows a policy, and carries on from batch to batch."""

    def sample(self, steps: int) -> Path: ...
    def state_dict(self) -> dict[str, Any]: ...
    def load_state_dict(self, state: dict[str, Any]) -> None: ...


class Problem(ABC):
    """A system to control. Inside, everything is a cost; `maximize` says it came as a reward."""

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

    def _fingerprint(self) -> str:
        """Differs between problems whose checkpoints must not be mixed."""
        return repr(self)
