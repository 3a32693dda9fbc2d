"""Finding the regimes of a series with a hidden Markov model: the work of ``torchsa hmm``."""

import math
import pathlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchsa import models
from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.formats.csv_numbers import to_number
from torchsa.models.formats.csv_results import Annotated
from torchsa.models.formats.csv_series import Chunk, Series
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.model import HMM
from torchsa.trainers.hmm.batch import fit_hmm
from torchsa.trainers.hmm.recursive import RecursiveMLE
from torchsa.trainers.running import plots
from torchsa.trainers.running.run import Run

_MOST_LABELS = 1000
"""A column with more is most likely one of numbers or of names, chosen by mistake."""
_MOST_CELLS = 50_000_000
"""A batch fit holds every cell as a string, and so many take some gigabytes."""


@dataclass(frozen=True)
class Regimes:
    """What `find_regimes` found."""

    hmm: HMM
    statistics: dict[str, Any]
    """The observations and their log-likelihood; after a batch fit also AIC, BIC, convergence."""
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
        self._states = settings["states"] or 2
        self._alphabet: dict[str, Any] = {"labels": None}  # a dict, which a checkpoint can restore
        self._given: HMM | None = None
        if settings["model"] is not None:
            self._adopt(_load_model(settings["model"], settings, len(series.columns)))
        if len(series.columns) > 1 and not self._family.kind.takes_vectors:
            raise InputError(f"a {self._family.name} emission takes one --column")
        added = ["state", *(f"p_state_{k}" for k in range(self._states))]
        self._rows = Annotated(folder / "states.csv", series, added)
        self._sketch = plots.Sketch()

    def _adopt(self, hmm: HMM) -> None:
        """A saved model settles the family, the states and the alphabet."""
        self._given = hmm
        self._family = Family.of(hmm.emission)
        self._states = hmm.num_states
        if self._has_symbols:
            self._alphabet["labels"] = list(map(str, hmm.emission.describe()["symbols"]))

    @property
    def _has_symbols(self) -> bool:
        return self._family.kind.support == "symbols"

    def run(self) -> Regimes:
        hmm, statistics = self._online() if self._settings["online"] else self._batch()
        files = {
            "states": self._rows.file,
            "plot": self._folder / "states.png",
            "model": self._folder / "model.pt",
        }
        labels = self._alphabet["labels"]
        if self._has_symbols:
            hmm.emission.labels = labels
        models.save(hmm, files["model"])
        figure = self._sketch.figure(self._series.columns[0], self._states, labels)
        plots.save_png(figure, files["plot"])
        return Regimes(hmm, statistics, files)

    def _batch(self) -> tuple[HMM, dict[str, Any]]:
        chunks = _read_whole(self._series)
        self._learn_alphabet(chunks)
        parts = [self._values(chunk) for chunk in chunks]
        y = np.concatenate(parts)
        if self._given is None:
            hmm, criteria = self._fit(y)
        else:
            hmm = self._given
            criteria = {}
        smoothed = hmm.smooth(y).numpy()
        log_likelihood = hmm.log_prob(y).item()
        if self._given is not None:  # a fit has logged its own run
            with Run(self._folder, {}, self._settings, resume=self._resume) as run:
                run.log({"hmm/log_likelihood": log_likelihood})
        ends = np.cumsum([len(part) for part in parts])
        for chunk, part, end in zip(chunks, parts, ends, strict=True):
            self._write(chunk, part, smoothed[end - len(part) : end])
        gaps = np.isnan(y).reshape(len(y), -1).all(1)
        statistics = {"observations": int((~gaps).sum()), "log_likelihood": log_likelihood}
        return hmm, statistics | criteria

    def _fit(self, y: np.ndarray) -> tuple[HMM, dict[str, Any]]:
        fit = fit_hmm(
            y,
            self._states,
            self._family.name,
            stationary=self._settings["stationary"],
            seed=self._seed,
            logdir=self._folder,
            resume=self._resume,
        )
        return fit.hmm, {"aic": fit.aic, "bic": fit.bic, "converged": fit.converged}

    def _online(self) -> tuple[HMM, dict[str, Any]]:
        learner = RecursiveMLE(
            self._given or self._states,
            self._family.name,
            step_size=self._settings["step_size"],
            seed=self._seed,
        )
        state = {
            "learner": learner,
            "rows": self._rows,
            "sketch": self._sketch,
            "alphabet": self._alphabet,
        }
        with Run(self._folder, state, self._settings, resume=self._resume) as run:
            for _, chunk in zip(run.steps(None), self._rows.unwritten(), strict=False):
                run.log(self._learn_chunk(learner, chunk))
            run.save()
            run.picture("transition", learner.estimate().transition)
        statistics = {
            "observations": learner.observations,
            "log_likelihood": learner.log_likelihood,
        }
        return learner.estimate(), statistics

    def _learn_chunk(self, learner: RecursiveMLE, chunk: Chunk) -> dict[str, float]:
        """Learn from a chunk, write its rows, and return what to log.

        The first chunk is the whole warm-up, so every chunk's rows are written before a checkpoint.
        """
        if self._learn_alphabet([chunk]):
            learner.symbols = len(self._alphabet["labels"])
        y = self._values(chunk)
        old_log_likelihood = learner.log_likelihood
        old_observations = learner.observations
        filtered = torch.cat([learner.update(y), learner.flush()])
        self._write(chunk, y, filtered.numpy())
        gained = learner.log_likelihood - old_log_likelihood
        observations = max(1, learner.observations - old_observations)
        scalars = {"hmm/log_likelihood_per_observation": gained / observations}
        return scalars | _state_scalars(learner.estimate())

    def _learn_alphabet(self, chunks: list[Chunk]) -> bool:
        """Take the labels of symbols from `chunks`, if none are known. Returns whether any were."""
        if not self._has_symbols or self._alphabet["labels"] is not None:
            return False
        cells = (label for chunk in chunks for label in self._series.labels(chunk))
        labels = {label for label in cells if label is not None}
        if len(labels) > _MOST_LABELS:
            raise InputError(
                f"the column has {len(labels):,} different labels; the limit is {_MOST_LABELS:,}"
            )
        self._alphabet["labels"] = sorted(labels, key=_by_number_then_text)
        return bool(labels)

    def _values(self, chunk: Chunk) -> np.ndarray:
        """The chunk's observations, with NaN at the gaps."""
        if not self._has_symbols:
            return self._series.numbers(chunk, counts=self._family.kind.support == "counts")
        codes = {label: float(code) for code, label in enumerate(self._alphabet["labels"])}
        codes[None] = np.nan
        values = np.array([codes.get(label, -1.0) for label in self._series.labels(chunk)])
        unknown = values < 0
        if unknown.any():
            problem = "is not among the model's labels; fit it to data that hold them all"
            raise self._series.bad_cell(chunk, int(unknown.argmax()), problem)
        return values

    def _write(self, chunk: Chunk, y: np.ndarray, probabilities: np.ndarray) -> None:
        states = probabilities.argmax(1)
        first_column = y.reshape(len(y), -1)[:, 0]
        self._sketch.add(first_column, states)
        self._rows.write(chunk.rows, np.column_stack([states, probabilities]))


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
    size = math.prod(hmm.emission.event_shape)
    if size != columns:
        raise InputError(f"{file} models {size} columns; give --column as many times")
    if settings["stationary"]:
        return HMM.from_probabilities(None, hmm.transition, hmm.emission)
    if hmm.initial_weight is not None:  # a fitted start says only where the old data began
        uniform = torch.full_like(hmm.initial, 1 / hmm.num_states)
        hmm.initial_weight.data = hmm.parametrization.right_inverse(uniform)
    return hmm


def _read_whole(series: Series) -> list[Chunk]:
    chunks: list[Chunk] = []
    for chunk in series.chunks():
        chunks.append(chunk)
        cells = len(chunks) * len(chunks[0].rows) * len(chunk.rows[0])
        check_size(cells, "a batch fit's table", "Use --online.", _MOST_CELLS)
    return chunks


def _by_number_then_text(label: str) -> tuple[float, str]:
    return to_number(label, ".") or 0, label


def _state_scalars(hmm: HMM) -> dict[str, float]:
    """Each state's level, and its probability of staying."""
    scalars = {}
    for state, level in enumerate(hmm.emission.levels().tolist()):
        scalars[f"level/state_{state}"] = level
    for state, stay in enumerate(hmm.transition.diagonal().tolist()):
        scalars[f"stay/state_{state}"] = stay
    return scalars
