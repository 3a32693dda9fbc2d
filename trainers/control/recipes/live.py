"""The recipe for live environments, whose steps may be dear."""

import copy
import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite
from torchsa.core.parameters import assign
from torchsa.core.path import Path
from torchsa.estimators.base import distribution_at, log_probabilities
from torchsa.estimators.critic import Critic
from torchsa.estimators.returns import sums_ahead
from torchsa.estimators.twins import cancel_luck
from torchsa.numerics.generators import new_generator
from torchsa.numerics.random import derive_seed
from torchsa.numerics.threads import small_operations
from torchsa.trainers.control.learner import (
    Job,
    Learner,
    RunningAverage,
    return_scalars,
    usual_batches,
)
from torchsa.trainers.control.preparing import averaged, update_statistics
from torchsa.trainers.control.recipes import gradient
from torchsa.trainers.control.recipes.episodes import Episodes
from torchsa.trainers.control.recipes.window import Window
from torchsa.trainers.control.steppers.proximal import ProximalSteps

_TWINS = 4
_FIRST_ROUND = 256
_GROWTH = 32
"""A round has at least this small a share of all the steps so far, until it is a whole batch."""
_TRACE = 0.93
_CRITIC_ROWS = (4096, 8)
"""The critic's lesson has so many rows, or so many for each new step."""
_DIVERGENCE = 0.02
_SEARCH_STEPS = 150_000
"""After so many, a round moves the policy half as far as at first."""
_ENTROPY = 0.02
_FEW_PARAMETERS = 64
_TAUGHT = 100.0
"""The critic learns all that twins share, unless it is over so many times the rest."""
_AVERAGING_POWER = 15
_SMALL_POLICY = 50_000
_LEAST_EVIDENCE = 3.0
"""Standard errors by which the policy's preferences must have shown in the costs."""
_EVIDENCE_MEMORY = 0.95
_CANCELLED = 0.01
"""Twins that leave this share of the variance have taken the noise away."""
_LEAST_JUDGED = 32_000
"""Steps. A shorter run is expected to be noisy."""


def proximal(job: Job) -> Learner:
    """A few parameters may each have their own unit, which only the Fisher matrix knows."""
    if sum(map(torch.numel, job.parameters)) > _FEW_PARAMETERS:
        return Proximal(job)
    return gradient.actor_critic(job) if job.problem.markov else gradient.score_function(job)


class Proximal(Learner):
    """A score function with a critic, which takes several `ProximalSteps` on each round of steps.

    A poor policy's faults show soon, so the first batches are split into short rounds. Episodes
    come in twins with one seed, whose shared luck is cancelled. The result is an average of the
    iterates.
    """

    may_collapse = True

    def __init__(self, job: Job) -> None:
        problem: Any = job.problem
        self._job = job
        self._chains, self._steps, self.iterations = usual_batches(problem, job.batch_steps)
        self.batch_steps = self._chains * self._steps
        self.method = f"{type(job.policy).__name__}, score function with a critic, proximal steps"
        seed = job.rank_seed
        self._sampler = problem.sampler(job.policy, seed=seed, chains=self._chains, twins=_TWINS)
        self._critic = Critic(trace=_TRACE if problem.markov else 1.0, seed=derive_seed(seed, 1))
        self._stepper = ProximalSteps(job)
        self._window = Window(self._steps)
        self._episodes = Episodes(self._chains)
        self._average = RunningAverage(partial(averaged, job.policy), _AVERAGING_POWER)
        self._small = sum(map(torch.numel, job.parameters)) <= _SMALL_POLICY
        self._clock: dict[str, Any] = {"steps": 0, "trial_steps": job.trial_steps, "seeking": True}
        self._evidence = {"sum": 0.0, "squares": 0.0, "most": 0.0, "left": 1.0}
        self.state = {
            "policy": job.policy,
            "sampler": self._sampler,
            "critic": self._critic,
            "optimizer": self._stepper.optimizer,
            "average": self._average,
            "episodes": self._episodes.state,
            "window": self._window.state,
            "clock": self._clock,
            "evidence": self._evidence,
        }

    def step(self) -> dict[str, float]:
        self._episodes.begin_batch()
        returns: list[float] = []
        left = self._steps
        with small_operations(self._small):
            while left:
                wanted = max(_FIRST_ROUND, self._clock["steps"] / _GROWTH) / self._chains
                steps = left // max(1, int(left / max(wanted, 1)))
                path = self._sampler.sample(steps)
                check_finite(path.costs, "the environment's rewards")
                returns += self._sampler.returns
                self._episodes.add(path)
                moved = self._learn(path)
                left -= steps
        self._episodes.end_batch()
        cost = self._job.ranks.mean(torch.tensor(self._episodes.cost(), dtype=torch.float64))
        scalars = {"train/cost": cost.item(), "train/divergence": moved, **return_scalars(returns)}
        scalars["gradient/evidence"] = self._evidence["most"]
        return scalars | {"train/step_size": self._stepper.optimizer.param_groups[0]["lr"]}

    def _learn(self, path: Path) -> float:
        """From one round. Returns how far the policy has moved.

        The earliest round only shows the policy what its inputs are like. While nothing happens, as
        before a rare reward is found, advantages are only the critic's errors. Following them would
        narrow the search, so the policy waits, unless it seeks an end in unusual states.
        """
        job = self._job
        taken = self._clock["steps"]
        self._clock["steps"] += path.costs.numel()
        advantages = self._advantages(path)
        eventful = job.ranks.any(self._window.eventful)
        self._clock["seeking"] = not eventful and self._still_seeks(path)
        moved = 0.0
        if taken and eventful:
            before, surprise = self._surprise(path)
            self._add_evidence(advantages * surprise)
            moved = self._move(path, before, advantages, surprise, taken)
        elif taken and self._clock["seeking"]:
            before, surprise = self._surprise(path)
            novelty = self._standardised(self._window.novelty(path, _TRACE))
            moved = self._move(path, before, -novelty, surprise, taken)
        update_statistics(job, path)
        self._average.update()
        return moved

    def _still_seeks(self, path: Path) -> bool:
        """If every step so far has had one cost above 0, only an end can help.

        Numbered states have no distance, so none of them is unusual.
        """
        if not self._clock["seeking"] or path.num_states is not None:
            return False
        return self._job.ranks.mean(path.costs.mean()).item() > 0

    def _move(
        self, path: Path, before: Tensor, advantages: Tensor, surprise: Tensor, taken: int
    ) -> float:
        """The more steps have been `taken`, the less the policy moves and explores."""
        fading = 1 / (1 + taken / _SEARCH_STEPS)
        if not path.space.continuous:  # a surprising action earns a bonus, to keep exploring
            advantages = advantages - _ENTROPY * fading**2 * surprise
        return self._stepper.step(path, before, advantages, _DIVERGENCE * fading)

    def _advantages(self, path: Path) -> Tensor:
        """Flat and standardised. A critic that fitted a vast shared cost would blur the rest."""
        critic = self._critic
        window = self._window.add(path, scenarios=self._sampler.scenarios)
        cancel = partial(
            cancel_luck,
            path=window,
            scenarios=self._window.state["scenarios"],
            longest=self._episodes.longest,
        )
        sums = sums_ahead(window.all_costs, window.ends, _TRACE)[0]
        share = cancel(sums).square().sum().item() / (sums.square().sum().item() or 1.0)
        taught = min(1.0, _TAUGHT * share) if share else 1.0
        rows = max(_CRITIC_ROWS[0], _CRITIC_ROWS[1] * path.costs.numel())
        critic.epochs = math.ceil(rows / window.costs.numel())
        critic.prepare(replace(window, costs=cancel(window.costs).lerp(window.costs, taught)))
        values = critic.values(window.observations, window.ages)
        raw = (critic.returns(window) - values)[0]
        left = cancel(raw)
        self._evidence["left"] = _variance(left) / (_variance(raw) or 1.0)
        critic.learn(window, values + left.lerp(raw, taught))
        return self._standardised(left[:, -path.costs.shape[1] :])

    def _standardised(self, advantages: Tensor) -> Tensor:
        size = self._job.ranks.mean(advantages.std(correction=0)).item()
        return (advantages - advantages.mean()).flatten() / (size or 1.0)

    @torch.no_grad()
    def _surprise(self, path: Path) -> tuple[Tensor, Tensor]:
        """Each action's log-probability, and by how much a new draw in its state is likelier."""
        logs = log_probabilities(self._job.policy, path).cpu()
        distribution = distribution_at(self._job.policy, path)
        drawn = path.space.draw(distribution, Randomness(new_generator(path.seed, 3)))
        return logs, path.space.log_prob(distribution, drawn).cpu() - logs

    def _add_evidence(self, terms: Tensor) -> None:
        """Where the gradient is heard, the actions that the policy shuns do cost more."""
        evidence = self._evidence
        totals = self._job.ranks.total(torch.stack([terms.sum(), terms.square().sum()])).tolist()
        evidence["sum"] = _EVIDENCE_MEMORY * evidence["sum"] + totals[0]
        evidence["squares"] = _EVIDENCE_MEMORY**2 * evidence["squares"] + totals[1]
        errors = evidence["sum"] / (math.sqrt(evidence["squares"]) or 1.0)
        evidence["most"] = max(evidence["most"], errors)

    @property
    def converged(self) -> bool:
        return self._episodes.all_alike

    @property
    def doubt(self) -> str | None:
        evidence = self._evidence
        heard = evidence["most"] >= _LEAST_EVIDENCE or evidence["left"] <= _CANCELLED
        judged = self._clock["steps"] >= _LEAST_JUDGED and evidence["squares"] > 0
        if heard or not judged or self._episodes.improved or not self._episodes.varied:
            return None
        return (
            "the gradient was lost in the noise, so the policy may be no better than chance. Let "
            "reset(seed=) fix the environment's luck, pass branch=True, leave out of the reward "
            "what no action changes, or train for longer"
        )

    def learned(self) -> nn.Module:
        policy = copy.deepcopy(self._job.policy)
        assign(averaged(policy), self._average.values)
        return policy

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        return self._clock["steps"] + self._clock["trial_steps"], 0


def _variance(values: Tensor) -> float:
    return values.var(correction=0).item()
