"""What the estimators that read a path have in common."""

from abc import ABC, abstractmethod
from inspect import signature
from typing import Any, NamedTuple

from torch import Tensor

from torchsa._checks import check_finite
from torchsa._errors import InputError
from torchsa._path import Path
from torchsa._policy import Policy, policy_table
from torchsa._surrogate import surrogate


class Estimate(NamedTuple):
    """What one kind of phantom makes of a finite path."""

    value: Tensor
    """``[kinds]``: the estimated costs."""
    weights: Tensor
    """``[kinds, states, actions]``: their estimated derivatives in the policy's probabilities."""
    started: int
    unmet: int


class Estimator(ABC):
    """Turns a policy, and a path that it produced, into a surrogate loss."""

    def __init__(self) -> None:
        self._state: dict[str, Any] = {}

    def __call__(self, policy: Policy, path: Path) -> Tensor:
        """A scalar; with constraint costs, a vector of the cost and then each constraint."""
        if not isinstance(path, Path):
            raise InputError(
                f"call estimator(policy, path) with a Path from sampler.sample(steps), "
                f"not {type(path).__name__}"
            )
        if not path.all_costs.sum().isfinite():
            check_finite(path.costs, "the path's costs")
            check_finite(path.all_costs[1:], "the path's constraint costs")
        value, linear = self._estimate(policy, path)
        if path.all_costs.requires_grad:  # the cost's own dependence on the parameters
            linear = linear + path.mean_costs().to(linear)
        loss = surrogate(value, linear)
        return loss[0] if path.constraint_costs is None else loss

    @abstractmethod
    def _estimate(self, policy: Policy, path: Path) -> tuple[Tensor, Tensor]:
        """The estimated costs, and a tensor with their estimated gradients: ``[kinds]`` each."""

    def __repr__(self) -> str:
        given = {name: getattr(self, name, None) for name in signature(type(self)).parameters}
        arguments = [f"{name}={value!r}" for name, value in given.items() if value is not None]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def state_dict(self) -> dict[str, Any]:
        """What the estimator remembers of earlier batches."""
        return dict(self._state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._state = dict(state)


def checked_table(policy: Policy, path: Path) -> Tensor:
    """The policy's table on a finite path, whose states and actions must all lie inside it."""
    assert path.num_states is not None
    table = policy_table(policy, path.num_states)
    states, actions = table.shape
    for name, size in ("observations", states), ("next_observations", states), ("actions", actions):
        values = getattr(path, name)
        if values.is_floating_point() or values.ndim != 2:
            raise InputError(f"with num_states, a path's {name} must be one integer a step")
        low, high = (int(bound) for bound in values.aminmax())
        if low < 0 or high >= size:
            raise InputError(
                f"the path's {name} run from {low} to {high}, but the policy has 0 to {size - 1}; "
                "pass the policy that sampled the path"
            )
    return table


def weigh(probabilities: Tensor, weights: Tensor) -> Tensor:
    """Sum ``weights[kind] * probabilities`` for each kind of cost, in float64."""
    total = weights.to(probabilities.device).flatten(1) @ probabilities.double().flatten()
    return total.to(probabilities.dtype)
