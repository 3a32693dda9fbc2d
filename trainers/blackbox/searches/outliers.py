"""Whether a search may cut the outliers of its noise, or they are part of the cost."""

import math
from dataclasses import dataclass

import numpy as np

from torchsa.trainers.blackbox.searches.readings import Reading, Scales

_MOSTLY_NOISE = 1.2
"""With slopes above so many noise deviations, an outlier may be the function's own shape."""
_LARGEST = 5.0
"""In noise deviations, so that no one outlier decides."""
_RECALL = 0.99
_ONE_SIDED = 4.0
"""In standard errors."""
_WIDENING = 1.5
_WIDEST = 8.0


@dataclass
class Outliers:
    """Tests whether outliers favour one side, as an inventory's shortages do.

    Cutting those would lead to the least median, so then every cut is widened by `tolerance`. If
    they are accidents, what is dropped from the gradient has mean 0: |Σ dropped|² ≈ Σ |dropped|².
    """

    total: np.ndarray
    squares: float = 0.0
    tolerance: float = 1.0

    def weigh(self, directions: np.ndarray, reading: Reading, scales: Scales) -> None:
        if not scales.noise or scales.slope > _MOSTLY_NOISE * scales.noise:
            return
        dropped = (reading.dropped / scales.noise).clip(-_LARGEST, _LARGEST)
        self.total = _RECALL * self.total + dropped @ directions
        self.squares = _RECALL**2 * self.squares + float(dropped**2 @ (directions**2).sum(1))
        error = math.sqrt(2 / len(self.total))
        if self.total @ self.total > self.squares * (1 + _ONE_SIDED * error):
            self.tolerance = min(_WIDENING * self.tolerance, _WIDEST)
            self.total = self.total / _WIDENING
