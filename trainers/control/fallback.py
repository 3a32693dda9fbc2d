"""A guard against a late collapse, which noisy steps cause now and then."""

import copy
import math
import statistics
from collections.abc import Callable
from typing import Any

from torch import nn

from torchsa.analysis.paired import Difference
from torchsa.models.problem import Problem

_HALF_WINDOW = 5
"""Batches on each side of a candidate: enough for an error bar, and few enough to be alike."""
_LEAST_RELATIVE_ERROR = 1e-9
"""Where costs do not vary, rounding alone must not look like a collapse."""


class Fallback:
    """Keeps the policy from the best stretch of batches, in case the last one is clearly worse."""

    def __init__(self) -> None:
        self.state: dict[str, Any] = {
            "costs": [],  # of the batches in the present window
            "best": math.inf,  # the least mean cost of any window
            "error": 0.0,  # the standard error of half of that window
            "policy": None,  # the weights from its middle
            "candidate": None,  # the weights from the middle of the present window
        }

    def note(self, cost: float, learned: Callable[[], nn.Module]) -> None:
        """A candidate is judged by the batches on both sides of it, since faults show late."""
        state = self.state
        costs = state["costs"]
        costs.append(cost)
        if len(costs) % _HALF_WINDOW != 0:
            return
        if state["candidate"] is not None:
            self._judge_candidate(costs)
        state["costs"] = costs[-_HALF_WINDOW:]
        state["candidate"] = dict(learned().state_dict())

    def _judge_candidate(self, costs: list[float]) -> None:
        state = self.state
        mean = statistics.fmean(costs)
        if mean <= state["best"]:
            error = statistics.stdev(costs) / _HALF_WINDOW**0.5
            state["best"] = mean
            state["error"] = max(error, _LEAST_RELATIVE_ERROR * abs(mean))
            state["policy"] = state["candidate"]

    def better(self, last: nn.Module, problem: Problem, seed: int) -> nn.Module:
        """Batches can flatter a policy, as while a queue fills, so fresh runs decide."""
        state = self.state
        if state["policy"] is None:
            return last
        if not Difference(
            statistics.fmean(state["costs"]) - state["best"], state["error"]
        ).is_clear:
            return last
        kept = copy.deepcopy(last)
        kept.load_state_dict(state["policy"])
        contrast = problem.contrast(kept, last, seed=seed)
        return kept if Difference(contrast.excess, contrast.error).is_likely else last
