"""Following a level that jumps now and then: the work of ``torchsa track``.

The estimate follows LMS, θ ← θ + μ (y - θ) (Widrow and Hoff, 1960), and a row's state is the
level nearest to it.
"""

import pathlib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans2

from torchsa.core.checks import as_floats, check_finite, number
from torchsa.core.errors import InputError
from torchsa.lms import LMS
from torchsa.models.csv.order import Order
from torchsa.models.csv.results import Annotated
from torchsa.models.csv.rows import Chunk
from torchsa.models.csv.series import Series
from torchsa.trainers.running import plots
from torchsa.trainers.running.run import Run
from torchsa.trainers.series.streaming import new_chunks

_STEP_SIZES = np.geomspace(1e-3, 1, 61).tolist()
"""Twenty to a decade, for memories of one row to a thousand."""
_OUTER_QUANTILES = (0.02, 0.98)
"""The first levels are spread between these, which leaves out outliers."""
_K_MEANS_ITERATIONS = 50
"""Ample for a few levels on a line."""


@dataclass(frozen=True)
class Tracked:
    """What `track_level` found."""

    observations: int
    step_size: float
    levels: list[float]
    estimate: float
    """After the last row."""
    prediction_error: float
    """The root mean square of each observation less the estimate before it."""
    files: dict[str, pathlib.Path]


def track_level(
    series: Series, settings: dict[str, Any], folder: pathlib.Path, resume: bool
) -> Tracked:
    """Follow the series, and write each row's estimate and state, and a plot, to `folder`.

    `settings` holds the command's options by name, with None for those that were left out.
    """
    if len(series.columns) > 1:
        raise InputError("track follows one --column")
    return _Job(series, settings, folder).run(resume)


class _Job:
    def __init__(self, series: Series, settings: dict[str, Any], folder: pathlib.Path) -> None:
        self._series = series
        self._settings = settings
        self._folder = folder
        self._lms = LMS(1, 1.0)
        self._rows = Annotated(folder / "track.csv", series, ["estimate", "state"])
        self._order = Order(series, settings["time"])
        self._sketch = plots.Sketch()
        self._progress: dict[str, Any] = {"observations": 0, "squares": 0.0}

    def run(self, resume: bool) -> Tracked:
        progress = self._progress
        state = {"lms": self._lms, "rows": self._rows, "sketch": self._sketch, "now": progress}
        with Run(self._folder, state, self._settings, resume=resume) as run, self._rows:
            for chunk in new_chunks(run, self._series, self._rows, self._read):
                y, times = self._read(chunk)
                if run.step == 0:
                    self._begin(y[~np.isnan(y)])
                run.log(self._follow(chunk, y, times))
        plot = self._folder / "track.png"
        name = self._series.columns[0]
        plots.save_png(self._sketch.figure(name, len(progress["levels"]), None, self._order), plot)
        return Tracked(
            observations=progress["observations"],
            step_size=progress["step_size"],
            levels=progress["levels"],
            estimate=self._lms.weight.item(),
            prediction_error=(progress["squares"] / progress["observations"]) ** 0.5,
            files={"states": self._rows.file, "plot": plot},
        )

    def _read(self, chunk: Chunk) -> tuple[np.ndarray, np.ndarray | None]:
        return self._series.numbers(chunk), self._order.read(chunk)

    def _begin(self, seen: np.ndarray) -> None:
        """Choose, from the first chunk's observations, whatever the settings leave open."""
        if len(seen) < 2:
            raise InputError("the column needs at least two numbers among its first rows")
        step_size = _choose_step_size(seen, self._settings["step_size"])
        self._progress["step_size"] = step_size
        self._progress["levels"] = _choose_levels(seen, step_size, self._settings)
        self._lms.weight.fill_(seen[0])

    def _follow(self, chunk: Chunk, y: np.ndarray, times: np.ndarray | None) -> dict[str, float]:
        """Track a chunk, write its rows, and return what to log."""
        self._lms.step_size = self._progress["step_size"]
        before = self._lms.weight.item()
        estimates = self._lms.track(y).numpy()
        predictions = np.append(before, estimates[:-1])
        errors = (y - predictions)[~np.isnan(y)]
        states = _nearest(estimates, np.array(self._progress["levels"]))
        self._sketch.add(y, states, estimates, times)
        self._rows.write(chunk, [estimates, states])
        squares = float(errors @ errors)
        self._progress["observations"] += len(errors)
        self._progress["squares"] += squares
        return {
            "track/estimate": estimates[-1],
            "track/squared_error": squares / max(1, len(errors)),
        }


def _estimates(seen: np.ndarray, step_size: float) -> np.ndarray:
    """Those of LMS, started at the first observation."""
    return LMS(1, step_size).track(seen - seen[0]).numpy() + seen[0]


def _choose_step_size(seen: np.ndarray, given: float | None) -> float:
    """The one given, or else the one that predicts each next observation best."""
    if given is not None:
        return number(given, "--step-size", 0, 1, above=True)

    def squared_error(step_size: float) -> float:
        return np.square(seen[1:] - _estimates(seen, step_size)[:-1]).sum()

    return min(_STEP_SIZES, key=squared_error)


def _choose_levels(seen: np.ndarray, step_size: float, settings: dict[str, Any]) -> list[float]:
    """Those given, or else the centres of clusters among the estimates."""
    given = settings["levels"]
    if given:
        check_finite(as_floats(given, "--level"), "--level")
        if settings["states"] not in (None, len(given)):
            raise InputError("give one --level for each of the --states")
        return sorted(given)
    states = settings["states"] or 2
    if states > len(seen):
        raise InputError(f"{len(seen)} observations cannot show {states} states; use fewer")
    return _k_means(_estimates(seen, step_size), states).tolist()


def _k_means(values: np.ndarray, count: int) -> np.ndarray:
    """A level that no value is nearest to stays where it began."""
    origin = values[0]  # the distances are squared, which a large offset would spoil
    lowest, highest = np.quantile(values - origin, _OUTER_QUANTILES)
    first_levels = np.linspace(lowest, highest, count)
    with warnings.catch_warnings(action="ignore"):
        levels, _ = kmeans2(values - origin, first_levels, _K_MEANS_ITERATIONS, minit="matrix")
    return np.sort(levels) + origin


def _nearest(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """For each value, the number of the nearest among the sorted `levels`."""
    midpoints = (levels[1:] + levels[:-1]) / 2
    return np.searchsorted(midpoints, values)
