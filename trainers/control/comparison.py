"""Measure estimators against the exact gradient."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.estimators.base import Estimator
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.weak_derivative import WeakDerivative
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.numerics.random import derive_seed
from torchsa.trainers.running.run import Run


@dataclass(frozen=True)
class Comparison:
    """One estimator's errors. Bias and variance are over all the parameters together."""

    estimator: str
    bias: float
    """The distance from the mean estimate to the exact gradient."""
    noise: float
    """The `bias` that an unbiased estimator would show, from the finite number of repeats."""
    variance: float
    seconds: float
    """For one estimate and its backward pass, without the sampling of the path."""
    unmet: float | None
    """The share of phantoms that never met the path."""


def standard_estimators() -> dict[str, Estimator]:
    return {
        "pooled phantoms": WeakDerivative(),
        "coupled phantoms": WeakDerivative("coupled"),
        "pasted phantoms": WeakDerivative("pasted"),
        "score function": ScoreFunction(),
        "plain score function": ScoreFunction(1, baseline=False),
    }


def compare(
    problem: FiniteMDP,
    policy: nn.Module,
    estimators: Mapping[str, Estimator] | None = None,
    *,
    batch_steps: int = 1000,
    repeats: int = 500,
    seed: int = 0,
) -> list[Comparison]:
    """The bias, variance and time of each estimator of the cost's gradient, on the same paths."""
    if estimators is None:
        estimators = standard_estimators()
    exact = cost_gradient(problem.cost(policy), policy)
    sampler = problem.sampler(policy, seed=derive_seed(seed))
    tallies = {name: _Tally(exact) for name in estimators}
    repeats = integer(repeats, "repeats", least=2)
    with warnings.catch_warnings(), Run(None, {}) as run:
        warnings.filterwarnings("ignore", ".*never met")  # the result reports it
        for repeat in run.steps(repeats + 1):
            path = sampler.sample(batch_steps)
            for name, estimator in estimators.items():
                began = time.perf_counter()
                gradient = cost_gradient(estimator(policy, path), policy)
                seconds = time.perf_counter() - began
                if repeat > 0:  # the first batch compiles the loops and burns in the chain
                    tallies[name].add(gradient, seconds, estimator)
    return [tally.summary(name, repeats) for name, tally in tallies.items()]


def cost_gradient(loss: Tensor, policy: nn.Module) -> Tensor:
    """The gradient of the cost, without any constraint's, as one vector."""
    params = [param for param in policy.parameters() if param.requires_grad]
    if not params:
        raise InputError("the policy has no parameter that requires a gradient")
    cost = loss.flatten()[0]
    grads = torch.autograd.grad(cost, params, materialize_grads=True)
    return torch.cat([grad.flatten() for grad in grads]).double()


class _Tally:
    """Running sums of one estimator's errors, time and phantoms."""

    def __init__(self, exact: Tensor) -> None:
        self.exact = exact
        self.errors = torch.zeros_like(exact)
        self.squares = 0.0
        self.seconds = 0.0
        self.unmet: list[float] = []

    def add(self, gradient: Tensor, seconds: float, estimator: Estimator) -> None:
        error = gradient - self.exact
        self.errors += error
        self.squares += error.square().sum().item()
        self.seconds += seconds
        share = estimator.diagnostics().get("unmet_phantoms")
        if share is not None:
            self.unmet.append(share)

    def summary(self, name: str, repeats: int) -> Comparison:
        """For n errors e: bias = |Σ e| / n, and variance = (Σ |e|² - n bias²) / (n - 1)."""
        bias = self.errors.norm().item() / repeats
        variance = max(0.0, self.squares - repeats * bias**2) / (repeats - 1)
        unmet = sum(self.unmet) / len(self.unmet) if self.unmet else None
        return Comparison(
            estimator=name,
            bias=bias,
            noise=(variance / repeats) ** 0.5,
            variance=variance,
            seconds=self.seconds / repeats,
            unmet=unmet,
        )
