"""Spending a budget of evaluations: a search, and then a check of its answer."""

import math
from typing import Any

import numpy as np

from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.io import storage
from torchsa.trainers.blackbox.last_check import LastCheck
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.searches.batches import Batch, Search

LEAST_EVALUATIONS = 4
_CHECK_SHARE = 0.05
_CHECK_SIZES = (32, 2000)
"""The check gets its share of the budget, within these limits, and at most a quarter."""
_MOSTLY = 0.8
"""With this share of the points still out, there is no answer to check."""
_IS_FIRST = "is first"
"""Marks the batch that shows whether the start is allowed."""
_CHECK_AFTER = "searched"
"""Marks a batch of the check, with the length of the search that it checks."""


class Experiment:
    """An ask-and-tell loop: batches until the budget is spent, whose values may come at any time.

    With a larger budget the search goes on as if it had never stopped, and is checked anew.

    Attributes:
        calls: the points handed out.
        waiting: the batches that lack some values.
    """

    def __init__(self, parameters: Parameters, search: Search, evaluations: int) -> None:
        self.budget = integer(evaluations, "evaluations", least=LEAST_EVALUATIONS)
        self.search = search
        self.calls = 0
        self.waiting: list[Batch] = []
        self._parameters = parameters
        least, most = _CHECK_SIZES
        share = max(least, int(_CHECK_SHARE * self.budget))
        self._reserve = min(share, most, self.budget // 4)
        self._check_calls = 0
        self._check: LastCheck | None = None
        self._best: dict[str, Any] = {}  # the point of the lowest value seen
        self._changed: list[Batch] = []  # those of `waiting` that have had values since last used
        self.state = {"budget": self, **search.state}

    @property
    def left(self) -> int:
        return max(0, self.budget - self.calls)

    @property
    def _searched(self) -> int:
        return self.calls - self._check_calls

    def ask(self) -> Batch:
        """The next batch, of at most `left` points."""
        self._learn_from_parts()
        batch = self._from_search()
        if batch is None:
            batch = self._from_check()
        batch.design[_IS_FIRST] = not self.calls
        self.calls += len(batch.points)
        self.waiting.append(batch)
        return batch

    def tell(self, batch: Batch, rows: Any, values: np.ndarray) -> None:
        self.refuse_undefined(batch.points[rows], values)
        self.check_start(batch, rows, values)
        batch.values[rows] = values
        lowest = values.argmin()
        if values[lowest] < self._best.get("value", math.inf):
            self._best = {"value": float(values[lowest]), "x": batch.points[rows][lowest].copy()}
        if batch in self._changed:
            self._changed.remove(batch)
        if batch.complete:
            self.waiting.remove(batch)
        if _CHECK_AFTER in batch.design:
            if self._check is not None and batch.design[_CHECK_AFTER] == self._searched:
                self._check.learn(batch)
        elif batch.complete:
            self.search.learn(batch)
        else:
            self._changed.append(batch)

    def refuse_undefined(self, points: np.ndarray, values: np.ndarray) -> None:
        undefined = ~(values > -math.inf)
        if undefined.any():
            row = undefined.argmax()
            value = "NaN" if math.isnan(values[row]) else "-inf"
            raise InputError(
                f"the function gave {value} at {self._parameters.as_points(points)[row]}; return a "
                "finite number, or inf for a point that is not allowed, or keep x away with bounds"
            )

    def answer(self) -> np.ndarray:
        if self._check is not None:
            return self._check.answer()
        if self.calls == self.budget and self._best:  # all was asked before much had come back
            return self._best["x"]
        self._learn_from_parts()
        return self.search.answer()

    def score(self) -> tuple[float | None, float | None]:
        """The answer's value and its standard error, which only the check measures."""
        return (None, None) if self._check is None else self._check.score()

    def check_start(self, batch: Batch, rows: Any, values: np.ndarray) -> None:
        if not batch.design[_IS_FIRST]:
            return
        known = batch.values.copy()
        known[rows] = values
        at_start = known[(batch.points == self._parameters.start).all(1)]
        if len(at_start) and np.isinf(at_start).all():
            raise InputError("the function gives inf at x0; start where it is finite")

    def _learn_from_parts(self) -> None:
        """The rest of a batch may never come."""
        while self._changed:
            self.search.learn(self._changed.pop(0))

    def _from_search(self) -> Batch | None:
        """Whole batches only, unless not even one fits, so that the budget changes none of them."""
        room = min(self.budget - self._reserve - self._searched, self.left - self._reserve // 2)
        if room >= self.search.batch_size() or not self.calls:
            self._check = None
            return self.search.propose(room)
        if self._check is None and self._is_mostly_waiting():
            return self.search.propose(self.left)
        return None

    def _is_mostly_waiting(self) -> bool:
        """Most points are in batches from which nothing has come back."""
        silent = [batch for batch in self.waiting if np.isnan(batch.values).all()]
        return sum(len(batch.points) for batch in silent) > _MOSTLY * self.calls

    def _from_check(self) -> Batch:
        if self._check is None:
            candidates = [self._parameters.start, self.search.answer()]
            if self._best:
                candidates.append(self._best["x"])
            self._check = LastCheck(np.stack(candidates), self.left, self.search.common_seed)
        batch = self._check.propose(self.left)
        batch.design[_CHECK_AFTER] = self._searched
        self._check_calls += len(batch.points)
        return batch

    def state_dict(self) -> dict[str, Any]:
        """Only what is there, since the runs of format 1 hold the calls alone."""
        optional = {
            "check_calls": self._check_calls,
            "check": self._check and self._check.state_dict(),
            "best": self._best,
            "waiting": [vars(batch) for batch in self.waiting],
            "changed": [self.waiting.index(batch) for batch in self._changed],
        }
        return {"calls": self.calls} | {name: part for name, part in optional.items() if part}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        state = storage.with_arrays(state)
        self.calls = state["calls"]
        if self.calls and len(state) == 1 and self.left < self.search.batch_size():
            self.budget = self.calls  # a finished run of format 1, which kept nothing for a check
        self._check_calls = state.get("check_calls", 0)
        self._check = LastCheck.from_state(state["check"]) if "check" in state else None
        self._best = state.get("best", {})
        self.waiting = [Batch(**fields) for fields in state.get("waiting", [])]
        self._changed = [self.waiting[index] for index in state.get("changed", [])]
