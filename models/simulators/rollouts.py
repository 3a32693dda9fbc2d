"""Following a policy on a batched simulator, and branching phantoms from its steps."""

from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchsa.core.checks import check_finite, check_size, integer
from torchsa.core.errors import InputError
from torchsa.core.path import Path, Phantoms
from torchsa.core.policy import Policy, act, draw_actions
from torchsa.numerics.generators import new_generator, next_seed

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation

_MOST_STEPS = 1_000_000
_HORIZON = 1000
_NEGLIGIBLE = 1e-3
_MET = 1e-6
_CHECK_EVERY = 12


class SimulationSampler:
    """Carries on from batch to batch.

    With a time limit, episodes run up to it and all their steps weigh alike. Otherwise a discount
    restarts each chain at the rate 1 - discount, which gives the exact discounted gradient.
    """

    def __init__(
        self, problem: "Simulation", policy: Policy, seed: int | None, chains: int
    ) -> None:
        self._problem, self._policy, self._generator = problem, policy, new_generator(seed)
        check_size(integer(chains, "chains") * problem.observation_size, "the chains", "Use fewer.")
        self._states = problem.reset(chains, self._generator)
        self._ages = torch.zeros(chains, dtype=torch.int64)
        self._restarts = problem.discount is not None and problem.time_limit is None

    @torch.no_grad()
    def sample(self, steps: int) -> Path:
        problem, generator = self._problem, self._generator
        check_size(
            integer(steps, "steps") * self._states.numel(), "the path", "Use shorter batches."
        )
        check_size(steps, "each chain's path", "Use more chains, or shorter batches.", _MOST_STEPS)
        columns = zip(*(self._step() for _ in range(steps)), strict=True)
        states, actions, costs, reached, ended, cut = (torch.stack(part, 1) for part in columns)
        check_finite(reached, "the simulator's states")
        seen, seen_next = (
            problem.observe(part.flatten(0, 1)).unflatten(0, part.shape[:2]).cpu()
            for part in (states, reached)
        )
        seed, costs = next_seed(generator), costs.cpu()
        return Path(
            seen,
            actions.cpu(),
            costs[..., 0],
            seen_next,
            terminated=ended,
            truncated=cut,
            constraint_costs=None if problem.limits is None else costs[..., 1:],
            discount=problem.discount,
            restarts=self._restarts,
            num_states=problem.num_states if problem.num_actions else None,
            markov=problem.markov,
            branch=partial(self._branch, states.flatten(0, 1), seed),
            seed=seed,
        )

    def _step(self) -> tuple[Tensor, ...]:
        problem, generator, state = self._problem, self._generator, self._states
        action = draw_actions(act(self._policy, problem.observe(state)), problem, generator)
        reached, cost, ended = problem.step(state, action, problem.noise(len(state), generator))
        self._ages += 1
        cut = torch.zeros(len(state), dtype=torch.bool)
        ended = cut if ended is None else ended.cpu()
        if self._restarts:
            cut = torch.rand(len(state), generator=generator) >= (problem.discount or 0)
        elif problem.time_limit:
            cut = self._ages >= problem.time_limit
        self._states = reached
        if count := int((over := ended | cut).sum()):
            self._states = reached.index_put((over,), problem.reset(count, generator))
            self._ages[over] = 0
        return state, action, cost, reached, ended, cut & ~ended

    @torch.inference_mode()
    def _branch(
        self, states: Tensor, seed: int, steps: Tensor, actions: Tensor, horizon: int | None
    ) -> Phantoms:
        """Phantoms leave the batch when their episode ends, and branches when theirs have met."""
        problem = self._problem
        generator = new_generator(seed, 1)
        branches, width = actions.shape[:2]
        check_size(branches * width * states[0].numel(), "the phantoms", "Use fewer branches.")
        enough = problem.steps_until(_NEGLIGIBLE)
        horizon = horizon or int(_HORIZON if enough > 1e6 else enough)
        state, action = states[steps].repeat_interleave(width, 0), actions.flatten(0, 1)
        totals = torch.zeros(branches * width, problem.kinds, dtype=torch.float64)
        alive, running = torch.arange(branches * width), torch.zeros_like(totals)
        groups, count, weight = alive // width, branches, 1.0
        for t in range(horizon):
            if t:
                distribution = act(self._policy, problem.observe(state))
                action = draw_actions(distribution, problem, generator, (groups, count))
            noise = problem.noise(count, generator)
            state, cost, ended = problem.step(
                state, action, noise.index_select(0, groups.to(noise.device))
            )
            running.add_(cost.cpu(), alpha=weight)
            weight *= 1.0 if problem.discount is None else problem.discount
            if t & (t + 1) == 0 or t % _CHECK_EVERY == 0 or t == horizon - 1:
                met = _met(state, ended, groups, count, width)
                ended = met if ended is None else met | ended.cpu()
            if ended is not None and ended.any():
                kept = (~ended).nonzero()[:, 0]
                totals.index_copy_(0, alive, running)
                state, kept = state.index_select(0, kept.to(state.device)), kept.cpu()
                alive, running = alive.index_select(0, kept), running.index_select(0, kept)
                if not len(alive):
                    break
                left, groups = (alive // width).unique_consecutive(return_inverse=True)
                count = len(left)
        check_finite(totals.index_copy_(0, alive, running), "the phantoms' costs")
        unmet = min(len(alive), count * (width - 1)) if horizon < enough else 0
        return Phantoms(totals.T.reshape(-1, branches, width), branches * (width - 1), unmet)

    def state_dict(self) -> dict[str, Any]:
        state = {"states": self._states.clone(), "ages": self._ages.clone()}
        return state | {"generator": self._generator.get_state()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["states"].shape != self._states.shape:
            raise InputError("the saved sampler has other chains or states than this one")
        self._states = state["states"].to(self._states, copy=True)
        self._ages = state["ages"].clone()
        self._generator.set_state(state["generator"])


def _met(state: Tensor, ended: Tensor | None, groups: Tensor, count: int, width: int) -> Tensor:
    """For each phantom: its whole branch is still running, and is in one state up to rounding."""
    rows = state.reshape(len(state), -1).cpu()
    leader = rows[torch.searchsorted(groups, groups)]
    same = (
        (rows - leader).abs() <= _MET * leader.abs() if rows.is_floating_point() else rows == leader
    ).all(1)
    if ended is not None:
        same &= ~ended.cpu()
    return (torch.bincount(groups[same], minlength=count) == width)[groups]
