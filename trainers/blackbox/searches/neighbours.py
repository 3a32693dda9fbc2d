"""Steps of one in a whole number, which the probes of a search can miss."""

from dataclasses import dataclass

import numpy as np

from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.searches.batches import Batch, SeedStream, numbered_seeds

_WINDOW = 8
"""The whole numbers that one batch tries."""
_STRIDES = (1, 2, 8)
_CLEARLY = 3.0
"""In noise deviations, between the worst value of one point and the best of another."""


@dataclass
class Neighbours:
    """Hooke and Jeeves's pattern search, which overrules a search on single whole numbers.

    A probe cannot shrink below a step of one, so a whole number that matters much can drown one
    that matters little. Here each is moved alone, and then all that helped are moved together.
    """

    chosen: np.ndarray
    """NaN where the search is not overruled."""
    helped: np.ndarray
    """The sum of the steps that helped in the last batch."""
    moves: int = 0
    untried: int = 0
    tried: int = 0

    def applied(self, points: np.ndarray) -> np.ndarray:
        return np.where(np.isnan(self.chosen), points, self.chosen)

    def candidates(self, x: np.ndarray, rival: np.ndarray, parameters: Parameters) -> np.ndarray:
        """As rows: `x`, the search's own answer, and the neighbours of x."""
        whole = np.flatnonzero(parameters.whole & parameters.free)
        window = np.roll(whole, -self.tried)[:_WINDOW]
        steps = np.equal.outer(window, np.arange(len(x))) * 1.0
        patterns = np.outer(_STRIDES if self.helped.any() else (), self.helped)
        return np.vstack([x, rival, parameters.nearest(x + np.vstack([steps, -steps, patterns]))])

    def propose(self, candidates: np.ndarray, noise: float, seed: int | None) -> Batch:
        self.untried -= _WINDOW
        self.tried += _WINDOW
        rounds = self.tried + np.arange(repeats(noise)).repeat(len(candidates))
        seeds = None if seed is None else numbered_seeds(seed, SeedStream.NEIGHBOURS, rounds)
        return Batch.of(np.tile(candidates, (repeats(noise), 1)), seeds, {"noise": noise})

    def learn(self, batch: Batch, whole: np.ndarray) -> int:
        """Moves to the candidate that is clearly best, and returns its row."""
        values = batch.values.reshape(repeats(batch.design["noise"]), -1)
        level = values[:, 0] if batch.seeds else values[:, 0].min(keepdims=True)
        if not np.isfinite(level).all():
            return 0
        savings = (level[:, None] - values).min(0)
        helps = savings > _CLEARLY * batch.design["noise"]
        moves = batch.points[: len(helps)] - batch.points[0]
        helps &= moves[:, whole].any(1)
        best = int(np.where(helps, savings, 0).argmax())
        self.helped = np.sign(moves[2:][helps[2:]].sum(0))
        if best == 1:
            self.chosen = np.full_like(self.chosen, np.nan)
        elif best:
            self.chosen = np.where(moves[best] != 0, batch.points[best], self.chosen)
        return best


def repeats(noise: float) -> int:
    """Twice, so that no single outlier decides."""
    return 2 if noise else 1
