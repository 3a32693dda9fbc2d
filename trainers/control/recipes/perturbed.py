"""Learning decisions that are made from scores, by perturbing the policy's weights."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.problem import Problem
from torchsa.optim import SearchThenConvergeLR
from torchsa.trainers.control.descent import GradientLearner, diagnostics_of
from torchsa.trainers.control.learner import Job
from torchsa.trainers.control.losses.perturbation import PerturbationLoss, PerturbationSettings
from torchsa.trainers.control.recipes.base import usual_policy
from torchsa.trainers.control.recipes.validation import Validation
from torchsa.trainers.control.steppers.base import NetworkStepper

_VALIDATE_EVERY = 100
_BETAS = (0.9, 0.95)
"""The gradient shrinks a thousandfold as the policy steadies, and its scale must keep up."""
_EPSILON = 1e-15
"""Adam's. The gradient is in the cost's own unit, which may be tiny."""


def shared_policy(problem: Problem, policy: str | nn.Module | None, seed: int) -> nn.Module:
    """The caller's module, or else a `SharedPolicy`."""
    if isinstance(policy, SharedPolicy):
        policy.move_to(problem)
    if isinstance(policy, nn.Module):
        return usual_policy(problem, policy, seed)
    choice(policy or "mlp", "policy", ["mlp"])
    return SharedPolicy(problem, seed=seed)


class PerturbedWeights(GradientLearner):
    """Descend the `PerturbationLoss` with AdamW. On recorded data, stop early."""

    open_ended = True
    likeliest = True
    small = True

    def __init__(self, job: Job) -> None:
        self.settings = settings = job.settings_or(PerturbationSettings())
        if job.batch_steps is not None:
            raise InputError(
                "this learner counts a batch in work; pass settings=PerturbationSettings(work=...) "
                "in place of batch_steps"
            )
        self._loss = PerturbationLoss(
            job.problem, settings, seed=job.plain_seed, distributed=job.ranks.size > 1
        )
        self.prices = self._loss.prices
        groups = [{"params": job.parameters, "weight_decay": 0.0}]
        if isinstance(job.policy, SharedPolicy):
            groups = job.policy.parameter_groups(settings.weight_decay)
        adam = torch.optim.AdamW(groups, settings.lr, _BETAS, _EPSILON, fused=True)
        stepper = NetworkStepper(job, adam, SearchThenConvergeLR(adam, settings.search_steps))
        method = "perturbed weights" + ", priced limits" * (job.problem.limits is not None)
        super().__init__(job, stepper, settings.averaging_power, method)
        self.iterations = settings.batches
        self.batch_steps = 0
        self.state |= {"loss": self._loss}
        self._validation = None
        if job.problem.data is not None:
            self._validation = Validation(job.problem, job.seed)
            self.state["validation"] = self._validation.state

    def losses(self) -> Iterator[Tensor]:
        before = self._loss.simulated_steps
        loss = self._loss(self.job.policy)
        self.batch_steps = self._loss.simulated_steps - before
        self._cost = loss.item()
        yield loss

    def scalars(self) -> dict[str, float]:
        prices = self.prices.scalars if self.prices else {}
        scalars = {"train/cost": self._cost} | prices | diagnostics_of(self._loss)
        if self._validation and self._loss.batches % _VALIDATE_EVERY == 0:
            multipliers = self.present_multipliers()
            scalars["validation/cost"] = self._validation.check(super().learned(), multipliers)
        return scalars

    def learned(self) -> nn.Module:
        latest = super().learned()
        return self._validation.best(latest) if self._validation else latest

    @property
    def converged(self) -> bool:
        return self._validation is not None and self._validation.is_stale

    @property
    def doubt(self) -> str | None:
        """Of amounts alone. The weight decay takes discrete scores off a plateau."""
        parts = self.job.problem.parts
        are_amounts = parts is not None and all(kind.are_amounts for kind in parts.kinds)
        if not are_amounts or self._loss.diagnostics().get("differing", 1):
            return None
        return (
            "in the last batch no perturbation of the weights changed the cost, as when every "
            "amount sits at a bound. Unless that is the best policy, learning has stalled: try "
            "another seed, start from a rule, or raise PerturbationSettings.work"
        )

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        return self._loss.simulated_steps, 0

    def surrogates(self) -> Tensor:
        return self._loss.surrogates(self.job.policy)

    def observations(self) -> Tensor:
        return self._loss.observations()
