"""Approximate policy iteration on a simulator: look ahead, and step by mirror descent."""

import copy
import math
import time
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.parameters import assign
from torchsa.core.path import Path
from torchsa.estimators.lookahead import Advantages, Lookahead
from torchsa.estimators.phantoms.horizon import Horizon
from torchsa.models.policies.decisions import DecisionPolicy
from torchsa.numerics.threads import small_operations
from torchsa.trainers.control.learner import Job, Learner, RunningAverage, constraint_scalars
from torchsa.trainers.control.preparing import averaged, update_statistics
from torchsa.trainers.control.recipes.convergence import Convergence
from torchsa.trainers.control.steppers.mirror_descent import MirrorDescent
from torchsa.trainers.control.steppers.prices import Prices

_CHAINS = 256
_EXPLORATION = 0.15
"""The share of the path's steps that are drawn, to reach the states that phantoms will."""
_PHANTOM_STEPS = 200_000
_RAMP = 150
"""The phantoms' steps grow tenfold over so many batches: a poor policy's faults need few."""
_RATE = 3e-3
_SEARCH_STEPS = 30
_AGREEMENT = 0.3
"""The cosine between successive moves that momentum and noise alone give, roughly."""
_GAIN_PACE = 0.5
_MOST_GAIN = 1e4
_FORGETTING = 0.1
_FORGETTING_STEPS = 15
_LEAST_FORGETTING = 0.04
"""So that an action which an early policy rightly shunned gets another hearing."""
_EARLY_FORGETTING = 0.7
"""A choice between basins, such as two lot sizes, stays open until what follows it is learned."""
_BOLDEST = 2.2
_KNEE = 4.0
_FOCUSING = (80, 140, 0.45)
"""Between two batches a noisy search turns from moving its switching curves to holding them.

The knee falls by this power of the slowness, as far as `Luck` has left the noise.
"""
_COMPILED_FOCUSING = (35, 60, 0.8)
"""A compiled loop's run has only about 90 batches."""
_AVERAGING_POWER = 4
_CHECK_EVERY = 16
_WILD_BATCHES = 48
"""By then the policy no longer lets queues run away, and the horizon has been probed thrice."""
_USUAL_EFFORT = 300
"""Batches at the shortest horizon."""
_USUAL_SECONDS = 56.0
_SCORING_HORIZONS = 64
"""Scoring takes about this many times the steps of one phantom, since both follow the mixing."""


class PolicyIteration(Learner):
    """Sample states, compare a few actions in each by `Lookahead`, and take a `MirrorDescent` step.

    With a Markov state and no limits, some best policy is not random, so phantoms take the
    likeliest actions. Otherwise they draw them. No schedule depends on the length of the run, and
    the result is an average of the iterates.
    """

    iterations = None

    def __init__(self, job: Job) -> None:
        problem: Any = job.problem
        self._job = job
        self._small = problem.is_small(job.policy)
        self._greedy = problem.markov and problem.limits is None
        self.likeliest = True if self._greedy else None
        self.method = f"{type(job.policy).__name__}, lookahead, mirror descent"
        self._chains = _CHAINS
        if job.batch_steps is not None:
            self._chains = max(1, min(_CHAINS, job.batch_steps // 8))
        self._sampler = problem.sampler(
            job.policy,
            seed=job.rank_seed,
            chains=self._chains,
            exploration=_EXPLORATION if self._greedy else 1.0,
            forgetful=problem.discount is None,
        )
        self._lookahead = Lookahead(likeliest=self._greedy)
        self._optimizer = torch.optim.Adam(job.parameters, _RATE, betas=(0.9, 0.99), fused=True)
        self._stepper = MirrorDescent(job.policy, self._optimizer, distributed=job.ranks.size > 1)
        self._prices = Prices(torch.zeros(0) if problem.limits is None else problem.limits)
        self._spreads = torch.zeros(problem.kinds - 1, dtype=torch.float64)
        self._average = RunningAverage(self._iterate, _AVERAGING_POWER)
        self._convergence = Convergence(job.policy, job.ranks)
        self._clock: dict[str, Any] = {"batches": 0, "effort": 0.0, "gain": 1.0}
        self._clock["steps"] = job.trial_steps
        self._seconds_a_step = 0.0
        self._last_move = torch.zeros_like(_flat(job.parameters))
        self.state = {
            "policy": job.policy,
            "sampler": self._sampler,
            "estimator": self._lookahead,
            "optimizer": self._optimizer,
            "average": self._average,
            "clock": self._clock,
            "last_move": self._last_move,
            "spreads": self._spreads,
            **self._convergence.state,
            **self._prices.state,
        }
        if problem.limits is not None:
            self.method += ", priced limits"

    def step(self) -> dict[str, float]:
        with small_operations(self._small):
            return self._step()

    def _step(self) -> dict[str, float]:
        job = self._job
        batches = self._clock["batches"]
        slowness = job.ranks.mean(torch.tensor(self._horizon / Horizon.SHORTEST)).item()
        speedup = job.ranks.mean(torch.tensor(self._lookahead.speedup)).item()
        boldness = min(speedup**0.35, _BOLDEST)
        self._schedule(batches, slowness, boldness)
        path = self._sample()
        if not batches:
            update_statistics(job, path)
        advantages = self._lookahead(job.policy, path)
        costs = _mean_costs(job, path)
        scalars = {"train/cost": costs[0].item()} if costs.isfinite().all() else {}
        before = _flat(job.parameters)
        self._stepper.step(advantages, self._price(path, costs, advantages, scalars))
        self._adapt_gain(before)
        update_statistics(job, path)
        self._average.update()
        self._clock["batches"] += 1
        self._clock["steps"] += self.batch_steps
        self._clock["effort"] += max(slowness**0.2, boldness**1.6)
        if self._greedy and (batches + 1) % _CHECK_EVERY == 0:
            scalars["train/changed"] = self._convergence.check(self.learned(), advantages)
        scalars["train/step_size"] = self._optimizer.param_groups[0]["lr"]
        numbers = self._lookahead.diagnostics()
        return scalars | {f"gradient/{name}": value for name, value in numbers.items()}

    @property
    def _horizon(self) -> int:
        return self._lookahead.horizon.steps

    def _schedule(self, batches: int, slowness: float, boldness: float) -> None:
        """`slowness` is the horizon over the shortest. The powers here were found by trial.

        `boldness` is 1 for batched steps. A compiled loop takes many more, which leave less noise
        to average away, so each batch can move further.
        """
        self._lookahead.steps = int(_PHANTOM_STEPS * min(1, 0.1 + boldness**2 * batches / _RAMP))
        # A long horizon is noisy, so more batches must be averaged, and the search lasts longer.
        search_steps = _SEARCH_STEPS * max(1, slowness**0.4 / boldness**1.8)
        rate = boldness * self._clock["gain"] * _RATE / (1 + batches / search_steps)
        self._optimizer.param_groups[0]["lr"] = rate
        forgetting = _FORGETTING / slowness ** (1 / 3) / (1 + batches / _FORGETTING_STEPS)
        if self._greedy and not self._job.problem.action_space.continuous:
            early = _EARLY_FORGETTING / (1 + batches / _SEARCH_STEPS)
            forgetting = max(forgetting, max(early, _LEAST_FORGETTING * boldness**1.6) / slowness)
        self._stepper.forgetting = forgetting
        if self._greedy:  # how the states are weighted does not change the best action in each
            begin, end, power = _COMPILED_FOCUSING if boldness == _BOLDEST else _FOCUSING
            focus = min(max((batches - begin) / (end - begin), 0), 1) * self._lookahead.noise_left
            self._stepper.knee = _KNEE / max(1, slowness / boldness**2) ** (power * focus)
        elif batches >= _WILD_BATCHES:  # a random policy needs the true steady state
            self._sampler.forgetful = False

    def _sample(self) -> Path:
        """A slow system needs longer paths, as it needs longer phantoms."""
        steps = max(8, self._horizon // 4)
        if not self._greedy:
            steps = max(32, steps)
        if self._job.problem.time_limit:
            steps = max(steps, min(self._job.problem.time_limit, 64))
        if self._job.batch_steps is not None:
            steps = max(1, self._job.batch_steps // self._chains)
        began = time.perf_counter()
        path = self._sampler.sample(steps)
        pace = (time.perf_counter() - began) / steps
        self._seconds_a_step += 0.2 * (pace - self._seconds_a_step)
        self.batch_steps = path.costs.numel()
        return path

    def _price(
        self, path: Path, costs: Tensor, advantages: Advantages, scalars: dict[str, float]
    ) -> Tensor | None:
        """Each constraint's price for this step, if there are limits. It adds to the `scalars`."""
        limits = self._job.problem.limits
        if limits is None:
            return None
        if not costs.isfinite().all():
            return self._prices.multipliers
        ranks = self._job.ranks
        steps_an_episode = path.costs.numel() / max(1.0, path.clock.sum().item())
        spreads = path.all_costs[1:].flatten(1).std(1, correction=0) * steps_an_episode
        self._spreads.copy_(ranks.mean(spreads))
        scalars |= constraint_scalars(costs[1:], limits, self._prices.multipliers)
        return self._prices.step(costs[1:], ranks.mean(advantages.costs.abs().mean((1, 2))))

    def _adapt_gain(self, before: Tensor) -> None:
        """A user's network may be in any units, so its steps grow while they keep one direction.

        This is Kesten's rule (1958). The library's own network is built for the usual rate.
        """
        if isinstance(self._job.policy, DecisionPolicy):
            return
        move = _flat(self._job.parameters) - before
        agreement = torch.cosine_similarity(move, self._last_move, 0, eps=1e-30).item()
        self._last_move.copy_(move)
        gain = self._clock["gain"] * math.exp(_GAIN_PACE * (agreement - _AGREEMENT))
        self._clock["gain"] = min(max(gain, 1.0), _MOST_GAIN)

    @property
    def converged(self) -> bool:
        return self._convergence.reached and self._clock["batches"] > _WILD_BATCHES

    @property
    def spent(self) -> bool:
        return self._clock["effort"] >= _USUAL_EFFORT

    @property
    def usual_seconds(self) -> float:
        """A minute in all, so it leaves time for scoring, but never more than half."""
        scoring = self._seconds_a_step * _SCORING_HORIZONS * max(self._horizon, 64)
        scoring /= self._lookahead.speedup**0.4  # a compiled loop serves it too, though less well
        return _USUAL_SECONDS - min(scoring, _USUAL_SECONDS / 2)

    def _iterate(self) -> list[Tensor]:
        return [*averaged(self._job.policy), self._prices.multipliers]

    def learned(self) -> nn.Module:
        policy = copy.deepcopy(self._job.policy)
        assign(averaged(policy), self._average.values[:-1])
        return policy

    def steps_taken(self, iterations: int) -> tuple[int, int]:
        return self._clock["steps"], self._lookahead.simulated_steps

    @property
    def multipliers(self) -> list[float]:
        return self._average.values[-1].tolist()

    @property
    def constraint_scales(self) -> list[float]:
        return self._spreads.tolist()


def _mean_costs(job: Job, path: Path) -> Tensor:
    """Over all the ranks. They are not finite if no episode of a total cost has ended."""
    totals = torch.cat([path.weighted_costs.sum((1, 2)), path.clock.sum()[None]])
    totals = job.ranks.total(totals)
    return totals[:-1] / totals[-1]


def _flat(parameters: list[nn.Parameter]) -> Tensor:
    return torch.cat([param.detach().flatten() for param in parameters])
