"""Running phantoms from the steps of an environment's path, on deep copies."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite
from torchsa.core.memory import Recurrence
from torchsa.core.path import Path, Phantoms
from torchsa.core.policy import Policy
from torchsa.models.gym.acting import act
from torchsa.models.gym.copying import Clone, clone, realign
from torchsa.models.gym.live import LiveSampler
from torchsa.models.gym.repeatable import not_repeated
from torchsa.models.gym.stepping import Copies
from torchsa.numerics.generators import new_generator, next_seed

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment

_HORIZON = 1000
"""For phantoms that no discount stops."""
_AT_ONCE = 256
"""Phantoms share each call of the policy, but each is a whole environment in memory."""


class BranchingSampler(LiveSampler):
    """A `LiveSampler` whose paths can branch. It copies each chain once, as a batch begins."""

    _stepper: Copies

    def sample(self, steps: int) -> Path:
        start = self._stepper.fork()
        path = super().sample(steps)
        return replace(path, branch=CopyBrancher(self._problem, self._policy, start, path))


class CopyBrancher:
    """Replays a `path` from its `start`, and copies the environment at the steps asked for.

    Equal observations do not show that two environments are in one state, so phantoms never
    count as having met. Each runs until its episode ends, or to the horizon.
    """

    def __init__(self, problem: "Environment", policy: Policy, start: Copies, path: Path) -> None:
        self._problem = problem
        self._policy = policy
        self._start = start
        self._path = path

    @torch.no_grad()
    def __call__(self, steps: Tensor, actions: Tensor, horizon: int | None) -> Phantoms:
        problem = self._problem
        branches, width = actions.shape[:2]
        enough = problem.objective.effective_horizon
        horizon = horizon or (_HORIZON if enough > 1e6 else int(enough))
        generator = new_generator(self._path.seed, 1)
        totals = np.zeros((branches, width, problem.kinds + 1))
        unmet = 0
        taken = 0
        for group in self._groups(steps, actions):
            group.run(self._policy, horizon, generator)
            for branch, rows in group.rows.items():
                totals[branch] = group.totals[rows]
                unmet += int(np.isin(rows, group.running).sum())
            taken += group.steps
        columns = torch.from_numpy(totals).movedim(2, 0)
        check_finite(columns, "the phantoms' costs")
        unmet = unmet if horizon < enough else 0
        return Phantoms(columns[:-1], branches * width, unmet, taken, clock=columns[-1])

    def _groups(self, steps: Tensor, actions: Tensor) -> Iterator["_Group"]:
        group = _Group(self._problem)
        for branch, env in self._replay(steps):
            group.add(branch, env, actions[branch])
            if len(group.running) >= _AT_ONCE:
                yield group
                group = _Group(self._problem)
        yield group

    def _replay(self, steps: Tensor) -> Iterator[tuple[int, Any]]:
        """Each branch in the path's order, and the environment as it stood before that step."""
        problem = self._problem
        path = self._path
        chains, length = path.costs.shape
        actions = problem.actions.split(problem.actions(path.actions.flatten(0, 1)))
        costs = path.all_costs.flatten(1).T.tolist()
        observations = path.observations.flatten(0, 1).numpy()
        replay = self._start.fork()
        reached = [chain * length for chain in range(chains)]
        for branch in steps.argsort(stable=True).tolist():
            target = int(steps[branch])
            chain = target // length
            env = replay.envs[chain]
            for step in range(reached[chain], target):
                if replay.step_chain(chain, actions[step]).costs != costs[step]:
                    raise not_repeated(env)
            if not np.array_equal(replay.observations[chain], observations[target]):
                raise not_repeated(env)
            reached[chain] = target
            yield branch, env


class _Group:
    """The phantoms of some branches, which run side by side. Each has a row.

    Attributes:
        rows: for each branch, the row of each phantom. Those with the same action share one.
        running: the rows whose episodes have not ended.
        totals: ``[rows, kinds + 1]``: the discounted costs, and then the objective's clock.
    """

    def __init__(self, problem: "Environment") -> None:
        self._problem = problem
        self._clones: list[Clone] = []
        self._first_actions: list[Any] = []
        self._families: list[int] = []
        self.rows: dict[int, np.ndarray] = {}
        self.running: list[int] = []
        self.steps = 0

    def add(self, branch: int, env: Any, actions: Tensor) -> None:
        """A branch with only one action has nothing to compare, and is left out."""
        distinct, rows = np.unique(self._problem.actions(actions), axis=0, return_inverse=True)
        if len(distinct) == 1:
            return
        self.rows[branch] = len(self._clones) + rows.flatten()
        for action in self._problem.actions.split(distinct):
            self.running.append(len(self._clones))
            self._clones.append(clone(env))
            self._first_actions.append(action)
            self._families.append(len(self.rows) - 1)

    def run(self, policy: Policy, horizon: int, generator: torch.Generator) -> None:
        problem = self._problem
        copies = Copies([each.env for each in self._clones], problem)
        seeds = np.random.default_rng(next_seed(generator))
        self.totals = np.zeros((len(self._clones), problem.kinds + 1))
        recurrence = Recurrence(policy)
        actions = self._first_actions
        for elapsed in range(horizon):
            if not self.running:
                break
            if elapsed:
                self._realign(seeds)
                actions = self._act(recurrence, copies, generator)
            self._step(copies, actions, problem.objective.survival**elapsed)

    def _realign(self, seeds: np.random.Generator) -> None:
        families: dict[int, list[Clone]] = {}
        for row in self.running:
            families.setdefault(self._families[row], []).append(self._clones[row])
        for family in families.values():
            if len(family) > 1:
                realign(family, seeds)

    def _act(self, recurrence: Recurrence, copies: Copies, generator: torch.Generator) -> list[Any]:
        problem = self._problem
        observations = [copies.observations[row] for row in self.running]
        masks = [copies.masks[row] for row in self.running]
        families = torch.tensor([self._families[row] for row in self.running])
        randomness = Randomness(generator, families, len(self.rows))
        chosen, _ = act(problem, recurrence, None, observations, masks, randomness)
        return problem.actions.split(problem.actions(chosen))

    def _step(self, copies: Copies, actions: list[Any], weight: float) -> None:
        rows = self.running
        steps = [copies.advance(row, action) for row, action in zip(rows, actions, strict=True)]
        clock = self._problem.objective.clock(torch.tensor([step.ended for step in steps]))
        self.totals[rows, :-1] += weight * np.array([step.costs for step in steps])
        self.totals[rows, -1] += weight * clock.numpy()
        self.steps += len(rows)
        self.running = [row for row, step in zip(rows, steps, strict=True) if not step.ended]
