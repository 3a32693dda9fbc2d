"""The costs of whole live episodes, which may span several batches."""

import math
import statistics
from typing import Any

from torchsa.analysis.paired import Difference
from torchsa.core.path import Path

_ALIKE = 24
"""Episodes in a row."""
_ROUNDING = 1e-9
_EARLIEST = 32
"""Episodes that show what the first policy costs."""


class Episodes:
    """Adds up each chain's discounted cost, and notes when episodes no longer differ."""

    def __init__(self, chains: int) -> None:
        self.state: dict[str, Any] = {
            "open": [0.0] * chains,  # each chain's cost so far
            "ended": [],  # the costs of those that ended in this batch
            "mean": None,  # of the last batch in which any ended
            "best": math.inf,
            "worst": -math.inf,
            "streak": 0,  # how many in a row have equalled the best
            "longest": 1,
            "earliest": [],
            "improved": False,
        }

    def begin_batch(self) -> None:
        self.state["ended"] = []

    def add(self, path: Path) -> None:
        assert path.ages is not None
        state = self.state
        state["longest"] = max(state["longest"], int(path.ages.max()) + 1)
        sums = (path.costs * path.objective.survival_over(path.ages.double())).cumsum(1)
        counted = [0.0] * len(sums)
        for step, chain in path.ends.T.nonzero().tolist():
            total = sums[chain, step].item()
            self._end(state["open"][chain] + total - counted[chain])
            state["open"][chain] = 0.0
            counted[chain] = total
        for chain, total in enumerate(sums[:, -1].tolist()):
            state["open"][chain] += total - counted[chain]

    def _end(self, cost: float) -> None:
        state = self.state
        state["ended"].append(cost)
        if len(state["earliest"]) < _EARLIEST:
            state["earliest"].append(cost)
        if math.isclose(cost, state["best"], rel_tol=_ROUNDING, abs_tol=self._tolerance):
            state["streak"] += 1
        else:
            state["streak"] = 0
        state["best"] = min(state["best"], cost)
        state["worst"] = max(state["worst"], cost)

    def end_batch(self) -> None:
        state = self.state
        if state["ended"]:
            state["mean"] = statistics.fmean(state["ended"])
        if min(len(state["ended"]), len(state["earliest"])) >= 4:
            samples = state["earliest"], state["ended"]
            error = math.sqrt(sum(statistics.variance(each) / len(each) for each in samples))
            gain = statistics.fmean(state["earliest"]) - state["mean"]
            state["improved"] |= Difference(gain, error).is_clear

    def cost(self) -> float:
        """The latest mean; or until an episode has ended, that of the open ones so far."""
        mean = self.state["mean"]
        return statistics.fmean(self.state["open"]) if mean is None else mean

    @property
    def _tolerance(self) -> float:
        return _ROUNDING * max(0.0, self.state["worst"] - self.state["best"])

    @property
    def longest(self) -> int:
        return self.state["longest"]

    @property
    def improved(self) -> bool:
        """Whether any batch was clearly better than the earliest episodes."""
        return self.state["improved"]

    @property
    def varied(self) -> bool:
        best = self.state["best"]
        return self.state["worst"] > best + _ROUNDING * abs(best)

    @property
    def all_alike(self) -> bool:
        """The latest episodes all equal the best ever, though some were worse: none can teach."""
        return self.varied and self.state["streak"] >= _ALIKE
