"""What `train` tells TensorBoard and a caller's callback."""

import dataclasses
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.policy import Likeliest, Policy
from torchsa.models.policies.rules import Controller
from torchsa.models.scores.metrics import Metric, entry_names
from torchsa.models.scores.score import Score
from torchsa.numerics.threads import small_operations
from torchsa.trainers.control.learner import Job, Learner
from torchsa.trainers.control.result import Trained
from torchsa.trainers.running.policies.reporting import PolicyReport
from torchsa.trainers.running.report import write_report
from torchsa.trainers.running.run import Run

_FIRST = "0_cost"
"""TensorBoard sorts its groups by name, and opens on the earliest."""
_REPORTS = 40
"""Exact values and histograms in a run. Each costs about as much as a batch."""
_ROUGH = 64
"""The runs behind a point of a metric's curve, and their steps. A dear step gets fewer runs."""
_MOST_GROUPS = 48


@dataclass(frozen=True)
class Progress:
    """What `train` hands its `callback` after each batch."""

    iteration: int
    """How many batches are complete: 1 after the first."""
    policy: nn.Module
    """The module that is being trained, and not a copy."""
    scalars: dict[str, float]
    """What was logged, by its tag."""
    learned: Callable[[], nn.Module] = field(repr=False)
    """Gives a copy with the average of the iterates, which is what the run would return now."""


class History:
    """What a run keeps of all its batches: their costs, and the range of what they observed.

    Args:
        notes: a dict that is saved with the run. It gains entries only as batches are noted, so a
            run of an earlier release opens as it was.
    """

    def __init__(self, notes: dict[str, Any]) -> None:
        self._notes = notes

    def note(self, batch: int, cost: float | None, observations: Tensor | None) -> None:
        notes = self._notes
        if cost is not None:
            notes.setdefault("curve_batches", []).append(batch)
            notes.setdefault("curve_costs", []).append(cost)
        if observations is not None:
            ends = torch.stack(observations.reshape(len(observations), -1).aminmax(dim=0)).double()
            notes["range"] = torch.stack(torch.cat([ends, notes.get("range", ends)]).aminmax(dim=0))

    @property
    def curve(self) -> tuple[list[int], list[float]]:
        return self._notes.get("curve_batches", []), self._notes.get("curve_costs", [])

    def tell(self, act: Any) -> None:
        """Have a controller warn of observations that are far outside that range."""
        if isinstance(act, Controller):
            act.met = self._notes.get("range")


class Monitor:
    """Logs the batches of one run, which has so many `iterations` if that is known."""

    def __init__(
        self,
        job: Job,
        learner: Learner,
        run: Run,
        history: History,
        iterations: int | None,
        seed: int,
    ) -> None:
        self._job = job
        self._learner = learner
        self._run = run
        self._history = history
        self._iterations = iterations
        self._seed = seed
        self._pictures = PolicyReport(run, job.problem, seed, leads=not job.ranks.rank)
        self.optimum = job.problem.optimum()
        run.text("method", learner.method)

    def step(self) -> Progress:
        """One batch of the learner, logged."""
        learner = self._learner
        run = self._run
        ranks = self._job.ranks.size
        began = time.perf_counter()
        scalars = learner.step()
        scalars["train/steps_per_second"] = (
            ranks * learner.batch_steps / (time.perf_counter() - began)
        )
        done = run.step + 1
        scalars["train/simulated_steps"] = ranks * sum(learner.steps_taken(done))
        if "train/cost" in scalars:
            scalars[f"{_FIRST}/train"] = scalars["train/cost"]
        problem = self._job.problem
        with small_operations():  # or torch's threads would spin through the next batch
            observations = None if problem.num_states else learner.observations()
            self._history.note(done, scalars.get("train/cost"), observations)
        scalars |= self._named_limits(scalars)
        every = max(1, (self._iterations or learner.iterations) // _REPORTS)
        if run.logdir and (run.step % every == 0 or done == self._iterations):
            scalars |= self._exact_values() | self._rough_metrics()
            self._histograms()
        run.log(scalars)
        if self._pictures.preview_due():
            learned = learner.learned()
            self._pictures.preview(Likeliest(learned) if learner.likeliest else learned)
        return Progress(done, self._job.policy, scalars, learner.learned)

    @torch.no_grad()
    def _exact_values(self) -> dict[str, float]:
        problem = self._job.problem
        if not problem.tabular or self.optimum is None:
            return {}
        value = problem.evaluate(self._learner.learned()).value
        return {"exact/value": value, "exact/gap_to_optimum": abs(value - self.optimum)}

    def _named_limits(self, scalars: dict[str, float]) -> dict[str, float]:
        """Takes out the scalars of the learner's own columns, and gives them under the names."""
        named = {}
        for index, limit in enumerate(self._job.problem.stated_limits):
            group = f"constraint_{index}"
            if limit.name != f"constraint {index}" and f"{group}/value" in scalars:
                label = f"{limit.name} {limit}"
                value, level = (scalars.pop(f"{group}/{key}") for key in ("value", "limit"))
                named[f"excess/{label}"] = value - level
                named[f"multiplier/{label}"] = scalars.pop(f"{group}/multiplier")
        return named

    def _rough_metrics(self) -> dict[str, float]:
        """From a few short runs of the policy that is being trained."""
        problem: Any = self._job.problem
        if problem.info is None or self._job.ranks.rank:
            return {}
        policy = Likeliest(self._job.policy) if self._learner.likeliest else self._job.policy
        count = max(2, int(_ROUGH / problem.step_work**0.5))
        runs = problem.measuring().rough_runs(policy, self._seed, count, _ROUGH)
        with warnings.catch_warnings(action="ignore"):  # a ratio may have met no denominator
            return _metric_scalars(problem.info.metrics(runs), "metrics")

    def _histograms(self) -> None:
        """A table of Q-factors has no parameters, and keeps its values in a buffer."""
        policy = self._job.policy
        for name, tensor in dict(policy.named_parameters()).items() or policy.named_buffers():
            if tensor.is_floating_point():
                self._run.histogram(f"weights/{name}", tensor)

    def finish(self, result: Trained, acting: Policy, settings: dict[str, Any]) -> None:
        """The final score, beside the `settings` with every default filled in; and the report."""
        learner = self._learner
        used = settings | {"method": learner.method, "batch_steps": learner.batch_steps}
        used |= {"iterations": self._run.step, "policy": type(self._job.policy).__name__}
        if learner.settings is not None:
            used |= dataclasses.asdict(learner.settings)
        self._run.hparams(used | learner.hyperparameters(), _final_scalars(result))
        picture = self._pictures.finish(acting)
        if self._run.logdir and not self._job.ranks.rank:
            problem = self._job.problem
            batches, costs = self._history.curve
            curve = batches, list(map(problem.in_own_sign, costs))
            write_report(self._run.logdir, repr(problem), result, picture, curve)


def _final_scalars(score: Score) -> dict[str, float]:
    scalars = {"final/value": score.value, "final/standard_error": score.standard_error}
    if score.mean_return is not None:
        scalars["final/mean_return"] = score.mean_return
    if not score.metrics or all(each.name.startswith("constraint ") for each in score.verdicts):
        scalars |= {f"final/constraint_{k}": value for k, value in enumerate(score.constraints)}
    return _metric_scalars(score.metrics, "final") | scalars


def _metric_scalars(metrics: dict[str, Metric], group: str) -> dict[str, float]:
    """Many groups are summed up by the least and the greatest."""
    scalars: dict[str, float] = {}
    for name, metric in metrics.items():
        values = np.ravel(metric.value)
        entries = dict(zip(entry_names(name, np.shape(metric.value)), values, strict=True))
        if len(values) > _MOST_GROUPS:
            entries = {f"{name} least": values.min(), f"{name} greatest": values.max()}
        scalars |= {f"{group}/{key}": float(x) for key, x in entries.items() if np.isfinite(x)}
    return scalars
