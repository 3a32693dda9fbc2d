"""Markov decision processes with finitely many states and actions."""

import zlib
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchsa.core import checks
from torchsa.core.checks import to_numpy
from torchsa.core.errors import InputError
from torchsa.core.policy import Policy, policy_table
from torchsa.core.surrogate import surrogate
from torchsa.estimators.base import weigh
from torchsa.models.finite import evaluation, planning
from torchsa.models.finite.costs import read_costs
from torchsa.models.finite.outcomes import (
    Entries,
    PerEntry,
    build_outcomes,
    check_pairs,
    read_entries,
)
from torchsa.models.finite.sampler import FiniteSampler
from torchsa.models.problem import Problem, Score

_SOLVABLE_PAIRS = 20_000
"""Up to this size an exact solution takes a small share of the time to train."""


class FiniteMDP(Problem):
    """A finite model: it samples paths, and gives exact answers to check them against.

    Args:
        transitions: ``[action, state, next state]``, dense or sparse, or one matrix an action.
        costs: ``[state]``, ``[state, action]``, or laid out as the transitions, dense or sparse.
            They are minimised. An infinite cost masks its action.
        rewards: in place of `costs`. They are negated, and results are reported in their sign.
        discount: None for the long-run average cost, or 0.99 if there is a `terminal`. A discount
            of 1 asks for an episode's total cost.
        initial: the distribution of the first state; uniform if absent.
        terminal: True for each state that ends the episode when it is entered, or for each
            transition that does, as ``[action, state, next state]``.
        mask: ``[state, action]``, False where an action is not allowed.
        constraint_costs: ``[limit, state, action]``, judged by the same criterion as the cost.
        limits: the most that each constraint's cost may be.

    >>> mdp = FiniteMDP([[[1.0]]], [[1.0]], discount=0.99)
    >>> round(mdp.solve().value, 9)
    100.0
    """

    num_states: int
    num_actions: int
    mask: Tensor
    can_branch = True
    cheap_steps = True
    exact = True

    def __init__(
        self,
        transitions: Any,
        costs: Any = None,
        *,
        rewards: Any = None,
        discount: float | None = None,
        initial: Any = None,
        terminal: Any = None,
        mask: Any = None,
        constraint_costs: Any = None,
        limits: Any = None,
    ) -> None:
        if (costs is None) == (rewards is None):
            raise InputError("give either costs or rewards: one of them, not both")
        entries = read_entries(transitions)
        self.num_actions, self.num_states = entries.shape[:2]
        self.observation_size = self.num_states
        check_pairs(self.num_states, self.num_actions)
        stops, final = self._read_terminal(terminal, entries)
        self.mask = checks.action_mask(mask, self.num_states, self.num_actions, final).cpu()
        idle = ~self.mask.any(1)
        self.initial = self._read_initial(initial, idle)
        episodic = bool(stops.any())
        super().__init__(discount, episodic, maximize=rewards is not None, limits=limits)
        given, name = (rewards, "rewards") if self.maximize else (costs, "costs")
        cost, allowed = read_costs(given, name, entries, self.mask.numpy())
        self.outcomes = build_outcomes(entries, cost, stops, allowed)
        self.mask = torch.from_numpy(allowed)
        expected = self.outcomes.expected(self.outcomes.cost)
        self.costs = torch.from_numpy(expected).view(self.mask.shape)
        self.constraint_costs = self._read_constraints(constraint_costs)
        self.mask[idle, 0] = True  # their outcome is to stop, at no cost

    def sampler(self, policy: Policy, *, seed: int | None = None, chains: int = 1) -> FiniteSampler:
        """A simulator whose ``sample(steps)`` follows the policy as it is at each call."""
        return FiniteSampler(self, policy, seed, chains)

    def cost(self, policy: Any) -> Tensor:
        """The exact cost of a policy, or of a table of probabilities, with its exact gradient.

        With constraints it is a vector, as an estimator's is: the cost, then each constraint.
        """
        table = self.table(policy)
        exact = evaluation.evaluate(self, to_numpy(table))
        value = torch.from_numpy(exact.value)
        derivative = torch.from_numpy(exact.derivative)
        costs = surrogate(value, weigh(table, derivative))
        if self.constraint_costs is None:
            return costs[0]
        return costs

    @torch.no_grad()
    def evaluate(self, policy: Any, *, seed: int | None = 0, runs: int | None = None) -> Score:
        return self.score(self.cost(policy).double().view(1, -1))

    def as_policy(self, given: Any) -> Any:
        """A table of probabilities will do too."""
        if isinstance(given, Tensor | np.ndarray | list):
            table = self.table(given)
            return lambda states: torch.distributions.Categorical(table[states])
        return super().as_policy(given)

    def stationary_distribution(self, policy: Any) -> Tensor:
        """The long-run share of time in each state. An episode that ends starts again."""
        table = self.table(policy)
        return torch.from_numpy(evaluation.stationary(self, to_numpy(table))).to(table)

    def solve(self, method: str | None = None) -> planning.Solution:
        """The optimum, by ``"dp"`` (policy iteration) or ``"lp"``, the default with limits."""
        return planning.solve(self, method)

    def optimum(self) -> float | None:
        if self.pairs > _SOLVABLE_PAIRS:
            return None
        return self.solve().value

    def table(self, policy: Any) -> Tensor:
        """A policy's probabilities as ``[states, actions]``, checked against this problem."""
        if callable(policy):
            table = policy_table(policy, self.num_states, self.num_actions)
        else:
            table = checks.as_distributions(policy, "policy")
        checks.check_shape(table, "the policy", states=self.num_states, actions=self.num_actions)
        forbidden = (table.detach().cpu() > 0) & ~self.mask
        if forbidden.any():
            state, action = checks.first(forbidden)
            raise InputError(
                f"the policy takes action {action} in state {state}, where it is masked; "
                "build the policy with mask=mdp.mask"
            )
        return table

    def __repr__(self) -> str:
        sizes = f"{self.num_states:,} states, {self.num_actions} actions"
        return f"FiniteMDP({sizes}, {self.criterion})"

    def fingerprint(self) -> str:
        checksum = 0
        for array in (*self.outcomes, self.all_costs, self.initial.numpy()):
            checksum = zlib.crc32(np.ascontiguousarray(array).data, checksum)
        return f"{self!r}, checksum {checksum:08x}"

    @cached_property
    def moves(self) -> sp.csr_array:
        """``[pairs, states]``: the transitions that do not end an episode."""
        outcomes = self.outcomes
        continuing = np.where(outcomes.stops, 0.0, outcomes.probability)
        shape = (self.pairs, self.num_states)
        return sp.csr_array((continuing, outcomes.target, outcomes.offsets), shape=shape, copy=True)

    @cached_property
    def stops(self) -> np.ndarray:
        """``[states, actions]``: the chance that the episode ends."""
        return self.outcomes.expected(self.outcomes.stops).reshape(self.mask.shape)

    @cached_property
    def all_costs(self) -> np.ndarray:
        """``[kinds, states, actions]``: the expected cost, then each constraint's."""
        kinds = [self.costs[None]]
        if self.constraint_costs is not None:
            kinds.append(self.constraint_costs)
        return torch.cat(kinds).numpy()

    def _read_initial(self, initial: Any, idle: Tensor) -> Tensor:
        if initial is None:
            return (~idle).double() / (~idle).sum()
        start = checks.as_doubles(initial, "initial")
        checks.check_shape(start, "initial", states=self.num_states)
        return checks.as_distributions(start, "initial")

    def _read_terminal(self, terminal: Any, entries: Entries) -> tuple[np.ndarray, Tensor | None]:
        """For each of `entries`, whether it ends the episode; and any flags of terminal states."""
        if terminal is None:
            return np.zeros(len(entries.target), bool), None
        if isinstance(terminal, PerEntry):
            return terminal.values, None
        flags = checks.as_mask(terminal, "terminal")
        if flags.shape == entries.shape:
            return to_numpy(flags)[entries.action, entries.state, entries.target], None
        checks.check_shape(flags, "terminal", states=self.num_states)
        return to_numpy(flags)[entries.target], flags

    def _read_constraints(self, given: Any) -> Tensor | None:
        if (given is None) != (self.limits is None):
            raise InputError("constraint_costs and limits go together; give both or neither")
        if self.limits is None:
            return None
        values = checks.as_doubles(given, "constraint_costs")
        sizes = {"limits": len(self.limits), "states": self.num_states, "actions": self.num_actions}
        checks.check_shape(values, "constraint_costs", **sizes)
        values = values.where(self.mask, 0)
        checks.check_finite(values, "constraint_costs")
        return values
