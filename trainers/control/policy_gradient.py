"""The policy-gradient iteration, and its defaults."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.networks import Normalizer
from torchsa.core.parameters import assign
from torchsa.core.path import Path
from torchsa.core.surrogate import surrogate
from torchsa.estimators.base import Estimator
from torchsa.estimators.finite_difference import SPSA
from torchsa.estimators.weak_derivative import WeakDerivative
from torchsa.io.ranks import Ranks, average_gradients
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.models.problem import Problem
from torchsa.numerics.random import derive_seed
from torchsa.optim import IterateAverage, SearchThenConvergeLR
from torchsa.trainers.control.defaults import pick_estimator
from torchsa.trainers.control.learner import batch_shape, is_compiled, path_scalars
from torchsa.trainers.control.steppers.lagrangian import Pricing
from torchsa.trainers.control.steppers.natural_gradient import NaturalGradient
from torchsa.trainers.control.steppers.trust_region import TrustRegion

_DIRECTIONS = 4
_HORIZON_GROWTH = 25


class PolicyGradient:
    """Sample a batch, estimate the gradient, take a step."""

    def __init__(
        self,
        problem: Problem,
        policy: nn.Module,
        algorithm: str | Estimator,
        batch_steps: int | None,
        seed: int,
        ranks: Ranks,
    ) -> None:
        self._ranks, seed = ranks, derive_seed(seed, ranks.rank)
        ranks.follow_leader(policy.state_dict().values())
        self._problem, self._policy = problem, policy
        self._params = [param for param in policy.parameters() if param.requires_grad]
        chains, self._steps, self.iterations = batch_shape(problem, batch_steps)
        self._sampler = problem.sampler(policy, seed=seed, chains=chains)
        self.batch_steps = chains * self._steps
        self._estimator: Estimator | SPSA
        self._stepper: NaturalGradient | TrustRegion | None = None
        if algorithm == "spsa":
            self._use_spsa(seed)
        else:
            given = algorithm if isinstance(algorithm, Estimator) else None
            self._use(given or pick_estimator(problem, str(algorithm), derive_seed(seed, 1)))
        picked = self._estimator is not algorithm
        self._full_horizon = getattr(self._estimator, "horizon", None) if picked else None
        self.state: dict[str, Any] = {"policy": policy, "sampler": self._sampler}
        self.state |= {"estimator": self._estimator, "optimizer": self._optimizer}
        self.state |= {"scheduler": self._scheduler, "stepper": self._stepper or {}}
        self._pricing = None if problem.limits is None else Pricing(problem.limits, ranks)
        if self._pricing:
            self.state |= self._pricing.state
            self.method += ", primal-dual"
        # Under limits the best policy is random and the iterates circle it, so more are averaged.
        self._watched = [part.clone() for part in self._iterate()]
        self._average = IterateAverage(self._watched, power=3 if self._pricing else 10)
        self.state["average"] = self._average
        self._last_gradient: Tensor | None = None

    def _use(self, estimator: Estimator) -> None:
        self._estimator, table = estimator, isinstance(self._policy, TabularPolicy)
        pooled = getattr(estimator, "phantoms", None) == "pooled"
        rate, search = (0.5 if pooled else 0.2, 100) if table else (0.4, 30)
        self._optimizer: torch.optim.Optimizer = torch.optim.SGD(self._params, lr=rate)
        self._scheduler = SearchThenConvergeLR(self._optimizer, search)
        if isinstance(self._policy, TabularPolicy):
            self._stepper = NaturalGradient(self._policy, self._optimizer)
        else:
            self._stepper = TrustRegion(self._policy, self._optimizer)
        steps = "natural-gradient" if table else "trust-region"
        self.method = f"{type(self._policy).__name__}, {estimator!r}, {steps} steps"

    def _use_spsa(self, seed: int) -> None:
        """A table's parameters each move one probability; a network's all act together."""
        size = (
            0.3
            if isinstance(self._policy, TabularPolicy)
            else 0.5 / max(9, sum(p.numel() for p in self._params)) ** 0.3
        )
        self._estimator = SPSA(
            self._params,
            directions=_DIRECTIONS,
            perturbation=size,
            distributed=self._ranks.size > 1,
            seed=derive_seed(seed, 2),
        )
        self._optimizer = torch.optim.Adam(self._params, lr=size / 3, eps=1e-30)
        self._scheduler = SearchThenConvergeLR(self._optimizer, 200)
        chains = self.batch_steps // self._steps
        if is_compiled(self._problem):
            self._steps = max(1, self._steps // (2 * _DIRECTIONS))
        self.batch_steps = chains * self._steps * 2 * _DIRECTIONS
        self.method = f"{type(self._policy).__name__}, SPSA in {_DIRECTIONS} directions, Adam"

    def _iterate(self) -> list[Tensor]:
        """What is averaged: a table's probabilities or a network's weights, and the multipliers."""
        policy = self._policy
        parts = [policy.probabilities()] if isinstance(policy, TabularPolicy) else self._params
        prices = self._pricing.dual.multipliers if self._pricing else torch.zeros(0)
        return [part.detach() for part in (*parts, prices)]

    def step(self) -> dict[str, float]:
        if self._full_horizon and isinstance(self._estimator, WeakDerivative):
            # A poor policy's faults show soon, so the first batches need not look far.
            growing = _HORIZON_GROWTH * (1 + self._scheduler.last_epoch)
            self._estimator.horizon = min(growing, self._full_horizon)
        loss, path = self._estimate()
        scalars = {"train/cost": loss.flatten()[0].item(), **path_scalars(self._sampler)}
        if self._pricing:
            scalars |= self._pricing.scalars(loss)
            loss = self._pricing(loss, path)
        self._optimizer.zero_grad()
        loss.backward()
        if self._ranks.size > 1 and isinstance(self._estimator, Estimator):
            average_gradients(self._params)
        scalars |= self._diagnostics()
        if isinstance(self._stepper, TrustRegion):
            self._stepper.step(path)
            self._ranks.follow_leader(self._params)  # each measured the curvature on its own path
            scalars["train/divergence"] = self._stepper.divergence
        else:
            (self._stepper or self._optimizer).step()
        self._scheduler.step()
        self._normalise(path)
        assign(self._watched, self._iterate())
        self._average.update()
        return scalars

    def _estimate(self) -> tuple[Tensor, Path]:
        if isinstance(self._estimator, Estimator):
            path = self._sampler.sample(self._steps)
            loss = self._estimator(self._policy, path)
            return surrogate(self._ranks.mean(loss.detach()), loss), path
        paths: list[Path] = []
        start = self._sampler.state_dict() if self._problem.can_branch else None

        def closure() -> Tensor:
            if start is not None:  # common random numbers
                self._sampler.load_state_dict(start)
            paths[:] = [self._sampler.sample(self._steps)]
            return paths[0].mean_costs().squeeze(0)

        return self._estimator(closure), paths[0]

    def _normalise(self, path: Path) -> None:
        if path.num_states is None:
            for module in self._policy.modules():
                if isinstance(module, Normalizer):
                    module.update(path.observations)
                    self._ranks.follow_leader(module.buffers())

    @property
    def multipliers(self) -> list[float]:
        return self._average.values[-1].tolist()

    def learned(self) -> nn.Module:
        policy = copy.deepcopy(self._policy)
        if isinstance(policy, TabularPolicy):
            table = self._average.values[0]
            if not self._pricing and isinstance(self._stepper, NaturalGradient):
                table = self._stepper.without_floor()
            policy.set_probabilities(table)
        else:
            assign((p for p in policy.parameters() if p.requires_grad), self._average.values[:-1])
        return policy

    def _diagnostics(self) -> dict[str, float]:
        grads = [param.grad.flatten() for param in self._params if param.grad is not None]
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
