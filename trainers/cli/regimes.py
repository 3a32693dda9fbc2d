"""The work of ``torchsa hmm``."""

import pathlib
from typing import Any

import numpy as np
import torch

from torchsa import models
from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.models.formats import csv_layout as layout
from torchsa.models.formats.csv_series import Annotated, Chunk, Series
from torchsa.models.hmm.emissions import CategoricalEmission, PoissonEmission
from torchsa.models.hmm.model import HMM
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report
from torchsa.trainers.hmm.batch import fit_hmm
from torchsa.trainers.hmm.recursive import RecursiveMLE
from torchsa.trainers.running import plots
from torchsa.trainers.running.run import Run

_MOST_LABELS = 1000
_MOST_CELLS = 50_000_000


class Regimes:
    def __init__(
        self, series: Series, flags: dict[str, Any], folder: pathlib.Path, resume: bool
    ) -> None:
        self._series, self._flags, self._folder, self._resume = series, flags, folder, resume
        self._family, self._states = flags["emission"] or "gaussian", flags["states"] or 2
        self._alphabet: dict[str, Any] = {"labels": None}
        self._given = None if flags["model"] is None else self._load(flags["model"])
        if len(series.columns) > 1 and not self._family.startswith("gaussian"):
            raise InputError(f"a {self._family} emission takes one --column")
        added = ["state", *(f"p_state_{k}" for k in range(self._states))]
        self._rows, self._sketch = Annotated(folder / "states.csv", series, added), plots.Sketch()

    def run(self) -> Report:
        hmm, facts = self._online() if self._flags["online"] else self._batch()
        if isinstance(hmm.emission, CategoricalEmission):
            hmm.emission.labels = self._alphabet["labels"]
        models.save(hmm, self._folder / "model.pt")
        figure = self._sketch.figure(
            self._series.columns[0], self._states, self._alphabet["labels"]
        )
        plots.save_png(figure, self._folder / "states.png")
        emission = hmm.emission.describe()
        files = {
            "states": self._rows.file,
            "plot": self._folder / "states.png",
            "model": self._folder / "model.pt",
        }
        data = facts | {
            "columns": self._series.columns,
            "initial": hmm.initial.tolist(),
            "transition": hmm.transition.tolist(),
            "emission": emission,
        }
        data |= {
            "files": {name: str(file) for name, file in files.items()},
            "logdir": str(self._folder),
        }
        shown = {name.replace("_", "-"): value for name, value in facts.items()}
        view = {"to view": output.tensorboard_command(self._folder)}
        parts = [
            output.facts({"column": ", ".join(self._series.columns)} | shown),
            _table(data),
            output.facts(files | view),
        ]
        return Report(data, "\n\n".join(parts))

    def _batch(self) -> tuple[HMM, dict[str, Any]]:
        chunks: list[Chunk] = []
        for chunk in self._series.chunks():
            chunks.append(chunk)
            cells = len(chunks) * len(chunks[0].rows) * len(chunk.rows[0])
            check_size(cells, "a batch fit's table", "Use --online.", _MOST_CELLS)
        self._learn_alphabet(chunks)
        parts = [self._values(chunk) for chunk in chunks]
        y, facts = np.concatenate(parts), {}
        if (hmm := self._given) is None:
            options = {"stationary": self._flags["stationary"], "seed": self._flags["seed"] or 0}
            fit = fit_hmm(
                y, self._states, self._family, logdir=self._folder, resume=self._resume, **options
            )
            hmm, facts = fit.hmm, {"aic": fit.aic, "bic": fit.bic, "converged": fit.converged}
        smoothed, value = hmm.smooth(y).numpy(), hmm.log_prob(y).item()
        if self._given is not None:
            with Run(self._folder, {}, self._flags, resume=self._resume) as run:
                run.log({"hmm/log_likelihood": value})
        ends = np.cumsum([len(part) for part in parts])[:-1]
        for chunk, part, chances in zip(chunks, parts, np.split(smoothed, ends), strict=True):
            self._write(chunk.rows, part, chances)
        seen = int((~np.isnan(y).reshape(len(y), -1).all(1)).sum())
        return hmm, {"observations": seen, "log_likelihood": value, **facts}

    def _online(self) -> tuple[HMM, dict[str, Any]]:
        """The first chunk is the warm-up, so every chunk's rows are written before a checkpoint."""
        options = {"step_size": self._flags["step_size"], "seed": self._flags["seed"] or 0}
        learner = RecursiveMLE(self._given or self._states, self._family, **options)
        state = {
            "learner": learner,
            "rows": self._rows,
            "sketch": self._sketch,
            "alphabet": self._alphabet,
        }
        with Run(self._folder, state, self._flags, resume=self._resume) as run:
            for _, chunk in zip(run.steps(None), self._rows.unwritten(), strict=False):
                if self._learn_alphabet([chunk]):
                    learner._symbols = len(self._alphabet["labels"])
                y, before = self._values(chunk), (learner.log_likelihood, learner.observations)
                self._write(chunk.rows, y, torch.cat([learner.update(y), learner.flush()]).numpy())
                gained = (learner.log_likelihood - before[0]) / max(
                    1, learner.observations - before[1]
                )
                hmm = learner.estimate()
                columns = {"level": hmm.emission.levels(), "stay": hmm.transition.diagonal()}
                scalars = {
                    f"{name}/state_{k}": v
                    for name, column in columns.items()
                    for k, v in enumerate(column.tolist())
                }
                run.log({"hmm/log_likelihood_per_observation": gained, **scalars})
            run.save()
            run.picture("transition", learner.estimate().transition)
        return learner.estimate(), {
            "observations": learner.observations,
            "log_likelihood": learner.log_likelihood,
        }

    def _load(self, file: str) -> HMM:
        if not isinstance(hmm := models.load(file), HMM):
            raise InputError(f"{file} holds a {type(hmm).__name__}; --model needs an HMM")
        emission = hmm.emission
        family = "poisson" if isinstance(emission, PoissonEmission) else "gaussian"
        if isinstance(emission, CategoricalEmission):
            family = "categorical"
            self._alphabet["labels"] = list(map(str, emission.describe()["symbols"]))
        if self._flags["states"] not in (None, hmm.num_states) or not (
            self._flags["emission"] or family
        ).startswith(family):
            raise InputError(
                f"{file} has {hmm.num_states} {family} states; leave --states and --emission out"
            )
        if (size := int(np.prod(emission.event_shape))) != len(self._series.columns):
            raise InputError(f"{file} models {size} columns; give --column as many times")
        self._family, self._states = family, hmm.num_states
        if self._flags["stationary"]:
            return HMM.from_probabilities(None, hmm.transition, emission)
        if hmm.initial_weight is not None:  # a fitted start says only where the old data began
            anywhere = torch.full_like(hmm.initial, 1 / hmm.num_states)
            hmm.initial_weight.data = hmm.parametrization.right_inverse(anywhere)
        return hmm

    def _learn_alphabet(self, chunks: list[Chunk]) -> bool:
        if self._family != "categorical" or self._alphabet["labels"] is not None:
            return False
        labels = {
            label for chunk in chunks for label in self._series.labels(chunk) if label is not None
        }
        if len(labels) > _MOST_LABELS:
            raise InputError(
                f"the column has {len(labels):,} different labels; the limit is {_MOST_LABELS:,}"
            )
        self._alphabet["labels"] = sorted(
            labels, key=lambda text: (layout.to_number(text, ".") or 0, text)
        )
        return bool(labels)

    def _values(self, chunk: Chunk) -> np.ndarray:
        if self._family != "categorical":
            return self._series.numbers(chunk, counts=self._family == "poisson")
        numbers = {label: float(k) for k, label in enumerate(self._alphabet["labels"])} | {
            None: np.nan
        }
        values = np.array([numbers.get(label, -1.0) for label in self._series.labels(chunk)])
        if (values < 0).any():
            problem = "is not among the model's labels; fit it to data that hold them all"
            raise self._series.bad_cell(chunk, int((values < 0).argmax()), problem)
        return values

    def _write(self, rows: list[list[str]], y: np.ndarray, chances: np.ndarray) -> None:
        states = chances.argmax(1)
        self._sketch.add(y.reshape(len(y), -1)[:, 0], states)
        self._rows.write(rows, np.column_stack([states, chances]))


def _table(data: dict[str, Any]) -> str:
    emission, states = data["emission"], range(len(data["initial"]))
    if "symbols" in emission:
        columns = dict(
            zip(
                (f"P({s})" for s in emission["symbols"][:12]),
                np.transpose(emission["probabilities"]),
                strict=False,
            )
        )
    else:
        names = [f" {name}" * (len(data["columns"]) > 1) for name in data["columns"]]
        columns = {
            key + name: np.reshape(values, (len(states), -1))[:, k]
            for key, values in emission.items()
            for k, name in enumerate(names)
            if key != "covariance"
        }
    rows = [
        [
            k,
            *(float(column[k]) for column in columns.values()),
            *(f"{p:.3f}" for p in (data["initial"][k], *data["transition"][k])),
        ]
        for k in states
    ]
    return output.table(["state", *columns, "start", *(f"to {k}" for k in states)], rows)
