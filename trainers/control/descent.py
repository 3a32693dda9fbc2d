"""The one loop of every learner that follows gradients."""

import copy
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.actions import Randomness
from torchsa.core.path import Path
from torchsa.core.policy import Certain
from torchsa.estimators.base import distribution_at
from torchsa.io.ranks import average_gradients
from torchsa.numerics.generators import new_generator
from torchsa.numerics.threads import small_operations
from torchsa.trainers.control.learner import Job, Learner, RunningAverage
from torchsa.trainers.control.steppers.base import Stepper, callers_stepper

_ENTROPY_ROWS = 256


class GradientLearner(Learner):
    """For each loss of a batch: backward, and a step of the optimizer. Then one of the scheduler.

    The result is an average of the iterates (Polyak and Juditsky, 1992), in which iterate n has a
    weight of about n to the `power`. The caller's optimizer, if any, replaces the `stepper`.

    Attributes:
        path: the latest that `losses` has sampled, if it samples any.
        small: whether the networks are too little work to share among torch's threads.
        prices: under limits, what holds their `multipliers`.
    """

    path: Any = None
    small = False
    prices: Any = None

    def __init__(self, job: Job, stepper: Stepper, power: float, method: str) -> None:
        self.job = job
        self.stepper = stepper = callers_stepper(job) or stepper
        self.method = f"{type(job.policy).__name__}, {method}, {stepper.description}"
        self._average = RunningAverage(self._iterate, power)
        self._last_gradient: Tensor | None = None
        self.state = {"policy": job.policy, "average": self._average, **stepper.state}

    @abstractmethod
    def losses(self) -> Iterator[Tensor]:
        """Sample a batch, and give its losses. The optimizer steps after each."""

    @abstractmethod
    def scalars(self) -> dict[str, float]:
        """Numbers about the batch, once its losses are spent. ``train/cost`` comes first."""

    def present_multipliers(self) -> Tensor:
        return torch.zeros(0) if self.prices is None else self.prices.multipliers

    def observations(self) -> Tensor | None:
        return None if self.path is None else self.path.observations.flatten(0, 1)

    def step(self) -> dict[str, float]:
        job = self.job
        optimizer = self.stepper.optimizer
        logged = {"train/step_size": float(optimizer.param_groups[0]["lr"])}
        values: list[float] = []
        learned = job.learned
        with small_operations(self.small):
            for loss in self.losses():
                optimizer.zero_grad()
                loss.backward(inputs=learned)  # and not a simulator's own parameters
                if job.ranks.size > 1:
                    average_gradients(learned)
                if not values:
                    logged |= self._gradient_scalars()
                values.append(loss.item())
                logged |= self.stepper.step(self.path)
            if values:
                logged["train/loss"] = sum(values) / len(values)
            scalars = self.scalars() | logged
            if self.path is not None:
                scalars |= _entropy(job.policy, self.path)
            self.stepper.end_batch(scalars.get("train/cost"))
            self._average.update()
        return scalars

    def _gradient_scalars(self) -> dict[str, float]:
        """Of the batch's first loss. Half the squared change since the last shows the variance."""
        grads = [torch.zeros_like(p) if p.grad is None else p.grad for p in self.job.parameters]
        gradient = torch.cat([grad.flatten() for grad in grads])
        scalars = {"gradient/norm": gradient.norm().item()}
        if self._last_gradient is not None:
            scalars["gradient/variance"] = (
                gradient - self._last_gradient
            ).square().sum().item() / 2
        self._last_gradient = gradient
        return scalars

    def _iterate(self) -> list[Tensor]:
        return [*self.stepper.iterate(), self.present_multipliers().detach()]

    def hyperparameters(self) -> dict[str, Any]:
        optimizer = self.stepper.optimizer
        group = optimizer.param_groups[0]
        names = {"optimizer": optimizer, "scheduler": self.stepper.scheduler}
        rate = float(group.get("initial_lr", group["lr"]))
        return {name: type(part).__name__ for name, part in names.items()} | {"lr": rate}

    def learned(self) -> nn.Module:
        policy = copy.deepcopy(self.job.policy)
        self.stepper.set_learned(policy, self._average.values[:-1])
        return policy

    @property
    def multipliers(self) -> list[float]:
        return self._average.values[-1].tolist()


def diagnostics_of(estimator: Any) -> dict[str, float]:
    """An estimator's numbers, under their tags."""
    return {
        "critic/loss" if name == "critic_loss" else f"gradient/{name}": value
        for name, value in estimator.diagnostics().items()
    }


@torch.no_grad()
def _entropy(policy: nn.Module, path: Path) -> dict[str, float]:
    """From one draw at each of a few steps, since not every distribution has a formula."""
    size = path.costs.numel()
    law = distribution_at(policy, path, torch.arange(0, size, 1 + size // _ENTROPY_ROWS))
    if isinstance(law, Certain):
        return {}
    try:
        entropies = law.entropy().reshape(law.batch_shape[0], -1).sum(1)
    except NotImplementedError:
        drawn = path.space.draw(law, Randomness(new_generator(path.seed, 4)))
        entropies = -path.space.log_prob(law, drawn)
    return {"train/entropy": entropies.mean().item()}
