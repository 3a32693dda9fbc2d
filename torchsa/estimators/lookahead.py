"""What a few candidate actions would have cost, from states that a path visited."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.actions import ActionSpace
from torchsa.core.checks import check_finite, integer
from torchsa.core.errors import InputError
from torchsa.core.modes import eager, refuse_transforms
from torchsa.core.path import Path, Phantoms, Plan
from torchsa.core.policy import Policy, call_policy
from torchsa.estimators.base import distribution_at
from torchsa.estimators.phantoms.horizon import Horizon
from torchsa.estimators.phantoms.values import RelativeValues
from torchsa.estimators.vetting import Vetting
from torchsa.numerics.generators import new_generator

_LEAST_WEIGHT = 0.05
"""A policy is used to the end of an episode, however little the discount leaves of its steps."""
_MOST_STATES = 2048
"""More branches repeat these states on new noise, which needs no more calls of the network."""
_LEAST_STATES = 128
_MOST_LOGITS = 2**19
"""A policy over many values is dear, so it gets fewer states and more repeats."""
_MOST_BRANCHES = 2**17
_WATCHED = 4096
"""Branches that teach the values and the horizon."""


@dataclass(frozen=True)
class Advantages:
    """Candidate actions at some states, and their costs beyond the likeliest, which is first."""

    observations: Tensor
    masks: Tensor | None
    actions: Tensor
    """``[states, candidates, ...]``."""
    costs: Tensor
    """``[kinds, states, candidates]``: the cost, then each constraint's."""
    space: ActionSpace
    seed: int

    def distribution(self, policy: Policy, rows: Tensor | slice = slice(None)) -> Distribution:
        """The policy's, over the allowed actions, at some of the states."""
        distribution = call_policy(policy, self.observations[rows])
        if self.masks is None:
            return distribution
        return self.space.restrict(distribution, self.masks[rows])


class Lookahead:
    """Estimates Q(x, u) - Q(x, u*) for the likeliest action u* and a few others, by phantoms.

    Each phantom takes its candidate and then follows the policy, on the random numbers of its
    branch, until it meets another. This is the rollout of Tesauro and Galperin (1996), with the
    paper's coupling. It tries a few actions however many there are. Phantoms that are still apart
    at the horizon are charged learned relative values. `MirrorDescent` learns from the result.

    Args:
        steps: about how many steps the phantoms take in one call, at the shortest horizon. A
            horizon k times as long gets √k times as many, or fewer if little noise is left. Where
            they can run in a compiled loop they take as many more as fit in the same time.
        horizon: the most steps of one phantom. By default it adapts, from 8 to 256.
        likeliest: after its first action a phantom takes the policy's likeliest, which is quicker
            and less noisy. Use False where the best policy is random: under limits, or with
            hidden state.

    Attributes:
        simulated_steps: how many the phantoms have taken so far.
        speedup: how many steps the last call took for the effort of one batched step.
        noise_left: the share of the last call's variance that taking out each step's luck left.
    """

    def __init__(
        self, steps: int = 200_000, *, horizon: int | None = None, likeliest: bool = True
    ) -> None:
        self.steps = integer(steps, "steps")
        self.likeliest = likeliest
        self.horizon = Horizon(horizon)
        self.simulated_steps = 0
        self.speedup = 1.0
        self.noise_left = 1.0
        self._effort_a_branch = 32.0
        self._values = RelativeValues()
        self._unmet = 0.0
        self._vetting = Vetting()

    @eager
    @torch.no_grad()
    def __call__(self, policy: Policy, path: Path) -> Advantages:
        if not isinstance(path, Path) or not hasattr(path.branch, "look_ahead"):
            raise InputError(
                "Lookahead needs a Path from a Simulation's sampler; on a finite model or a live "
                "system use WeakDerivative"
            )
        refuse_transforms("Lookahead")
        path = path.on_host()
        check_finite(path.all_costs, "the path's costs")
        generator = new_generator(path.seed)
        pause, horizon = self.horizon.plan()
        states, repeats = self._size(horizon, path.space.breadth)
        steps = _stratified(_step_weights(path), states, generator)
        with self._vetting(policy, path):
            actions = path.space.candidates(distribution_at(policy, path, steps), generator).cpu()
        brancher: Any = path.branch
        watched = min(repeats, math.ceil(_WATCHED / states))
        plan = Plan(repeats, horizon, pause, watched, self._values.of_cost)
        early, late = brancher.look_ahead(steps, actions, plan, self.likeliest)
        if not self.horizon.probing:
            self._effort_a_branch = (late.effort or late.steps) / (states * repeats)
            self.speedup = max(1.0, late.steps / (late.effort or late.steps))
            self._unmet = late.unmet / max(1, late.started)
        self.simulated_steps += late.steps
        return Advantages(
            observations=path.observations.flatten(0, 1)[steps],
            masks=None if path.masks is None else path.masks.flatten(0, 1)[steps],
            actions=actions,
            costs=self._costs(path, early, late, states).unflatten(1, (repeats, -1)).mean(1),
            space=path.space,
            seed=path.seed,
        )

    def _size(self, horizon: int, breadth: int) -> tuple[int, int]:
        """How many states to branch from, and how often from each."""
        budget = self.steps * max(1, self.noise_left * (horizon / Horizon.SHORTEST) ** 0.5)
        # Many phantoms soon meet, so the steps grow more slowly than the horizon.
        expected = self._effort_a_branch * (horizon / self.horizon.steps) ** 0.7
        branches = min(budget / expected, _MOST_BRANCHES)
        most_states = min(max(_MOST_LOGITS // breadth, 2 * _LEAST_STATES), _MOST_STATES)
        repeats = max(math.ceil(branches / most_states), 2 if self.horizon.probing else 1)
        return max(int(branches / repeats), _LEAST_STATES), repeats

    def _costs(self, path: Path, early: Phantoms, late: Phantoms, states: int) -> Tensor:
        """``[kinds, branches, candidates]``. The values and the horizon learn from some of them."""
        assert early.front is not None and late.front is not None
        kinds, watched, _ = early.costs.shape
        paid = late.excess(path)
        guessed = self._values.ahead(late.front, kinds)
        with_luck = paid + guessed
        trust, noise_left = _trust(with_luck, late, states)
        costs = with_luck - trust * late.excess_luck
        paid_early = early.excess(path)
        after_pause = costs[:, :watched] - (paid_early - trust * early.excess_luck)
        if self.horizon.probing:
            missed = after_pause - self._values.ahead(early.front, kinds)
            self.horizon.after_probe(*(part.unflatten(1, (-1, states)) for part in (missed, costs)))
        else:
            self.noise_left = noise_left
            self.horizon.after_batch(guessed[:, :watched], paid[:, :watched] - paid_early)
        self._values.learn(early.front, after_pause, path.seed)
        return costs

    def diagnostics(self) -> dict[str, float]:
        """Numbers about the last call, which `train` logs under ``gradient/``."""
        return {"horizon": self.horizon.steps, "unmet_phantoms": self._unmet}

    def state_dict(self) -> dict[str, Any]:
        state = {
            "horizon": dict(self.horizon.state),
            "values": self._values.state_dict(),
            "simulated_steps": self.simulated_steps,
            "speedup": self.speedup,
            "effort_a_branch": self._effort_a_branch,
        }
        return state | {"noise_left": self.noise_left} if self.noise_left < 1 else state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.horizon.state.update(state["horizon"])
        self._values.load_state_dict(state["values"])
        self.simulated_steps = state["simulated_steps"]
        self.speedup = state.get("speedup", 1.0)
        self.noise_left = state.get("noise_left", 1.0)
        self._effort_a_branch = state.get("effort_a_branch", self._effort_a_branch)


def _trust(costs: Tensor, phantoms: Phantoms, states: int) -> tuple[float, float]:
    """The share of their luck to take from the costs, by least squares, and the variance it leaves.

    Luck from poor values is itself noise. In full it would teach the values to be poorer still.
    """
    luck = phantoms.excess_luck
    if not isinstance(luck, Tensor) or not luck.any():
        return 0.0, 1.0
    trust = ((costs * luck).sum() / luck.square().sum()).clamp(0, 1)
    before, after = (
        each.unflatten(1, (-1, states)).var(1, correction=0).sum()
        for each in (costs, costs - trust * luck)
    )
    return trust.item(), (after / before).item() if after < before else 1.0


def _step_weights(path: Path) -> Tensor:
    """The weight of each step at which there was a choice."""
    weights = path.weights.flatten().clamp(min=_LEAST_WEIGHT)
    if path.masks is not None:
        decisions = path.actions[0, 0].numel()
        has_choice = path.masks.sum(2).flatten() > decisions
        if has_choice.any():
            weights = weights * has_choice
    return weights


def _stratified(weights: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Indices, drawn in proportion to their weights, and evenly spread."""
    sums = weights.cumsum(0)
    offsets = torch.rand(count, generator=generator, dtype=torch.float64)
    levels = (torch.arange(count) + offsets) * (sums[-1] / count)
    return torch.searchsorted(sums, levels, right=True).clamp(max=len(sums) - 1)
