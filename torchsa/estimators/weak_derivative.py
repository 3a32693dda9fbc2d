"""The weak derivative (measure-valued) estimator."""

import warnings

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import choice, integer, number
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.core.policy import HoldsTable, Policy
from torchsa.estimators.base import (
    Estimator,
    checked_table,
    distribution_at,
    log_probabilities,
    weigh,
)
from torchsa.estimators.critic import Critic
from torchsa.estimators.phantoms.coupled import couple
from torchsa.estimators.phantoms.pasted import paste
from torchsa.estimators.phantoms.pooled import Counts, pool
from torchsa.estimators.vetting import warn_of_zeros
from torchsa.numerics.generators import new_generator

_PHANTOMS = ("pooled", "pasted", "coupled", "critic")


class WeakDerivative(Estimator):
    """The weak-derivative (measure-valued) estimator of a policy's gradient.

    At each state visited, it compares the futures of phantoms that take the other actions. The
    gradient is Σ_x d(x) Σ_u ∇π(u | x) Q(x, u), where d is the time spent in x and Q(x, u) is the
    cost of the phantom that takes u. Its variance falls as the path grows.

    Args:
        phantoms: where the phantoms' futures come from.
            ``"pooled"``, the default: every piece of the path that leaves (x, u), averaged.
            ``"pasted"``: the path itself, from its next visit to (x, u).
            ``"coupled"``: new simulations with common random numbers, until they meet.
            ``"critic"``: a learned Q, whose error on the action taken the path itself corrects.
        memory: for pooled phantoms, the weight kept on earlier batches, from 0 to 1. Transitions
            do not depend on the policy, so 1 is best unless the system itself drifts.
        branches: for coupled phantoms, at how many of the path's steps to branch.
        horizon: for coupled phantoms, the most steps that each may take.
        critic: for ``"critic"``, which it implies, one with other than the default settings.

    Attributes:
        started: how many phantoms the last estimate used.
        unmet: how many of those never met the path, and so were cut short or left out.

    >>> from torchsa.models import TabularPolicy, problems
    >>> policy, estimator = TabularPolicy(2, 3), WeakDerivative()
    >>> path = problems.two_state().sampler(policy, seed=0).sample(1000)
    >>> estimator(policy, path).backward()
    >>> policy.weight.grad.argmin(1).tolist(), estimator.unmet
    ([1, 1], 0)
    """

    def __init__(
        self,
        phantoms: str | None = None,
        *,
        memory: float = 0.0,
        branches: int | None = None,
        horizon: int | None = None,
        critic: Critic | None = None,
    ) -> None:
        default = "pooled" if critic is None else "critic"
        self.phantoms = choice(phantoms or default, "phantoms", _PHANTOMS)
        if critic is not None and self.phantoms != "critic":
            raise InputError("a critic applies only to phantoms='critic'")
        if critic is None and phantoms == "critic":
            critic = Critic()
        super().__init__(critic)
        self.memory = number(memory, "memory", 0, 1)
        self.branches = None if branches is None else integer(branches, "branches")
        self.horizon = None if horizon is None else integer(horizon, "horizon")
        if self.memory and self.phantoms != "pooled":
            raise InputError("memory applies only to phantoms='pooled'")
        if (branches or horizon) and phantoms != "coupled":
            raise InputError("branches and horizon apply only to phantoms='coupled'")
        self.started = 0
        self.unmet = 0
        self._warned = False

    def estimate(self, policy: Policy, path: Path) -> tuple[Tensor, Tensor]:
        self._check(path)
        if self.critic:
            return path.mean_costs(), _criticise(policy, path, self.critic)
        if self.phantoms == "coupled":
            linear, phantoms = couple(policy, path, self.branches, self.horizon)
            self.simulated_steps += phantoms.steps
            self._report(phantoms.started, phantoms.unmet)
            return path.mean_costs(), linear
        table = _masked(checked_table(policy, path), path)
        if not (self.memory or isinstance(policy, HoldsTable)):
            warn_of_zeros(table)
        if self.phantoms == "pooled":
            estimate = pool(table, path, self._counts(path, table))
        else:
            estimate = paste(table, path)
        self._report(estimate.started, estimate.unmet)
        return estimate.value, weigh(table, estimate.weights)

    def diagnostics(self) -> dict[str, float]:
        unmet = {"unmet_phantoms": self.unmet / self.started} if self.started else {}
        return unmet | super().diagnostics()

    def pair_costs(self) -> np.ndarray | None:
        """What each pair that it remembers has cost, or NaN if it was never tried."""
        if "visits" not in self.state:
            return None
        means = self.state["costs"][0] / self.state["visits"]
        return means.numpy().reshape(len(self.state["starts"]), -1)

    def _check(self, path: Path) -> None:
        if self.phantoms == "coupled":
            if path.branch is None:
                raise InputError(
                    "coupled phantoms need a simulator that can branch, and this path has none; "
                    "use phantoms='pooled' or 'critic', or ScoreFunction()"
                )
        elif not path.markov:
            raise InputError(
                f"{self.phantoms} phantoms need a Markov state, and these observations are not "
                "one; use ScoreFunction(), coupled phantoms, or a policy on the belief"
            )
        elif path.num_states is None and not self.critic:
            raise InputError(
                f"{self.phantoms} phantoms need finitely many states; use phantoms='coupled' on a "
                "simulator, 'critic' on a live system, or ScoreFunction()"
            )

    def _counts(self, path: Path, table: Tensor) -> Counts:
        counts = Counts.of(path, table.shape[1])
        if self.memory:
            if self.state:
                counts = counts.plus(Counts.from_state(self.state), self.memory)
            self.state = counts.state()
        return counts

    def _report(self, started: int, unmet: int) -> None:
        self.started = started
        self.unmet = unmet
        coupled = self.phantoms == "coupled"
        due = unmet > started / 2 and not self._warned
        # On one path, only the first batch tells: later, a good policy stops trying bad actions.
        self._warned |= due or not coupled
        if due:
            longer = "horizon" if coupled else "path"
            warnings.warn(
                f"{unmet:,} of {started:,} {self.phantoms} phantoms never met the path, so the "
                f"gradient is biased; use a longer {longer}",
                stacklevel=4,
            )


def _masked(table: Tensor, path: Path) -> Tensor:
    """The table, conditioned on the actions that a live system allowed in each state."""
    if path.masks is None:
        return table
    allowed = torch.ones_like(table, dtype=torch.bool, device="cpu")
    allowed[path.observations] = path.masks
    if not torch.equal(allowed[path.observations], path.masks):
        raise InputError("one state has had two action masks; use phantoms='critic'")
    chances = (table + 1e-30) * allowed.to(table.device)
    return chances / chances.sum(1, keepdim=True)


def _criticise(policy: Policy, path: Path, critic: Critic) -> Tensor:
    """The critic's error enters only through a score-function term, which cancels its bias."""
    taken = path.actions.flatten(0, 1)
    distribution = distribution_at(policy, path)
    actions, weights = path.space.phantoms(distribution, taken, new_generator(path.seed))
    taken_features = path.space.features(distribution, taken[:, None])
    critic.prepare(path, taken_features[:, 0])
    returns = critic.returns(path)
    advantages = critic.advantages(path, path.space.features(distribution, actions))
    excess = (returns - critic.values(path.observations, path.ages)).flatten(1)
    error = excess - critic.advantages(path, taken_features)[..., 0]
    critic.learn(path, returns, taken_features[:, 0])
    step_weights = path.weights.flatten()
    correction = weigh(log_probabilities(policy, path), error * step_weights)
    return (weigh(weights, advantages * step_weights[:, None]) + correction) / path.duration
