"""A sampler joined to an estimator: where each iteration's surrogate loss comes from."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any

from torch import Tensor

from torchsa.core.path import Path
from torchsa.core.surrogate import surrogate
from torchsa.estimators.base import Estimator
from torchsa.estimators.finite_difference import SPSA
from torchsa.numerics.random import derive_seed
from torchsa.trainers.control.learner import Batches, Job


class GradientSource(ABC):
    """Each rank samples its own batches, and all get the same loss and gradient."""

    estimator: Any
    description: str

    def __init__(self, job: Job, batches: Batches) -> None:
        self.job = job
        self.batches = batches
        self.batch_steps = batches.chains * batches.steps
        self.sampler = job.problem.sampler(job.policy, seed=job.rank_seed, chains=batches.chains)

    @abstractmethod
    def estimate(self, iteration: int) -> tuple[Tensor, Path]:
        """The surrogate loss, and a path from which it came."""

    def diagnostics(self) -> dict[str, float]:
        return {}


class PathGradient(GradientSource):
    """One path an iteration, read by an `Estimator`."""

    def __init__(self, job: Job, batches: Batches, estimator: Estimator) -> None:
        super().__init__(job, batches)
        self.estimator = estimator
        self.description = repr(estimator)

    def estimate(self, iteration: int) -> tuple[Tensor, Path]:
        path = self.sampler.sample(self.batches.steps)
        problem = self.job.problem
        if problem.live and problem.limits is None:
            # The best action in a state does not depend on its weight, so every step may teach.
            loss = self.estimator(self.job.policy, replace(path, times=None))
            value = path.mean_costs()[0].to(loss)
        else:
            loss = value = self.estimator(self.job.policy, path)
        return surrogate(self.job.ranks.mean(value.detach()), loss), path

    def diagnostics(self) -> dict[str, float]:
        return self.estimator.diagnostics()


class PerturbedGradient(GradientSource):
    """SPSA on the cost of a path, with common random numbers where the problem can repeat them."""

    def __init__(self, job: Job, batches: Batches, directions: int, perturbation: float) -> None:
        super().__init__(job, batches)
        self.estimator = SPSA(
            job.parameters,
            directions=directions,
            perturbation=perturbation,
            distributed=job.ranks.size > 1,
            seed=derive_seed(job.rank_seed, 2),
        )
        self.description = f"SPSA in {directions} directions"
        self.batch_steps *= 2 * directions

    def estimate(self, iteration: int) -> tuple[Tensor, Path]:
        start = self.sampler.state_dict() if self.job.problem.can_branch else None
        latest: list[Path] = []

        def closure() -> Tensor:
            if start is not None:
                self.sampler.load_state_dict(start)
            latest[:] = [self.sampler.sample(self.batches.steps)]
            return latest[0].mean_costs().squeeze(0)

        return self.estimator(closure), latest[0]
