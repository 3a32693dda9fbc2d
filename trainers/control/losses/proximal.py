"""The losses by which `train` learns on a live environment, and their settings."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_settings
from torchsa.core.errors import InputError
from torchsa.core.modes import eager
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.estimators.base import distribution_at, log_probabilities
from torchsa.estimators.critic import Critic
from torchsa.estimators.vetting import Vetting
from torchsa.io import storage
from torchsa.io.ranks import Ranks
from torchsa.numerics.generators import new_generator
from torchsa.trainers.control.losses.window import Window

_STRAYING = 0.1
"""The weight of a mean that lies so far beyond the bounds that no draw falls inside."""
_LEAST_MINIBATCH = 128
_EVIDENCE_MEMORY = 0.95


@dataclass(frozen=True, kw_only=True)
class ProximalSettings:
    """What can be set in the default learner for live environments."""

    lr: float = 3e-3
    """Adam's first rate."""
    search_steps: float = 10
    """The batches after which that rate has halved. For real actions `train` takes 3, since the
    narrower their spread is, the further one step moves the policy."""
    epochs: int = 8
    """The most passes over one path. A live step may be expensive, so each is used many times."""
    minibatches: int = 8
    """In one pass."""
    clip: float = 0.2
    """How far a probability's ratio may move from 1 before it gets no more credit."""
    divergence: float = 0.04
    """The passes stop once the policy has moved this far, since the path then no longer tells."""
    entropy: float = 0.02
    """The entropy coefficient for discrete actions, in units of the advantages' deviation."""
    fading_steps: float = 150_000
    """After so many steps the divergence has halved, and the entropy coefficient is a quarter."""
    trace: float = 0.93
    """λ of generalised advantage estimation."""
    window: int = 4096
    """The latest steps, from which the critic learns. It would forget all else on a short path."""

    def __post_init__(self) -> None:
        check_settings(self, may_be_zero=("entropy", "trace"))


class ProximalLoss:
    """The clipped surrogate of PPO, on one minibatch after another of a path.

    Each loss is the mean of max(r A, clip(r, 1 - ε, 1 + ε) A), where r = π(u | x) / π_old(u | x).
    At r = 1 its gradient is the score function's. The clip lets one path serve for many steps
    (Schulman, Wolski, Dhariwal, Radford and Klimov, "Proximal Policy Optimization Algorithms",
    2017). The advantages A are by generalised advantage estimation (GAE), less a leave-one-out
    baseline over episodes that share a seed, and standardised.

    While every step has cost the same, advantages are only the critic's errors, and following them
    would narrow the search. So there are no losses then, unless that cost is above 0, when only an
    end can help. A novelty bonus then leads the policy towards unusual observations.

    Args:
        critic: by default a `Critic` that trains itself. A `ModuleCritic` adds its own loss.
        distributed: under torchrun, each rank passes its own path, and they stop their passes
            together. Average the gradients before each step.
    """

    def __init__(
        self,
        settings: ProximalSettings | None = None,
        *,
        critic: Critic | None = None,
        distributed: bool = False,
    ) -> None:
        self.settings = settings = settings or ProximalSettings()
        self._ranks = Ranks(distributed)
        self._window = Window(settings.window, critic or Critic(trace=settings.trace))
        self._vetting = Vetting()
        self._clock: dict[str, Any] = {"steps": 0, "seeking": True}
        self._evidence = {"sum": 0.0, "squares": 0.0, "most": 0.0, "left": 1.0}
        self._parts = {"clock": self._clock, "evidence": self._evidence, **self._window.state}
        self._moved = 0.0

    @eager
    def __call__(self, policy: Policy, path: Path) -> Iterator[Tensor]:
        """Step the optimizer after each loss. The earliest path only trains the critic."""
        if not isinstance(path, Path) or path.constraint_costs is not None:
            raise InputError(
                "ProximalLoss takes a Path from a sampler, of a problem with no limits"
            )
        path = path.on_host()
        check_finite(path.costs, "the path's costs")
        taken = self._clock["steps"]
        self._clock["steps"] += path.costs.numel()
        with torch.no_grad(), self._vetting(policy, path):
            before = log_probabilities(policy, path).cpu()
            law = distribution_at(policy, path)
            drawn = path.space.draw(law, Randomness(new_generator(path.seed, 3)))
            surprise = path.space.log_prob(law, drawn).cpu() - before
        advantages = self._advantages(policy, path, surprise, taken > 0)
        if advantages is None or not taken:
            return iter(())
        fading = 1 / (1 + taken / self.settings.fading_steps)
        if not path.space.continuous:  # the entropy's gradient, as a score function
            advantages = advantages - self.settings.entropy * fading**2 * surprise
        return self._losses(policy, path, before, advantages, self.settings.divergence * fading)

    def _advantages(
        self, policy: Policy, path: Path, surprise: Tensor, counts: bool
    ) -> Tensor | None:
        """Flat and standardised; or None if there is nothing to learn."""
        advantages, self._evidence["left"] = self._window.advantages(policy, path)
        if self._ranks.any(self._window.costs_vary):
            self._clock["seeking"] = False
            advantages = self._standardised(advantages)
            self._add_evidence(advantages * surprise * counts)
            return advantages
        # Numbered states have no distance, so none of them is unusual.
        self._clock["seeking"] &= self._ranks.mean(path.costs.mean()).item() > 0
        if not self._clock["seeking"] or not path.observations.is_floating_point():
            return None
        return -self._standardised(self._window.novelty(path, self.settings.trace))

    def _standardised(self, advantages: Tensor) -> Tensor:
        size = self._ranks.mean(advantages.std(correction=0)).item()
        return (advantages - advantages.mean()).flatten() / (size or 1.0)

    def _losses(
        self, policy: Policy, path: Path, before: Tensor, advantages: Tensor, divergence: float
    ) -> Iterator[Tensor]:
        """`before` holds log π_old of each step."""
        generator = new_generator(path.seed, 2)
        size = max(_LEAST_MINIBATCH, math.ceil(len(before) / self.settings.minibatches))
        clip = self.settings.clip
        for _ in range(self.settings.epochs):
            moves = []
            for rows in torch.randperm(len(before), generator=generator).split(size):
                law = distribution_at(policy, path, rows)
                logs = path.space.log_prob(law, path.actions.flatten(0, 1)[rows])
                log_ratios = (logs - before[rows].to(logs)).clamp(-20, 20)
                ratios = log_ratios.exp()
                moves.append((ratios - 1 - log_ratios).detach().mean().cpu())
                costs = advantages[rows].to(ratios)
                loss = torch.maximum(ratios * costs, ratios.clamp(1 - clip, 1 + clip) * costs)
                penalty = _STRAYING * path.space.straying(law)
                yield loss.mean() + penalty + self._window.critic.own_loss(size)
            self._moved = self._ranks.mean(torch.stack(moves).mean()).item()
            if not math.isfinite(self._moved):
                raise InputError("the policy's gradient holds NaN or infinity; check the network")
            if self._moved > divergence:
                break

    def _add_evidence(self, terms: Tensor) -> None:
        """Where the gradient rises above the noise, actions that the policy shuns do cost more."""
        evidence = self._evidence
        totals = self._ranks.total(torch.stack([terms.sum(), terms.square().sum()])).tolist()
        evidence["sum"] = _EVIDENCE_MEMORY * evidence["sum"] + totals[0]
        evidence["squares"] = _EVIDENCE_MEMORY**2 * evidence["squares"] + totals[1]
        errors = evidence["sum"] / (math.sqrt(evidence["squares"]) or 1.0)
        evidence["most"] = max(evidence["most"], errors)

    def diagnostics(self) -> dict[str, float]:
        """Numbers about the last path, which `train` logs.

        The divergence is an estimate of KL(π_old ‖ π). The evidence is the most standard errors by
        which the policy's preferences have shown in the costs. The variance left is the share that
        episodes with one seed did not have in common.
        """
        return {
            "divergence": self._moved,
            "evidence": self._evidence["most"],
            "variance_left": self._evidence["left"],
            "critic_loss": self._window.critic.loss,
        }

    def state_dict(self) -> dict[str, Any]:
        return storage.state_of(self._parts)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        storage.restore(self._parts, state)
