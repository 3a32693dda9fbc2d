"""Early stopping: keeping the policy that did best on the validation periods of recorded data."""

from typing import Any

from torch import Tensor, nn

_PATIENCE = 10
"""Checks without a new best, after which more batches would only learn the data by heart."""


class Validation:
    def __init__(self, problem: Any, seed: int) -> None:
        self._problem = problem
        self._seed = seed
        self.state: dict[str, Any] = {"policy": None, "costs": None, "stale": 0}

    @property
    def is_stale(self) -> bool:
        return self.state["stale"] >= _PATIENCE

    def check(self, policy: nn.Module, multipliers: Tensor) -> float:
        """Its cost. Under limits, policies are ranked with any excess at the present prices."""
        problem = self._problem
        state = self.state

        def priced(costs: Tensor) -> Tensor:
            if problem.limits is None:
                return costs[0]
            return costs[0] + 2 * multipliers @ (costs[1:] - problem.limits).clamp(min=0)

        costs = problem.on_periods("validation").runs_of(policy, self._seed).costs.mean(0)
        state["stale"] += 1
        if state["costs"] is None or priced(costs) < priced(state["costs"]):
            state |= {"policy": dict(policy.state_dict()), "costs": costs, "stale": 0}
        return costs[0].item()

    def best(self, latest: nn.Module) -> nn.Module:
        """`latest`, with the weights of the best policy if any has been checked."""
        if self.state["policy"] is not None:
            latest.load_state_dict(self.state["policy"])
        return latest
