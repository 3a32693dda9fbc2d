"""A stepper: an optimizer, its schedule, and whatever reshapes the gradient before each step."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchsa.core.parameters import assign
from torchsa.core.path import Path
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.optim import ConstantStepLR, SearchThenConvergeLR
from torchsa.trainers.control.learner import Job
from torchsa.trainers.control.starting.preparing import averaged
from torchsa.trainers.control.steppers.natural_gradient import NaturalGradient
from torchsa.trainers.control.steppers.penalties import exploration_shares
from torchsa.trainers.control.steppers.trust_region import TrustRegion

PairCosts = Callable[[], np.ndarray | None]


class Stepper:
    """The plain steps of any optimizer, under any scheduler.

    It also says what to average over the iterations: here, the parameters.
    """

    def __init__(self, job: Job, optimizer: torch.optim.Optimizer, scheduler: Any) -> None:
        self.job = job
        self.optimizer = optimizer
        self.scheduler = scheduler
        self.description = type(optimizer).__name__
        self.state: dict[str, Any] = {"optimizer": optimizer, "scheduler": scheduler, "stepper": {}}

    def end_batch(self, cost: float | None) -> None:
        with warnings.catch_warnings():  # a batch may have had nothing to learn from
            warnings.filterwarnings("ignore", ".*before `optimizer.step")
            if not isinstance(self.scheduler, ReduceLROnPlateau):
                self.scheduler.step()
            elif cost is not None:
                self.scheduler.step(cost)

    def step(self, path: Path) -> dict[str, float]:
        """Follow the gradient that `path` gave, and return any scalars for TensorBoard."""
        self.optimizer.step()
        return {}

    def iterate(self) -> list[Tensor]:
        return [param.detach() for param in self.job.parameters]

    def set_learned(self, policy: Any, average: list[Tensor]) -> None:
        """Make a copy of the policy the result, given the average of the iterates."""
        assign((param for param in policy.parameters() if param.requires_grad), average)


class NetworkStepper(Stepper):
    """The statistics of a network's inputs are averaged with its weights."""

    def iterate(self) -> list[Tensor]:
        return averaged(self.job.policy)

    def set_learned(self, policy: nn.Module, average: list[Tensor]) -> None:
        assign(averaged(policy), average)


class TableStepper(Stepper):
    """A table's probabilities are averaged, since its parameters run off to infinity."""

    def iterate(self) -> list[Tensor]:
        policy: Any = self.job.policy
        return [policy.probabilities().detach()]

    def set_learned(self, policy: TabularPolicy, average: list[Tensor]) -> None:
        policy.set_probabilities(average[0])


class NaturalStepper(TableStepper):
    """`NaturalGradient` steps, in which a log-probability changes by about `rate`."""

    def __init__(self, job: Job, rate: float, pair_costs: PairCosts | None) -> None:
        optimizer = torch.optim.SGD(job.parameters, lr=rate)
        super().__init__(job, optimizer, SearchThenConvergeLR(optimizer, search_steps=100))
        policy: Any = job.policy
        self.state["stepper"] = self._natural = NaturalGradient(policy, self.optimizer)
        self.description = "natural-gradient steps"
        self._pair_costs = pair_costs

    def _spare_penalties(self) -> None:
        costs = self._pair_costs() if self._pair_costs else None
        shares = None if costs is None else exploration_shares(costs)
        if self.job.ranks.size > 1 and costs is not None:  # each has counted its own paths
            shares = np.ones_like(costs) if shares is None else shares
            shares = self.job.ranks.stack(torch.from_numpy(shares)).amin(0).numpy()
        spared = shares is not None and (shares < 1).any()
        self._natural.spare(torch.from_numpy(shares) if spared else None)

    def step(self, path: Path) -> dict[str, float]:
        self._spare_penalties()
        self._natural.step()
        return {}

    def set_learned(self, policy: TabularPolicy, average: list[Tensor]) -> None:
        """Without limits the best policy is not random, so the last table is the best guess."""
        if self.job.problem.limits is None:
            average = [self._natural.without_floor()]
        super().set_learned(policy, average)


class TrustRegionStepper(Stepper):
    """`TrustRegion` steps, which at first move the policy by a divergence of about 0.08."""

    def __init__(self, job: Job) -> None:
        optimizer = torch.optim.SGD(job.parameters, lr=0.4)
        super().__init__(job, optimizer, SearchThenConvergeLR(optimizer, search_steps=30))
        self.state["stepper"] = self._region = TrustRegion(job.policy, self.optimizer)
        self.description = "trust-region steps"

    def step(self, path: Path) -> dict[str, float]:
        self._region.step(path)
        # Each rank measured the curvature on its own path.
        self.job.ranks.follow_leader(self.job.parameters)
        return {"train/divergence": self._region.divergence}


def is_table(policy: nn.Module) -> bool:
    return isinstance(policy, TabularPolicy)


def callers_stepper(job: Job) -> Stepper | None:
    """The caller's optimizer gets the plain gradient, and without a scheduler keeps its rate."""
    if job.optimizer is None:
        return None
    kind = TableStepper if is_table(job.policy) else NetworkStepper
    return kind(job, job.optimizer, job.scheduler or ConstantStepLR(job.optimizer))


def natural_stepper(job: Job, table_rate: float, pair_costs: PairCosts | None = None) -> Stepper:
    """Natural-gradient steps: exact for a table, and by conjugate gradients for a network.

    With `pair_costs`, a table hardly explores the actions that a huge cost forbids.
    """
    if is_table(job.policy):
        return NaturalStepper(job, table_rate, pair_costs)
    return TrustRegionStepper(job)
