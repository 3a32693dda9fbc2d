"""How the points of a batch are compared: each on noise of its own, or on common random numbers.

A batch holds the probes on one side, those on the other, and then the iterate, as *centres*.
"""

import math

import numpy as np

_CENTRES_PER_PAIR = 0.125
_OPENING_CENTRES = 6
_PAIRS_PER_SEED = 2


class OwnNoise:
    """Independent noise at every point. The centres differ by it alone, which measures it."""

    tolerance = 1.0
    """A factor on every cut of outliers."""
    floor = 1.0
    """A factor on the least rise of the probes."""

    def centres(self, pairs: int, is_opening: bool) -> int:
        """An even number, so that two workers can share a batch."""
        if is_opening:
            return _OPENING_CENTRES
        return 2 * max(1, round(_CENTRES_PER_PAIR * pairs / 2))

    def comparable(self, values: np.ndarray, pairs: int) -> np.ndarray:
        return values

    def gap(self, differences: np.ndarray, centres: np.ndarray) -> float:
        """The mean gap between two values that differ by noise alone, or NaN if there is none."""
        if len(centres) < 2:
            return math.nan
        return float(abs(centres[1:] - centres[:-1]).sum()) / (len(centres) - 1)


class CommonNoise:
    """Common random numbers: a few pairs share a seed with one centre.

    That cancels the outliers that do not depend on x, so fewer are cut. And the noise that is left
    mostly shrinks with the probes, so they can be shorter. To measure it, the last pair repeats the
    first on another seed.
    """

    tolerance = 3.0
    floor = 0.15

    def centres(self, pairs: int, is_opening: bool) -> int:
        return 2 * math.ceil(pairs / _PAIRS_PER_SEED / 2)

    def comparable(self, values: np.ndarray, pairs: int) -> np.ndarray:
        """Each value less the centre's on the same seed."""
        centres = values[2 * pairs :]
        levels = centres[seed_groups(pairs, len(centres))]
        both_infinite = np.isinf(values) & np.isinf(levels)
        return np.subtract(values, levels, out=np.zeros(len(values)), where=~both_infinite)

    def gap(self, differences: np.ndarray, centres: np.ndarray) -> float:
        return float(abs(differences[0] - differences[-1])) / math.sqrt(2)


def seed_groups(pairs: int, centres: int) -> np.ndarray:
    """For each point of a batch, the centre whose seed it shares."""
    groups = np.arange(pairs) * centres // max(1, pairs)
    return np.concatenate([groups, groups, np.arange(centres)])
