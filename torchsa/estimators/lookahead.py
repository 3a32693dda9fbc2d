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
from torchsa.core.path import Path, Phantoms, Plan, Restarter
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
"""A policy over many values is expensive, so it gets fewer states and more repeats."""
_MOST_BRANCHES = 2**18
_WATCHED = 4096
"""Branches that train the values, and set the horizon and the control variate's coefficient."""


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
    origin: tuple[Path, Tensor] | None = None
    """For a policy with memory: the path and its steps, along which that is worked out again."""

    def distribution(self, policy: Policy, rows: Tensor | slice = slice(None)) -> Distribution:
        """The policy's, over the allowed actions, at some of the states."""
        if self.origin is not None:
            path, steps = self.origin
            return distribution_at(policy, path, steps[rows])
        distribution = call_policy(policy, self.observations[rows])
        if self.masks is None:
            return distribution
        return self.space.restrict(distribution, self.masks[rows])

    def surrogates(self, policy: Policy) -> Tensor:
        """``[kinds]``: each has about the gradient of one step's mean advantage, Σ π(u) A(u)."""
        logs = self.space.preferences(self.distribution(policy), self.actions).cpu()
        weights = torch.full_like(logs, 1 / logs.shape[1])  # real candidates are draws already
        if not self.space.continuous:
            weights = logs.detach().softmax(1)
        centred = self.costs - (weights * self.costs).sum(2, keepdim=True)
        return (weights * centred * logs).sum(2).mean(1)


class Lookahead:
    """Rollout estimates of the advantages Q(x, u) - Q(x, u*) over the likeliest action u*.

    Each phantom is a rollout that takes its candidate and then follows the policy, on the random
    numbers of its branch, until they coalesce (Tesauro and Galperin, 1996, with the paper's
    coupling). It tries a few actions however many there are. Phantoms that are still apart at the
    horizon are charged learned relative values. `LookaheadLoss` turns the result into losses.

    Args:
        steps: the work of one call, in steps of a small batched simulator. The compiled back end
            takes more steps for that, and a large network or a step in Python fewer.
        horizon: the most steps of one phantom. By default it adapts, from 8 to 256.
        likeliest: after its first action a phantom takes the policy's greedy one, which is quicker
            and less noisy. Use False where the best policy is random: under limits, or with
            hidden state.

    Attributes:
        simulated_steps: how many the phantoms have taken so far.
    """

    def __init__(
        self, steps: int = 200_000, *, horizon: int | None = None, likeliest: bool = True
    ) -> None:
        self.steps = integer(steps, "steps")
        self.likeliest = likeliest
        self.horizon = Horizon(horizon)
        self.simulated_steps = 0
        self._work_a_step = 4.0
        self._values = RelativeValues()
        self._unmet = 0.0
        self._last_steps = 0
        self._vetting = Vetting()

    def __repr__(self) -> str:
        return f"Lookahead({self.steps}, horizon={self.horizon.fixed}, likeliest={self.likeliest})"

    @eager
    @torch.no_grad()
    def __call__(self, policy: Policy, path: Path) -> Advantages:
        if not isinstance(path, Path) or not isinstance(brancher := path.branch, Restarter):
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
        watched = min(repeats, math.ceil(_WATCHED / states))
        plan = Plan(repeats, horizon, pause, watched, self._values.of_cost)
        early, late = brancher.look_ahead(steps, actions, plan, self.likeliest)
        if not self.horizon.probing:
            self._work_a_step = late.work / (states * repeats * horizon)
            self._unmet = late.unmet / max(1, late.started)
        self.simulated_steps += late.steps
        self._last_steps = late.steps
        return Advantages(
            observations=path.observations.flatten(0, 1)[steps],
            masks=None if path.masks is None else path.masks.flatten(0, 1)[steps],
            actions=actions,
            costs=self._costs(path, early, late, states),
            space=path.space,
            seed=path.seed,
            origin=None if path.memories is None else (path, steps),
        )

    @torch.no_grad()
    def criterion(self, path: Path, likeliest: bool) -> Tensor:
        """After a call on this path: the policy's costs, from a quarter as many steps as that took.

        A path alone is too short to show how often a rare event happens.
        """
        assert isinstance(path.branch, Restarter)
        wanted = max(self._last_steps // 4, path.costs.numel())
        costs, steps = path.branch.criterion(wanted, likeliest)
        self.simulated_steps += steps
        return costs

    def _size(self, horizon: int, breadth: int) -> tuple[int, int]:
        """How many states to branch from, and how often from each."""
        branches = min(self.steps / (self._work_a_step * horizon), _MOST_BRANCHES)
        most_states = min(max(_MOST_LOGITS // breadth, 2 * _LEAST_STATES), _MOST_STATES)
        repeats = max(math.ceil(branches / most_states), 2 if self.horizon.probing else 1)
        return max(int(branches / repeats), _LEAST_STATES), repeats

    def _costs(self, path: Path, early: Phantoms, late: Phantoms, states: int) -> Tensor:
        """``[kinds, states, candidates]``. The values and the horizon learn from some branches."""
        assert early.front is not None and late.front is not None
        kinds, count, _ = early.costs.shape
        ahead = self._values.ahead(late.front, kinds)
        watched = late.leading(count)
        guessed = _beyond_first(ahead[:, :count])
        paid = watched.excess(path)
        paid_early = early.excess(path)
        costs = paid + guessed
        after_pause = costs - paid_early
        mean = late.mean(states)
        advantages = mean.excess(path) + _beyond_first(ahead.unflatten(1, (-1, states)).mean(1))
        if watched.controls is not None and early.controls is not None:
            coefficient = _least_squares(costs[0], _beyond_first(watched.controls))
            advantages[0] -= coefficient * _beyond_first(mean.controls)
            costs[0] -= coefficient * _beyond_first(watched.controls)
            after_pause[0] -= coefficient * _beyond_first(watched.controls - early.controls)
        if late.idle is not None:  # it ties with the best action, but to keep to it gains nothing
            advantages[0] += (advantages[0].std().item() or 1.0) * _beyond_first(late.idle.double())
        if self.horizon.probing:
            missed = after_pause - _beyond_first(self._values.ahead(early.front, kinds))
            self.horizon.after_probe(*(part.unflatten(1, (-1, states)) for part in (missed, costs)))
        else:
            self.horizon.after_batch(guessed, paid - paid_early)
        self._values.learn(early.front, after_pause, path.seed)
        return advantages

    def diagnostics(self) -> dict[str, float]:
        """Numbers about the last call, which `train` logs under ``gradient/``."""
        numbers = {"horizon": self.horizon.steps, "unmet_phantoms": self._unmet}
        return numbers | {"critic_loss": self._values.loss}

    def state_dict(self) -> dict[str, Any]:
        return {
            "horizon": dict(self.horizon.state),
            "values": self._values.state_dict(),
            "simulated_steps": self.simulated_steps,
            "work_a_step": self._work_a_step,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.horizon.state.update(state["horizon"])
        self._values.load_state_dict(state["values"])
        self.simulated_steps = state["simulated_steps"]
        self._work_a_step = state.get("work_a_step", self._work_a_step)


def _beyond_first(values: Any) -> Tensor:
    return values - values[..., :1]


def _least_squares(costs: Tensor, controls: Tensor) -> float:
    """The control variate's coefficient, from 0 to 1.

    One that is made from poor values is itself noise. In full it would train them to be poorer.
    """
    return ((costs * controls).sum() / controls.square().sum()).nan_to_num(0).clamp(0, 1).item()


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
