"""What `train` tells TensorBoard and a caller's callback."""

import dataclasses
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import nn

from torchsa.core.policy import Likeliest
from torchsa.models.problem import Score
from torchsa.trainers.control.finishing import Outcome
from torchsa.trainers.control.learner import Job, Learner
from torchsa.trainers.running.policies.reporting import PolicyReport
from torchsa.trainers.running.run import Run

_FIRST = "0_cost"
"""TensorBoard sorts its groups by name, and opens on the earliest."""
_REPORTS = 40
"""Exact values and histograms in a run. Each costs about as much as a batch."""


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


class Monitor:
    """Logs the batches of one run, which has so many `iterations` if that is known."""

    def __init__(
        self, job: Job, learner: Learner, run: Run, iterations: int | None, seed: int
    ) -> None:
        self._job = job
        self._learner = learner
        self._run = run
        self._iterations = iterations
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
        every = max(1, (self._iterations or learner.iterations) // _REPORTS)
        if run.logdir and (run.step % every == 0 or done == self._iterations):
            scalars |= self._exact_values()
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

    def _histograms(self) -> None:
        """A table of Q-factors has no parameters, and keeps its values in a buffer."""
        policy = self._job.policy
        for name, tensor in dict(policy.named_parameters()).items() or policy.named_buffers():
            if tensor.is_floating_point():
                self._run.histogram(f"weights/{name}", tensor)

    def finish(self, outcome: Outcome, settings: dict[str, Any]) -> None:
        """The final score, beside the `settings` with every default filled in; and the picture."""
        learner = self._learner
        used = settings | {"method": learner.method, "batch_steps": learner.batch_steps}
        used |= {"iterations": self._run.step, "policy": type(self._job.policy).__name__}
        if learner.settings is not None:
            used |= dataclasses.asdict(learner.settings)
        self._run.hparams(used | learner.hyperparameters(), _final_scalars(outcome.score))
        self._pictures.finish(outcome.acting)


def _final_scalars(score: Score) -> dict[str, float]:
    scalars = {"final/value": score.value, "final/standard_error": score.standard_error}
    if score.mean_return is not None:
        scalars["final/mean_return"] = score.mean_return
    return scalars | {f"final/constraint_{k}": value for k, value in enumerate(score.constraints)}
