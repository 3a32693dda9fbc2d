"""Approximate policy iteration on a simulator: look ahead, and step by mirror descent."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.core.memory import LONGEST_SEGMENT, has_memory
from torchsa.models.policies.decisions import DecisionPolicy
from torchsa.optim import KestenLR, SearchThenConvergeLR
from torchsa.trainers.control.descent import GradientLearner, diagnostics_of
from torchsa.trainers.control.learner import Job, mean_costs
from torchsa.trainers.control.losses.lookahead import LookaheadLoss, LookaheadSettings
from torchsa.trainers.control.recipes.convergence import Convergence
from torchsa.trainers.control.starting.preparing import update_statistics
from torchsa.trainers.control.steppers.base import NetworkStepper

_CHECK_EVERY = 16
_LEAST_EFFECT = 0.05
"""The share of the states in which real actions must make some difference."""
_WILD_BATCHES = 48
"""By then the policy no longer lets queues run away, and the horizon has been probed thrice."""


class PolicyIteration(GradientLearner):
    """Sample states, and descend the `LookaheadLoss` there with Adam.

    With a Markov state and no limits, some best policy is deterministic, so the chains and the
    phantoms take greedy actions. Otherwise they draw them.
    """

    open_ended = True

    def __init__(self, job: Job) -> None:
        problem = job.problem
        self.settings = settings = job.settings_or(LookaheadSettings())
        self._greedy = problem.markov and problem.limits is None
        self._chains = min(settings.chains, max(1, (job.batch_steps or 2**62) // 8))
        self._sampler: Any = problem.learners_sampler(
            job.policy,
            job.plain_seed,
            self._chains,
            exploration=settings.exploration if self._greedy else 1.0,
            forgetful=problem.discount is None,
        )
        self._loss = LookaheadLoss(
            settings,
            limits=problem.limits,
            deterministic=job.deterministic,
            distributed=job.ranks.size > 1,
        )
        self.prices = self._loss.prices
        adam = torch.optim.Adam(job.parameters, settings.lr, betas=(0.9, 0.99), fused=True)
        # A user's network may be in any units. The library's own is built for the usual rate.
        schedule = SearchThenConvergeLR if isinstance(job.policy, DecisionPolicy) else KestenLR
        stepper = NetworkStepper(job, adam, schedule(adam, settings.search_steps))
        method = "lookahead, mirror descent" + ", priced limits" * (problem.limits is not None)
        super().__init__(job, stepper, settings.averaging_power, method)
        self.small = problem.is_small(job.policy)
        self.likeliest = True if self._greedy else None
        self.iterations = settings.batches
        self.batch_steps = self._chains * self._path_steps()
        self._convergence = Convergence(job.policy, job.ranks)
        self._clock = {"batches": 0, "steps": job.trial_steps}
        self.state |= {"sampler": self._sampler, "loss": self._loss, "clock": self._clock}
        self.state |= self._convergence.state

    def losses(self) -> Iterator[Tensor]:
        if not self._greedy and self._clock["batches"] >= _WILD_BATCHES:
            self._sampler.forgetful = False  # a random policy needs the true steady state
        self.path = self._sampler.sample(self._path_steps())
        self.batch_steps = self.path.costs.numel()
        self._clock["batches"] += 1
        self._clock["steps"] += self.batch_steps
        update_statistics(self.job, self.path)
        return self._loss(self.job.policy, self.path)

    def _path_steps(self) -> int:
        """A random policy is priced by its path, and under a time limit every period must show."""
        job = self.job
        if job.batch_steps is not None:
            return max(1, job.batch_steps // self._chains)
        periods = min(
            job.problem.time_limit or 0, LONGEST_SEGMENT if has_memory(job.policy) else 64
        )
        return max(self._loss.path_steps, 0 if self._greedy else 32, periods)

    def scalars(self) -> dict[str, float]:
        cost = mean_costs(self.path, self.job.ranks)[0]
        scalars = {"train/cost": cost.item()} if cost.isfinite() else {}
        if self.prices:
            scalars |= self.prices.scalars
        advantages = self._loss.advantages
        if advantages and self._greedy and self._clock["batches"] % _CHECK_EVERY == 0:
            scalars["train/changed"] = self._convergence.check(self.learned(), advantages)
        return scalars | diagnostics_of(self._loss)

    @property
    def converged(self) -> bool:
        return self._convergence.reached and self._clock["batches"] > _WILD_BATCHES

    @property
    def doubt(self) -> str | None:
        advantages = self._loss.advantages
        if advantages is None or not advantages.space.continuous:
            return None
        if advantages.costs.any(2).any(0).double().mean() > _LEAST_EFFECT:
            return None
        return (
            "near the policy's actions, a change has no effect on the cost in nearly every state, "
            "so nothing could be learned there. If step clips the action to a bound that depends "
            "on the state, make the action a share of that bound, with action_bounds=(0, 1)"
        )

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        return self._clock["steps"], self._loss.lookahead.simulated_steps

    def surrogates(self) -> Tensor:
        path = self._sampler.sample(self._path_steps())
        advantages = self._loss.lookahead(self.job.policy, path)
        steps = path.weights.sum() / max(1.0, path.clock.sum().item())
        return steps * advantages.surrogates(self.job.policy)
