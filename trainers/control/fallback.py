"""A guard against a late collapse, which noisy steps cause now and then."""

import copy
import math
import statistics
from collections.abc import Callable
from typing import Any

from torch import nn

from torchsa.models.problem import Problem

_HALF = 5


class Fallback:
    """Keeps the policy from the best stretch of batches, in case the last one is clearly worse."""

    def __init__(self) -> None:
        self.state: dict[str, Any] = {"costs": [], "best": math.inf, "error": 0.0}
        self.state |= {"policy": None, "candidate": None}

    def note(self, cost: float, learned: Callable[[], nn.Module]) -> None:
        """A candidate is judged by the batches on both sides of it, since faults show late."""
        state = self.state
        state["costs"].append(cost)
        if len(costs := state["costs"]) % _HALF:
            return
        if state["candidate"] is not None and (mean := statistics.fmean(costs)) <= state["best"]:
            error = max(statistics.stdev(costs) / _HALF**0.5, 1e-9 * abs(mean))
            state.update(best=mean, error=error, policy=state["candidate"])
        state.update(costs=costs[-_HALF:], candidate=dict(learned().state_dict()))

    def better(self, last: nn.Module, problem: Problem, seed: int) -> nn.Module:
        """Batches can flatter a policy, as while a queue fills, so fresh runs decide."""
        state = self.state
        if not state["costs"] or (
            statistics.fmean(state["costs"]) <= state["best"] + 3 * state["error"]
        ):
            return last
        kept = copy.deepcopy(last)
        kept.load_state_dict(state["policy"])
        old, new = (problem.evaluate(policy, seed=seed) for policy in (kept, last))
        lead = problem.in_own_sign(new.value - old.value)
        return kept if lead > 2 * math.hypot(old.standard_error, new.standard_error) else last
