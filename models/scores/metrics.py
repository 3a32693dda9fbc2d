"""The score of one entry of a step's info."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchsa.core.checks import as_floats, to_numpy
from torchsa.core.errors import InputError

_SECTIONS = 16


@dataclass(frozen=True, eq=False)
class Metric:
    """A named figure, under the cost's own criterion. With groups, its numbers are NumPy arrays.

    A pair (numerator, denominator) gives the ratio of their sums, with the delta method's error.
    """

    value: Any
    standard_error: Any
    settled: bool = True
    """False if it still drifted as the runs ended, or a few runs carry nearly all its variance."""
    denominator: Any = None
    """For a ratio, the value of its denominator."""
    sample: tuple[np.ndarray, np.ndarray] | None = field(default=None, repr=False)
    """Its values at some steps, and the run of each."""

    def quantile(self, q: Any) -> Any:
        """The least value that a share `q` of the steps do not pass. Every step counts alike."""
        found = _quantile(self._steps()[0], q)
        return found if np.ndim(found) else float(found)

    def quantile_error(self, q: Any) -> Any:
        """The standard error of `quantile`, from its spread over 16 separate sets of runs."""
        values, runs = self._steps()
        sections = runs % _SECTIONS
        each = [_quantile(values[sections == k], q) for k in np.unique(sections)]
        if len(each) < 2:
            raise InputError("the error of a quantile needs at least two runs, or two series")
        error = np.std(each, axis=0, ddof=1) / math.sqrt(len(each))
        return error if np.ndim(error) else float(error)

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        if self.sample is None:
            raise InputError(
                "a ratio of sums has no quantiles, and nor has the score of a single series; put "
                "the number of each step in the info, and use evaluate"
            )
        return self.sample

    def as_data(self) -> dict[str, Any]:
        """Its figures as built-in values for JSON, with None for NaN."""
        numbers = {"value": self.value, "standard_error": self.standard_error}
        if self.sample is not None:
            numbers |= {"median": self.quantile(0.5), "quantile_95": self.quantile(0.95)}
        finite = {key: np.where(np.isfinite(x), x, np.array(None)) for key, x in numbers.items()}
        return {key: x.tolist() for key, x in finite.items()} | {"settled": self.settled}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Metric) and self.as_data() == other.as_data()


def _quantile(values: np.ndarray, q: Any) -> Any:
    shares = to_numpy(as_floats(np.asarray(q), "q").double())
    if not ((shares >= 0) & (shares <= 1)).all():
        raise InputError(f"q must be a share from 0 to 1, such as 0.95, not {q!r}")
    return np.quantile(values, shares, axis=0, method="inverted_cdf")


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """``late[0]``, ``late[1]`` and so on; or the name alone if there are no groups."""
    return [f"{name}{list(index) if index else ''}" for index in np.ndindex(shape)]


def numbered_names(name: str, count: int) -> list[str]:
    """Those of a row's entries. A lone one has no number."""
    return entry_names(name, () if count == 1 else (count,))
