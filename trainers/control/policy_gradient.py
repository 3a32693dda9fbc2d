"""The policy-gradient iteration."""

from collections.abc import Iterator

from torch import Tensor

from torchsa.trainers.control.descent import GradientLearner, diagnostics_of
from torchsa.trainers.control.gradients import GradientSource
from torchsa.trainers.control.learner import path_scalars
from torchsa.trainers.control.starting.preparing import update_statistics
from torchsa.trainers.control.steppers.base import Stepper
from torchsa.trainers.control.steppers.lagrangian import Lagrangian

_RECENT = 10
_CIRCLING = 3
"""Iterate n weighs n to this power. Under limits the iterates circle the best, so more count."""


class PolicyGradient(GradientLearner):
    """One surrogate loss a batch, and one step on it: θ ← θ - ε ∇(C + λ'B)."""

    def __init__(self, source: GradientSource, stepper: Stepper) -> None:
        job = source.job
        limits = job.problem.limits
        self._source = source
        self._lagrangian = None if limits is None else Lagrangian(limits, job.ranks)
        self.prices = self._lagrangian and self._lagrangian.dual
        super().__init__(job, stepper, _RECENT if limits is None else _CIRCLING, source.description)
        self.may_collapse = limits is None and not job.problem.exact
        self.batch_steps = source.batch_steps
        self.iterations = source.batches.iterations
        self.state |= {"sampler": source.sampler, "estimator": source.estimator}
        if self._lagrangian:
            self.state |= self._lagrangian.state
            self.method += ", primal-dual"

    def losses(self) -> Iterator[Tensor]:
        loss, self.path = self._source.estimate(self.stepper.scheduler.last_epoch)
        self._scalars = {"train/cost": loss.flatten()[0].item()}
        if self._lagrangian:
            self._scalars |= self._lagrangian.scalars(loss)
            loss = self._lagrangian(loss, self.path)
        yield loss
        update_statistics(self.job, self.path)

    def scalars(self) -> dict[str, float]:
        source = self._source
        return self._scalars | path_scalars(source.sampler) | diagnostics_of(source)

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        return iterations * self.batch_steps, getattr(self._source.estimator, "simulated_steps", 0)

    def surrogates(self) -> Tensor:
        return self._source.estimate(self.stepper.scheduler.last_epoch)[0]
