"""Rules as policies, and policies as rules."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsa.actions import ActionSpace, Randomness
from torchsa.core.checks import first
from torchsa.core.errors import InputError
from torchsa.core.memory import Recurrence
from torchsa.core.policy import Likeliest, Policy, call_policy
from torchsa.models.problem import Problem
from torchsa.numerics.generators import new_generator


class RulePolicy(nn.Module):
    """A user's rule, where a module is expected. It has nothing to learn."""

    def __init__(self, rule: Policy) -> None:
        super().__init__()
        self.rule = rule

    def forward(self, observations: Tensor) -> Distribution:
        return call_policy(self.rule, observations)


class Controller:
    """What is deployed: from a batch of observations to one allowed action a row.

    Attributes:
        met: ``[2, entries]``: the least and the greatest that training observed, if that is known.
    """

    met: Tensor | None = None

    def __init__(self, problem: Problem, policy: Policy, seed: int | None) -> None:
        self._problem = problem
        self.policy = policy
        draws = not isinstance(policy, Likeliest)
        self._randomness = Randomness(new_generator(seed)) if draws else None

    @torch.no_grad()
    def __call__(self, observations: Any, mask: Any = None, *, memory: Any = None) -> Any:
        """A policy with memory takes its `memory`, and gives the next one after the actions."""
        problem = self._problem
        batch = self._read(observations)
        space: ActionSpace = problem.action_space
        if mask is None:
            masks = problem.masks_for(batch)
        else:
            masks = space.read_masks(mask, "mask", len(batch))
        recurrence = Recurrence(self.policy)
        if recurrence.remembers != (memory is not None):
            raise InputError(
                "a policy with initial_memory, and no other, acts by actions, memory = "
                "act(observations, memory=memory); begin with policy.initial_memory(n)"
            )
        rows = None if memory is None else recurrence.as_rows(memory, len(batch))
        distribution, rows = recurrence(batch, rows)
        actions = space.for_simulator(space.choose(distribution, masks, self._randomness), batch)
        actions = problem.as_actions(actions)
        return actions if rows is None else (actions, recurrence.from_rows(rows))

    def _read(self, observations: Any) -> Tensor:
        problem = self._problem
        batch = problem.as_batch(observations)
        size = problem.numbers_observed
        if batch.ndim == 0 or not len(batch) or batch.shape[1:].numel() != size:
            raise InputError(
                f"act takes a batch, with {size} numbers in each row, but got shape "
                f"{list(batch.shape)}; for one observation, pass [observation]"
            )
        if not batch.isfinite().all():
            raise InputError("the observations hold NaN or infinity; fill in what is missing")
        if problem.num_states is None:
            self._warn_if_far(batch.reshape(len(batch), -1).cpu().double())
            return problem.as_observations(batch)
        states = batch.reshape(-1).long()
        wrong = (states != batch.reshape(-1)) | (states < 0) | (states >= problem.num_states)
        if wrong.any():
            raise InputError(f"an observation must be a state from 0 to {problem.num_states - 1}")
        return states

    def _warn_if_far(self, rows: Tensor) -> None:
        """Once, of an entry that is outside the range by more than half its width."""
        if self.met is None:
            return
        low, high = self.met
        reach = (high - low) / 2 + 1e-6 * high.abs()
        if (far := (rows < low - reach) | (rows > high + reach)).any():
            row, entry = first(far)
            names = self._problem.observation_names
            self.met = None
            warnings.warn(
                f"{names[entry] if names else f'entry {entry}'} is {rows[row, entry]:g}, but "
                f"training met it only from {low[entry]:g} to {high[entry]:g}, so the action there "
                "is a guess. To learn such states, begin some runs in them",
                stacklevel=5,
            )


class RecordedController(Controller):
    """From a list of states, and their recent rows, to a list of actions."""

    def __call__(self, states: Any, rows: Any = None, *, memory: Any = None) -> Any:
        """`rows` has an array ``[states, history + 1]`` for each column, up to the present."""
        problem: Any = self._problem
        return super().__call__(problem.recorded.observations_of(states, rows), memory=memory)
