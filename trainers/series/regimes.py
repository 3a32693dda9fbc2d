"""Finding the regimes of a series with a hidden Markov model: the work of ``torchsa hmm``."""

import math
import pathlib
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa import models
from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.csv.order import Order
from torchsa.models.csv.results import Annotated
from torchsa.models.csv.rows import Chunk
from torchsa.models.csv.series import Series
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences
from torchsa.trainers.hmm.batch import NO_TRANSITIONS, Fit, fit_hmm
from torchsa.trainers.hmm.recursive import RecursiveMLE
from torchsa.trainers.running import plots
from torchsa.trainers.running.run import Run
from torchsa.trainers.series.observing import Observer
from torchsa.trainers.series.streaming import new_chunks

_MOST_CELLS = 50_000_000
"""A batch fit holds every cell's text, and so many take a gigabyte or so."""
_WRITTEN_AT_ONCE = 100_000

Ahead = dict[Any, tuple[Tensor, Tensor | None]]
"""By id, or under None: the next row's state probabilities, and its lags."""


@dataclass(frozen=True)
class Regimes:
    """What `find_regimes` found."""

    hmm: HMM
    observations: int
    log_likelihood: float
    fit: Fit | None
    """After a batch fit."""
    forecasts: dict[Any, dict[str, Any]]
    """By id, or under None: the next row's `states` and, if it is known, its `mean`."""
    regressors: list[str]
    files: dict[str, pathlib.Path]


def find_regimes(
    series: Series, settings: dict[str, Any], folder: pathlib.Path, resume: bool
) -> Regimes:
    """Fit or apply a model, and write it, each row's state and a plot to `folder`.

    `settings` holds the command's options by name, with None for those that were left out.
    """
    return _Job(series, settings, folder, resume).run()


class _Job:
    def __init__(
        self, series: Series, settings: dict[str, Any], folder: pathlib.Path, resume: bool
    ) -> None:
        self._series = series
        self._settings = settings
        self._folder = folder
        self._resume = resume
        self._seed = settings["seed"] or 0
        self._family = Family(settings["emission"] or "gaussian")
        self._given: HMM | None = None
        if settings["model"] is not None:
            self._given = _load_model(settings["model"], settings, len(series.columns))
            self._family = Family.of(self._given.emission)
        kind = self._family.kind
        if len(series.columns) > 1 and not (kind.takes_vectors or kind.takes_listed_vectors):
            raise InputError(f"a {self._family.name} emission takes one --column")
        self._observer = Observer(series, self._family, settings["covariates"] or [])
        if self._given is not None and kind.support == "symbols":
            symbols = self._given.emission.describe()["symbols"]
            self._observer.state["labels"] = list(map(str, symbols))
        self._order = Order(series, settings["time"], settings["id"])
        self._sketch = plots.Sketch()
        self._files = {
            "states": folder / "states.csv",
            "plot": folder / "states.png",
            "model": folder / "model.pt",
        }

    def run(self) -> Regimes:
        regimes = self._online() if self._settings["online"] else self._batch()
        hmm = regimes.hmm
        models.save(hmm, self._files["model"])
        labels = self._observer.state["labels"]
        figure = self._sketch.figure(self._series.columns[0], hmm.num_states, labels, self._order)
        plots.save_png(figure, self._files["plot"])
        return regimes

    def _result(
        self, hmm: HMM, observations: int, log_likelihood: float, ahead: Ahead, fit: Fit | None
    ) -> Regimes:
        if self._observer.state["labels"] is not None:
            hmm.emission.labels = self._observer.state["labels"]
        covariates = self._observer.covariate_names
        names = [*(f"lag {k + 1}" for k in range(hmm.lags)), *covariates]
        forecasts = {key: _forecast(hmm, *each, not covariates) for key, each in ahead.items()}
        return Regimes(hmm, observations, log_likelihood, fit, forecasts, names, self._files)

    def _annotated(self, states: int) -> Annotated:
        added = ["state", *(f"p_state_{k}" for k in range(states))]
        return Annotated(self._files["states"], self._series, added)

    def _batch(self) -> Regimes:
        table = _read_whole(self._series)
        y = self._observer.observations(table)
        times = self._order.read(table, can_sort=True)
        is_sorted = self._settings["time"] is not None
        known = {
            "covariates": self._observer.covariates(table),
            "ids": self._order.ids(table),
            "times": self._order.ranks(table, np.asarray(times)) if is_sorted else None,
        }
        fit = None
        if self._given is None:
            fit = self._fit(y, known)
            hmm = fit.hmm
            data = fit.data
            log_likelihood = fit.log_likelihood
        else:
            hmm = self._given
            data = hmm.read(y, **known)
            log_likelihood = hmm.log_prob(data).item()
        smoothed = hmm.smooth(data).numpy()
        if fit is None:  # a fit has logged its own run
            with Run(self._folder, {}, self._settings, resume=self._resume) as run:
                run.log({"hmm/log_likelihood": log_likelihood})
        states = _likeliest(smoothed)
        with self._annotated(hmm.num_states) as rows:
            for start in range(0, table.size, _WRITTEN_AT_ONCE):
                part = slice(start, start + _WRITTEN_AT_ONCE)
                rows.write(table.part(part), [states[part], smoothed[part]])
        shown = slice(None) if data.places is None else data.places.numpy()
        times = None if times is None else times[shown]
        self._sketch.add(_first_column(y)[shown], states[shown], times=times)
        return self._result(hmm, len(data.observed), log_likelihood, _ahead(hmm, data), fit)

    def _fit(self, y: Sequences, known: dict[str, Any]) -> Fit:
        settings = y.options = self._settings
        return fit_hmm(
            y,
            settings["states"] or 2,
            self._family.name,
            lags=settings["lags"],
            **known,
            stationary=settings["stationary"],
            seed=self._seed,
            logdir=self._folder,
            resume=self._resume,
        )

    def _online(self) -> Regimes:
        settings = self._settings
        states = self._given.num_states if self._given else settings["states"] or 2
        learner = RecursiveMLE(
            self._given or states,
            self._family.name,
            step_size=settings["step_size"],
            lags=settings["lags"] or 0,
            seed=self._seed,
        )
        rows = self._annotated(states)
        alphabet = self._observer.state
        state = {"learner": learner, "rows": rows, "sketch": self._sketch, "alphabet": alphabet}
        with Run(self._folder, state, settings, resume=self._resume) as run, rows:
            for chunk in new_chunks(run, self._series, rows, self._read):
                run.log(self._learn_chunk(learner, chunk, rows))
            run.picture("transition", learner.estimate().transition)
        ahead = learner.forecast()
        if len(ahead) >= learner.observations and states > 1 and self._given is None:
            warnings.warn(NO_TRANSITIONS, stacklevel=1)
        totals = learner.observations, learner.log_likelihood
        return self._result(learner.estimate(), *totals, ahead, None)

    def _read(self, chunk: Chunk) -> tuple[Sequences, np.ndarray | None, np.ndarray | None]:
        observer = self._observer
        return observer.observations(chunk), self._order.read(chunk), observer.covariates(chunk)

    def _learn_chunk(
        self, learner: RecursiveMLE, chunk: Chunk, rows: Annotated
    ) -> dict[str, float]:
        """Learn from a chunk, write its rows, and return what to log.

        The first chunk is the whole warm-up, so every chunk's rows are written before a checkpoint.
        """
        y, times, covariates = self._read(chunk)
        learner.symbols = len(self._observer.state["labels"] or []) or None
        old_log_likelihood = learner.log_likelihood
        old_observations = learner.observations
        filtered = learner.update(y, covariates, ids=self._order.ids(chunk))
        probabilities = (filtered if len(filtered) else learner.flush()).numpy()
        states = _likeliest(probabilities)
        self._sketch.add(_first_column(y), states, times=times)
        rows.write(chunk, [states, probabilities])
        gained = learner.log_likelihood - old_log_likelihood
        observations = max(1, learner.observations - old_observations)
        scalars = {"hmm/log_likelihood_per_observation": gained / observations}
        return scalars | _state_scalars(learner.estimate())


def _load_model(file: str, settings: dict[str, Any], columns: int) -> HMM:
    """A saved model that agrees with the other settings, with a start that suits new data."""
    hmm = models.load(file)
    if not isinstance(hmm, HMM):
        raise InputError(f"{file} holds a {type(hmm).__name__}; --model needs an HMM")
    family = Family.of(hmm.emission)
    asked = Family(settings["emission"] or family.name)
    if settings["states"] not in (None, hmm.num_states) or asked.kind is not family.kind:
        raise InputError(
            f"{file} has {hmm.num_states} {family.name} states; leave --states and --emission out"
        )
    if settings["lags"] not in (None, hmm.lags):
        raise InputError(f"{file} has {hmm.lags} lags; leave --lags out")
    size = math.prod(hmm.emission.event_shape)
    if size != columns:
        raise InputError(f"{file} models {size} columns; give --column as many times")
    if settings["stationary"]:
        return HMM.from_probabilities(None, hmm.transition, hmm.emission, lags=hmm.lags)
    if hmm.initial_weight is not None:  # a fitted start says only where the old data began
        uniform = torch.full_like(hmm.initial, 1 / hmm.num_states)
        hmm.initial_weight.data = hmm.parametrization.right_inverse(uniform)
    return hmm


def _read_whole(series: Series) -> Chunk:
    chunks = []
    cells = 0
    for chunk in series.chunks():
        chunks.append(chunk)
        cells += chunk.size * len(chunk.columns)
        check_size(cells, "a batch fit's table", "Use --online.", _MOST_CELLS)
    columns = zip(*(chunk.columns for chunk in chunks), strict=True)
    longest = max(sum(part.nbytes for part in parts) for parts in columns)
    check_size(
        longest, "the text of one column", "Drop it, or use --online.", np.iinfo("int32").max
    )
    return Chunk.joined(chunks)


def _first_column(y: Sequences) -> np.ndarray:
    return y.rows.reshape(len(y.rows), -1)[:, 0].numpy()


def _likeliest(probabilities: np.ndarray) -> np.ndarray:
    """NaN for a row that only gives lags."""
    states = probabilities.argmax(1)
    blank = np.isnan(probabilities[:, 0])
    return np.where(blank, np.nan, states) if blank.any() else states


def _ahead(hmm: HMM, data: Sequences) -> Ahead:
    chances = hmm.forecast(data)
    chances = chances if data.ids is not None else {None: chances}
    latest = [None] * len(chances) if data.latest is None else data.latest
    pairs = zip(chances.items(), latest, strict=True)
    return {key: (rows[0], lags) for (key, rows), lags in pairs}


@torch.no_grad()
def _forecast(hmm: HMM, chances: Tensor, lags: Tensor | None, is_known: bool) -> dict[str, Any]:
    """With covariates, the next row's mean is not known before they are."""
    centres = hmm.emission.expected(*([] if lags is None else [lags])) if is_known else None
    mean = None if centres is None or centres.isnan().any() else (chances @ centres).tolist()
    return {"states": chances.tolist(), "mean": mean}


def _state_scalars(hmm: HMM) -> dict[str, float]:
    """Each state's level, and its probability of staying."""
    levels = {f"level/state_{k}": x for k, x in enumerate(hmm.emission.levels().tolist())}
    stays = {f"stay/state_{k}": x for k, x in enumerate(hmm.transition.diagonal().tolist())}
    return levels | stays
