"""The policy-gradient iteration."""

import copy

import torch
from torch import Tensor, nn

from torchsa.trainers.control.gradients import GradientSource
from torchsa.trainers.control.learner import Learner, RunningAverage, path_scalars
from torchsa.trainers.control.preparing import update_statistics
from torchsa.trainers.control.steppers.base import Stepper
from torchsa.trainers.control.steppers.lagrangian import Lagrangian

_RECENT = 10
_CIRCLING = 3
"""Iterate n weighs n to this power. Under limits the iterates circle the best, so more count."""


class PolicyGradient(Learner):
    """Sample a batch, estimate the gradient, take a step: θ ← θ - ε ∇(C + λ'B).

    The result is an average of the iterates (Polyak and Juditsky, 1992).
    """

    def __init__(self, source: GradientSource, stepper: Stepper) -> None:
        job = self._job = source.job
        self._source = source
        self._stepper = stepper
        self.may_collapse = job.problem.limits is None and not job.problem.exact
        self.batch_steps = source.batch_steps
        self.iterations = source.batches.iterations
        self.method = f"{type(job.policy).__name__}, {source.description}, {stepper.description}"
        self.state = {
            "policy": job.policy,
            "sampler": source.sampler,
            "estimator": source.estimator,
            **stepper.state,
        }
        self._lagrangian = None
        if job.problem.limits is not None:
            self._lagrangian = Lagrangian(job.problem.limits, job.ranks)
            self.state |= self._lagrangian.state
            self.method += ", primal-dual"
        power = _CIRCLING if self._lagrangian else _RECENT
        self.state["average"] = self._average = RunningAverage(self._iterate, power)
        self._last_gradient: Tensor | None = None

    def step(self) -> dict[str, float]:
        stepper = self._stepper
        loss, path = self._source.estimate(stepper.scheduler.last_epoch)
        scalars = {"train/cost": loss.flatten()[0].item(), **path_scalars(self._source.sampler)}
        if self._lagrangian:
            scalars |= self._lagrangian.scalars(loss)
            loss = self._lagrangian(loss, path)
        stepper.optimizer.zero_grad()
        self._source.backward(loss)
        scalars |= self._diagnostics()
        scalars |= stepper.step(path)
        stepper.scheduler.step()
        update_statistics(self._job, path)
        self._average.update()
        return scalars

    def learned(self) -> nn.Module:
        policy = copy.deepcopy(self._job.policy)
        self._stepper.set_learned(policy, self._average.values[:-1])
        return policy

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        return iterations * self.batch_steps, getattr(self._source.estimator, "simulated_steps", 0)

    @property
    def multipliers(self) -> list[float]:
        return self._average.values[-1].tolist()

    @property
    def constraint_scales(self) -> list[float]:
        return self._lagrangian.constraint_scales if self._lagrangian else []

    def _iterate(self) -> list[Tensor]:
        """What is averaged: the stepper's iterate, and then the multipliers."""
        multipliers = self._lagrangian.dual.multipliers if self._lagrangian else torch.zeros(0)
        return [*self._stepper.iterate(), multipliers.detach()]

    def _diagnostics(self) -> dict[str, float]:
        grads = [param.grad.flatten() for param in self._job.parameters if param.grad is not None]
        gradient = torch.cat(grads)
        numbers = {"norm": gradient.norm().item(), **self._source.diagnostics()}
        if self._last_gradient is not None:
            numbers["variance"] = (gradient - self._last_gradient).square().sum().item() / 2
        self._last_gradient = gradient
        scalars = {"train/step_size": self._stepper.optimizer.param_groups[0]["lr"]}
        return scalars | {f"gradient/{name}": value for name, value in numbers.items()}
