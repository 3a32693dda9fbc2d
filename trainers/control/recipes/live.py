"""The recipe for live environments, whose steps may be expensive."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchsa.core.memory import has_memory
from torchsa.estimators.critic import Critic, ModuleCritic
from torchsa.numerics.random import derive_seed
from torchsa.optim import SearchThenConvergeLR
from torchsa.trainers.control.descent import GradientLearner, diagnostics_of
from torchsa.trainers.control.learner import (
    Job,
    Learner,
    mean_costs,
    return_scalars,
    usual_batches,
)
from torchsa.trainers.control.losses.proximal import ProximalLoss, ProximalSettings
from torchsa.trainers.control.recipes import gradient
from torchsa.trainers.control.recipes.episodes import Episodes
from torchsa.trainers.control.starting.preparing import update_statistics
from torchsa.trainers.control.steppers.base import NetworkStepper

_TWINS = 4
"""Episodes in a row that get one seed."""
_FIRST_ROUND = 256
_GROWTH = 32
"""A round has at least this small a share of all the steps so far, until it is a whole batch."""
_FEW_PARAMETERS = 64
_AVERAGING_POWER = 15
_LEAST_EVIDENCE = 3.0
"""Standard errors by which the policy's preferences must have shown in the costs."""
_CANCELLED = 0.01
"""Episodes with one seed that leave this share of the variance have taken the noise away."""
_LEAST_JUDGED = 32_000
"""Steps. A shorter run is expected to be noisy."""


def proximal(job: Job) -> Learner:
    """A few parameters may each have their own unit, which only the Fisher matrix knows."""
    is_asked = any(each is not None for each in (job.optimizer, job.critic, job.settings))
    if (
        is_asked
        or has_memory(job.policy)
        or sum(map(torch.numel, job.parameters)) > _FEW_PARAMETERS
    ):
        return Proximal(job)
    return gradient.actor_critic(job) if job.problem.markov else gradient.score_function(job)


def _usual_settings(job: Job) -> ProximalSettings:
    """Each loss runs a policy with memory along the path again, so that one gets fewer."""
    settings = ProximalSettings()
    if has_memory(job.policy):
        settings = replace(settings, epochs=4, minibatches=4)
    return replace(settings, search_steps=3) if job.problem.action_space.continuous else settings


class Proximal(GradientLearner):
    """Sample paths, and descend the `ProximalLoss` of each with Adam.

    A poor policy's faults show soon, so the first batches are split into short rounds.
    """

    may_collapse = True

    def __init__(self, job: Job) -> None:
        problem = job.problem
        self.settings = settings = job.settings_or(_usual_settings(job))
        self._chains, self._steps, self.iterations = usual_batches(problem, job.batch_steps)
        self.batch_steps = self._chains * self._steps
        self._sampler = problem.learners_sampler(
            job.policy, job.rank_seed, self._chains, twins=_TWINS
        )
        trace = settings.trace if problem.markov or has_memory(job.policy) else 1.0
        critic = Critic(trace=trace, seed=derive_seed(job.rank_seed, 1))
        if job.critic is not None:
            critic = ModuleCritic(job.critic, trace=trace, seed=derive_seed(job.rank_seed, 1))
        self._loss = ProximalLoss(settings, critic=critic, distributed=job.ranks.size > 1)
        adam = torch.optim.Adam(job.learned, settings.lr, eps=1e-6, fused=True)
        stepper = NetworkStepper(job, adam, SearchThenConvergeLR(adam, settings.search_steps))
        super().__init__(job, stepper, _AVERAGING_POWER, "score function with a critic, PPO")
        self.small = problem.is_small(job.policy)
        self._episodes = Episodes(self._chains)
        self._clock = {"steps": 0, "trial_steps": job.trial_steps}
        self.state |= {"sampler": self._sampler, "loss": self._loss, "clock": self._clock}
        self.state["episodes"] = self._episodes.state
        if job.critic is not None:
            self.state["critic"] = job.critic

    def losses(self) -> Iterator[Tensor]:
        job = self.job
        self._episodes.begin_batch()
        self._returns: list[float] = []
        left = self._steps
        while left:
            wanted = max(_FIRST_ROUND, self._clock["steps"] / _GROWTH) / self._chains
            steps = left // max(1, int(left / max(wanted, 1))) if job.problem.live else left
            self.path = path = self._sampler.sample(steps)
            self._clock["steps"] += path.costs.numel()
            self._returns += getattr(self._sampler, "returns", [])
            if path.scenarios is not None:
                self._episodes.add(path)
            yield from self._loss(job.policy, path)
            update_statistics(job, path)
            left -= steps
        self._episodes.end_batch()

    def scalars(self) -> dict[str, float]:
        ranks = self.job.ranks
        if self.path.scenarios is None:
            cost = mean_costs(self.path, ranks)[0]
        else:
            cost = ranks.mean(torch.tensor(self._episodes.cost(), dtype=torch.float64))
        scalars = {"train/cost": cost.item()} if cost.isfinite() else {}
        scalars |= return_scalars(self._returns) | diagnostics_of(self._loss)
        scalars["train/divergence"] = scalars.pop("gradient/divergence")
        return scalars

    @property
    def converged(self) -> bool:
        return self._episodes.all_alike

    @property
    def doubt(self) -> str | None:
        numbers = self._loss.diagnostics()
        heard = numbers["evidence"] >= _LEAST_EVIDENCE or numbers["variance_left"] <= _CANCELLED
        judged = self._clock["steps"] >= _LEAST_JUDGED and self._episodes.varied
        if heard or not judged or self._episodes.improved:
            return None
        return (
            "the gradient was lost in the noise, so the policy may be no better than chance. Let "
            "reset(seed=) fix the environment's randomness, pass branch=True, leave out of the "
            "reward what no action changes, or train for longer"
        )

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        return self._clock["steps"] + self._clock["trial_steps"], 0
