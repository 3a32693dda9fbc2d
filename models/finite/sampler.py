"""The compiled sampler of a finite model."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import MAX_COUNT, check_indices, check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path, Phantoms
from torchsa.core.policy import HoldsTable, Policy
from torchsa.models.finite.outcomes import Outcomes
from torchsa.models.finite.trajectories import Model, Record, empty_record, walk
from torchsa.numerics.compiling import compiled
from torchsa.numerics.random import alias_table, bits, cumulate, invert, streams, uniform
from torchsa.numerics.threads import small_operations

if TYPE_CHECKING:
    from torchsa.models.finite.mdp import FiniteMDP

_HORIZON = 10_000
"""Phantoms in a periodic chain may never meet, so by default they are cut off here."""
_NEGLIGIBLE = 1e-9
"""Once the discount's weight is below this, further costs are lost in the sampling noise."""
_NO_STATE = -1
"""Of a chain whose first state is still to be drawn, or a phantom whose episode is over."""
_NO_DISCOUNT = -1.0
"""To `walk`, the average cost: compiled code needs a number in place of None."""


class FiniteSampler:
    """Walks one or more independent chains, and carries on from batch to batch.

    Under a discount each step also restarts its chain with probability 1 - discount. The time
    spent in a state is then proportional to its discounted weight.
    """

    def __init__(self, mdp: "FiniteMDP", policy: Policy, seed: int | None, chains: int) -> None:
        self._mdp = mdp
        self._policy = policy
        self._streams = streams(seed, integer(chains, "chains", most=MAX_COUNT))
        self._states = np.full(chains, _NO_STATE)
        self._move_aliases = alias_table(mdp.outcomes.offsets, mdp.outcomes.probability)
        self._start_aliases = alias_table(np.array([0, mdp.num_states]), mdp.initial.numpy())
        self._policy_offsets = np.arange(mdp.num_states + 1) * mdp.num_actions
        self._cumulative_moves: np.ndarray | None = None

    def sample(self, steps: int) -> Path:
        """The next `steps` steps of every chain."""
        mdp = self._mdp
        steps = integer(steps, "steps")
        entries = len(self._states) * steps * len(mdp.all_costs)
        check_size(entries, "the path", "Use shorter batches.")
        with torch.no_grad(), small_operations(isinstance(self._policy, HoldsTable)):
            table = to_numpy(mdp.table(self._policy))
        table = (table / table.sum(1, keepdims=True)).ravel()

        record = empty_record(len(self._states), steps, restarts=mdp.discount is not None)
        policy_aliases = alias_table(self._policy_offsets, table)
        discount = _NO_DISCOUNT if mdp.discount is None else mdp.discount
        aliases = self._move_aliases, self._start_aliases, policy_aliases
        walk(Model(mdp.outcomes, *aliases, discount), record, self._streams, self._states)
        return self._path(record, table)

    def _path(self, record: Record, table: np.ndarray) -> Path:
        mdp = self._mdp
        visited = torch.from_numpy(record.states)
        states = visited[:, :-1]
        actions = torch.from_numpy(record.actions)
        restarts = mdp.discount is not None
        next_states = torch.from_numpy(record.targets) if restarts else visited[:, 1:]
        terminated, truncated = map(torch.from_numpy, record.flags) if restarts else (None, None)
        constraint_costs = mdp.constraint_costs
        if constraint_costs is not None:
            constraint_costs = constraint_costs[:, states, actions].movedim(0, -1)
        seed = self._path_seed()
        return Path(
            states,
            actions,
            torch.from_numpy(record.costs),
            next_states,
            terminated=terminated,
            truncated=truncated,
            constraint_costs=constraint_costs,
            discount=mdp.discount,
            restarts=restarts,
            num_states=mdp.num_states,
            branch=partial(self._branch, states, table, seed),
            seed=seed,
            action_space=mdp.action_space,
        )

    def _path_seed(self) -> int:
        """From the first stream's complement, so as not to repeat the chain's own next draw."""
        _, random_bits = bits(~self._streams[0])
        return int(random_bits) >> 1  # to fit a signed 64-bit integer

    def _branch(
        self,
        states: Tensor,
        table: np.ndarray,
        seed: int,
        steps: Tensor,
        actions: Tensor,
        horizon: int | None,
    ) -> Phantoms:
        mdp = self._mdp
        check_indices(steps, "the steps to branch at", states.numel())
        check_indices(actions, "the phantoms' actions", mdp.num_actions)
        if steps.ndim != 1 or actions.ndim != 2 or len(actions) != len(steps):
            raise InputError("to branch, give steps as [branches] and actions as [branches, tries]")
        origins = states.flatten()[steps]
        check_indices(origins, "the path's states", mdp.num_states)
        if not mdp.mask.all() and not mdp.mask[origins[:, None], actions].all():
            raise InputError(
                "a phantom takes an action that is masked; build the policy with mask=mdp.mask"
            )
        if self._cumulative_moves is None:
            self._cumulative_moves = cumulate(mdp.outcomes.offsets, mdp.outcomes.probability)
        costs, started, unmet = _run_phantoms(
            mdp.outcomes,
            self._cumulative_moves,
            cumulate(self._policy_offsets, table),
            mdp.all_costs,
            1.0 if mdp.discount is None else mdp.discount,
            horizon or _HORIZON,
            np.uint64(seed),
            to_numpy(origins),
            to_numpy(actions.long()),
        )
        return Phantoms(torch.from_numpy(costs), started, unmet)

    def state_dict(self) -> dict[str, Any]:
        return {
            "streams": torch.tensor(self._streams.view(np.int64)),
            "states": torch.tensor(self._states),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        states = to_numpy(state["states"])
        saved_streams = to_numpy(state["streams"])
        if saved_streams.shape != self._states.shape or states.max() >= self._mdp.num_states:
            raise InputError("the saved sampler has other chains or states than this one")
        self._states[:] = states
        self._streams[:] = saved_streams.view(np.uint64)


@compiled
def _run_phantoms(
    outcomes: Outcomes,
    cumulative_moves: np.ndarray,
    cumulative_policy: np.ndarray,
    costs: np.ndarray,
    discount: float,
    horizon: int,
    stream: np.uint64,
    origins: np.ndarray,
    first_actions: np.ndarray,
) -> tuple[np.ndarray, int, int]:
    """Step each branch's phantoms together until they all share a state, or have all ended.

    A phantom starts at its branch's origin with its own first action, then follows the policy, and
    sums Σ_t discount^t c(x_t, u_t). A branch's phantoms use common random numbers, so once they
    meet their later costs are equal, and cancel in the weak derivative.

    Returns:
        The sums ``[kinds, branches, phantoms]``; how many phantoms started besides the first of
        each branch; and how many of those were still apart from that first one at the horizon.
    """
    kinds, _, num_actions = costs.shape
    totals = np.zeros((kinds, *first_actions.shape))
    states = np.empty(first_actions.shape[1], np.int64)
    unmet = 0
    for branch in range(len(origins)):
        states[:] = origins[branch]
        weight = 1.0
        apart = 0
        for t in range(horizon):
            stream, action_uniform = uniform(stream)
            stream, move_uniform = uniform(stream)
            apart = 0
            for phantom, state in enumerate(states):
                if state != _NO_STATE:
                    row = state * num_actions
                    if t == 0:
                        pair = row + first_actions[branch, phantom]
                    else:
                        pair = invert(cumulative_policy, row, row + num_actions, action_uniform)
                    action = pair % num_actions
                    for kind in range(kinds):
                        totals[kind, branch, phantom] += weight * costs[kind, state, action]
                    start = outcomes.offsets[pair]
                    stop = outcomes.offsets[pair + 1]
                    move = invert(cumulative_moves, start, stop, move_uniform)
                    states[phantom] = _NO_STATE if outcomes.stops[move] else outcomes.target[move]
                if states[phantom] != states[0]:
                    apart += 1
            weight *= discount
            if apart == 0 or weight < _NEGLIGIBLE:
                apart = 0
                break
        unmet += apart
    started = first_actions.size - len(origins)
    return totals, started, unmet
