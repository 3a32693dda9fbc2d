"""The end of a minimisation: is the answer better than the start, and what does it cost?"""

import math
import warnings
from typing import Any

import numpy as np

from torchsa.analysis.paired import Difference
from torchsa.trainers.blackbox.searches.batches import Batch, SeedStream, numbered_seeds

_RACE_SHARE = 0.65
"""The most of the evaluations that choose the point. The others score it."""
_ROUNDS = 4
"""About so many rounds of the race fit, if no candidate drops out."""
_LARGEST_BATCH = 64
_TRIMMED_FROM = 8
"""With so many differences the two extremes are cut to their neighbours, against outliers."""

_BEATS_START = 1.0
"""Standard errors by which a point must cost less than the start."""
_BEATS_ANSWER = 2.5
"""Those by which it must cost less than the search's own answer, which more data stand behind."""
_DECIDED = 4.0
"""Those by which the start or the answer must lose, to leave the race."""

START, ANSWER, BEST_SEEN = range(3)
"""The rows of the candidates."""


class LastCheck:
    """Races a few candidates, and then scores the winner on evaluations that chose nothing.

    Args:
        candidates: as rows: the start, the search's answer, and perhaps the best point seen.
        evaluations: all that it may use.
        seed: for common random numbers, or None without them.
    """

    def __init__(self, candidates: np.ndarray, evaluations: int, seed: int | None) -> None:
        self._candidates = candidates
        self._seed = seed
        self._race_left = int(_RACE_SHARE * evaluations)
        self._repeats = max(2, self._race_left // (_ROUNDS * 2))  # of a candidate in a round
        self._costs = np.empty((0, len(candidates)))  # a row shares its random numbers
        self._race_rows = 0
        self._scored: int | None = None

    def state_dict(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "LastCheck":
        check = cls.__new__(cls)
        vars(check).update(state)
        return check

    def propose(self, most: int) -> Batch:
        rivals = self._rivals()
        repeats = min(self._repeats, min(most, self._race_left, _LARGEST_BATCH) // len(rivals))
        if len(rivals) > 1 and repeats > 0:
            self._race_left -= repeats * len(rivals)
            self._race_rows += repeats
        else:
            self._race_left = 0
            self._scored = self._winner()
            rivals = [self._scored]
            repeats = min(most, _LARGEST_BATCH)
        rows = len(self._costs) + np.arange(repeats).repeat(len(rivals))
        columns = np.tile(rivals, repeats)
        self._costs = np.vstack([self._costs, np.full((repeats, len(self._candidates)), np.nan)])
        seeds = (
            None if self._seed is None else numbered_seeds(self._seed, SeedStream.LAST_CHECK, rows)
        )
        return Batch.of(self._candidates[columns], seeds, {"rows": rows, "columns": columns})

    def learn(self, batch: Batch) -> None:
        self._costs[batch.design["rows"], batch.design["columns"]] = batch.values

    def answer(self) -> np.ndarray:
        return self._candidates[self._winner()]

    def score(self) -> tuple[float | None, float | None]:
        """The mean cost of the winner's calls that worked, and its standard error, if known."""
        costs = self._costs[:, self._winner()]
        if not np.isnan(costs[self._race_rows :]).all():  # or else results were late or lost
            costs = costs[self._race_rows :]
        costs = costs[~np.isnan(costs)]
        if not len(costs):
            return None, None
        failed = np.isinf(costs)
        if failed.all():
            return math.inf, None
        if failed.any():
            warnings.warn(
                f"{failed.sum()} of {len(costs)} calls at the answer ({failed.mean():.0%}) failed "
                "with inf; the value is that of the others",
                stacklevel=4,
            )
            costs = costs[~failed]
        mean, error = Difference.of(costs - costs[0])  # so that equal costs have no error at all
        return float(costs[0] + mean), error if len(costs) > 1 else None

    def _winner(self) -> int:
        """Once scoring has begun, late results of the race can only bring back the start."""
        winner = self._scored
        if winner is None:
            has_best = len(self._candidates) > BEST_SEEN
            is_beaten = has_best and self._lead(BEST_SEEN, ANSWER) > _BEATS_ANSWER
            winner = BEST_SEEN if is_beaten else ANSWER
        return START if self._lead(winner, START) < _BEATS_START else winner  # False for NaN

    def _rivals(self) -> list[int]:
        """The winner so far, and those that may still beat it."""
        winner = self._winner()
        rivals = [winner]
        for other, point in enumerate(self._candidates):
            is_new = not (self._candidates[rivals] == point).all(1).any()
            margin = _DECIDED if other in (START, ANSWER) else 0.0
            if is_new and not self._lead(winner, other) > margin:
                rivals.append(other)
        return rivals

    def _lead(self, first: int, second: int) -> float:
        """By how many standard errors the first costs less. NaN if they have not met."""
        pairs = self._costs[: self._race_rows, [first, second]]
        pairs = pairs[~np.isnan(pairs).any(1)]
        alone = (np.isinf(pairs) & np.isfinite(pairs[:, ::-1])).sum(0)  # McNemar's test
        pairs = pairs[np.isfinite(pairs).all(1)]
        excess = alone[1] - alone[0]
        chance = math.sqrt(alone.sum()) if len(pairs) else 0.0  # any call may fail
        if Difference(abs(excess), chance).is_clear:
            return math.copysign(math.inf, excess)
        if not len(pairs):
            return math.nan
        savings = np.sort(pairs[:, 1] - pairs[:, 0])
        if len(savings) >= _TRIMMED_FROM:
            savings = savings.clip(savings[1], savings[-2])
        saving = float(savings.mean())
        error = Difference.of(savings - savings[0]).error
        if error:
            return saving / error
        return math.copysign(math.inf, saving) if saving else 0.0
