"""The policy-gradient iteration, and its defaults."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.estimators.base import Estimator
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.weak_derivative import WeakDerivative
from torchsa.models.mdp import FiniteMDP
from torchsa.models.tabular import TabularPolicy
from torchsa.optim import SearchThenConvergeLR
from torchsa.trainers.natural import NaturalGradient


class PolicyGradient:
    """Sample a batch, estimate the gradient, take a step."""

    iterations = 500

    def __init__(
        self,
        problem: FiniteMDP,
        policy: TabularPolicy,
        algorithm: str | Estimator,
        batch_steps: int | None,
        seed: int,
    ) -> None:
        self._problem, self._policy = problem, policy
        self._estimator = _estimator(algorithm)
        self.batch_steps = batch_steps or min(max(20 * int(problem.mask.sum()), 50_000), 2_000_000)
        self._sampler = problem.sampler(policy, seed=seed)
        pooled = getattr(self._estimator, "phantoms", None) == "pooled"
        self._optimizer = torch.optim.SGD(policy.parameters(), lr=0.5 if pooled else 0.2)
        self._scheduler = SearchThenConvergeLR(self._optimizer, 100)
        self._natural = NaturalGradient(policy, self._optimizer)
        self._last_gradient: Tensor | None = None
        self.method = f"{self._estimator!r}, natural-gradient steps"
        self.state: dict[str, Any] = {
            "policy": policy,
            "sampler": self._sampler,
            "estimator": self._estimator,
            "optimizer": self._optimizer,
            "scheduler": self._scheduler,
            "natural": self._natural,
        }

    def step(self) -> dict[str, float]:
        loss = self._estimator(self._policy, self._sampler.sample(self.batch_steps))
        self._optimizer.zero_grad()
        loss.backward()
        scalars = {"train/cost": loss.item(), **self._diagnostics()}
        self._natural.step()
        self._scheduler.step()
        return scalars

    def learned(self) -> nn.Module:
        policy = copy.deepcopy(self._policy)
        policy.set_probabilities(self._natural.without_floor())
        return policy

    def _diagnostics(self) -> dict[str, float]:
        grads = [p.grad.flatten() for p in self._policy.parameters() if p.grad is not None]
        gradient, last = torch.cat(grads), self._last_gradient
        self._last_gradient = gradient
        scalars = {
            "train/step_size": self._optimizer.param_groups[0]["lr"],
            "gradient/norm": gradient.norm().item(),
        }
        if last is not None:
            scalars["gradient/variance"] = (gradient - last).square().sum().item() / 2
        if isinstance(self._estimator, WeakDerivative) and self._estimator.started:
            scalars["gradient/unmet_phantoms"] = self._estimator.unmet / self._estimator.started
        return scalars


def _estimator(algorithm: str | Estimator) -> Estimator:
    if isinstance(algorithm, Estimator):
        return algorithm
    return WeakDerivative(memory=1) if algorithm == "weak-derivative" else ScoreFunction()
