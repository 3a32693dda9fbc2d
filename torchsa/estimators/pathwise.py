"""The pathwise derivative: autograd through the simulator."""

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.core.path import Path, Restarter
from torchsa.core.policy import Policy
from torchsa.estimators.base import Estimator, distribution_at, weigh
from torchsa.numerics.generators import new_generator


class Pathwise(Estimator):
    """The pathwise estimator, for real actions and a simulator that autograd can follow.

    The gradient is Σ_m ∇u_m ∂Q(x_m, u_m)/∂u. This is infinitesimal perturbation analysis (Ho and
    Cao, 1991). It has little noise, but is silently wrong wherever a cost or a state jumps, as at a
    fixed charge or the end of an episode. So `train` never picks it. Compare it with
    ``WeakDerivative("coupled")`` before trusting it.

    Args:
        branches: at how many of the path's steps to differentiate.
        horizon: how many steps ahead the derivative is followed.
    """

    def __init__(self, branches: int = 1024, horizon: int = 50) -> None:
        super().__init__()
        self.branches = integer(branches, "branches")
        self.horizon = integer(horizon, "horizon")

    def estimate(self, policy: Policy, path: Path) -> tuple[Tensor, Tensor]:
        if not (path.space.continuous and isinstance(path.branch, Restarter)):
            raise InputError(
                "the pathwise derivative needs real actions and a simulator; use WeakDerivative"
            )
        if not torch.is_grad_enabled():
            return path.mean_costs(), path.mean_costs()
        generator = new_generator(path.seed)
        size = path.costs.numel()
        steps = torch.randperm(size, generator=generator)[: self.branches]
        distribution = distribution_at(policy, path, steps)
        if not distribution.has_rsample:
            raise InputError("the policy's distribution has no rsample; use ScoreFunction()")
        actions = path.space.draw(distribution, Randomness(generator)).reshape(len(steps), -1)
        slopes, taken = path.branch.slopes(steps, actions, self.horizon)
        slopes = slopes.double()
        self.simulated_steps += taken
        value = path.mean_costs()
        costs = slopes[:-1]
        if path.discount is None:  # an action may also change the time that passes
            costs = costs - value.detach()[:, None, None].to(slopes) * slopes[-1]
        weights = path.weights.flatten()[steps, None] * (size / len(steps) / path.duration)
        return value, weigh(actions, costs * weights.to(costs))
