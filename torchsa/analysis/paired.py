"""Whether one thing costs more than another, from runs that met the same noise."""

from typing import Any, NamedTuple

import numpy as np

DEVIATIONS_95 = 1.96
"""The half-width of a normal interval that holds 95%."""
_CLEAR = 3.0
"""Standard errors. Learners test many times, and noise passes this about once in 700."""


class Difference(NamedTuple):
    """By how much the first of two costs more, and the standard error of that.

    Arrays or tensors hold several differences at once.
    """

    mean: Any
    error: Any

    @classmethod
    def of(cls, paired: Any) -> "Difference":
        """From the difference in each of some independent runs. A single run is exact."""
        paired = np.asarray(paired)
        error = paired.std(ddof=1) / len(paired) ** 0.5 if len(paired) > 1 else 0.0
        return cls(float(paired.mean()), float(error))

    @classmethod
    def of_cells(cls, cells: Any) -> "Difference":
        """From a table whose cells depend on each other along its rows, and along its columns.

        The variance is V(rows) + V(columns) - V(cells), each as if those were independent (Cameron,
        Gelbach and Miller, 2011), and at least the first two.
        """
        cells = np.asarray(cells)
        rows, columns, each = (
            cls.of(means).error ** 2 for means in (cells.mean(1), cells.mean(0), cells.ravel())
        )
        return cls(float(cells.mean()), max(rows + columns - each, rows, columns) ** 0.5)

    @property
    def is_likely(self) -> Any:
        """Above 0 by a standard error: enough for a choice that is as bad to miss as to make."""
        return self.mean > self.error

    @property
    def is_clear(self) -> Any:
        """Above 0 beyond any reasonable doubt."""
        return self.mean > _CLEAR * self.error
