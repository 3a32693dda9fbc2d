"""Following a policy for long enough to see the system in its usual running."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsa.core.path import closed_after
from torchsa.core.policy import Policy
from torchsa.models.problem import Problem, Sampler

_CHAINS = 64
_FIRST_STEPS = 512
_MOST_STEPS = 4096
"""Of each chain. A queue at 90% load takes some thousands to fill."""
_LIVE_CHAINS = 4
_LIVE_STEPS = 1000
"""In all, since an environment may be a real machine."""
MOST_NUMBERS = 4_000_000
"""In any one table behind a picture, which bounds the memory that images take."""
_LEAST_ROWS = 16
_MOST_WORK = 2**20
"""A slow system gets a shorter walk."""
_DRIFT = 0.1
"""An entry has settled once its mean moves by less than this share of its deviation."""


class Walk(NamedTuple):
    """One row for each step of each chain."""

    observations: Tensor
    actions: Tensor
    masks: Tensor | None


def walk(problem: Problem, policy: Policy, seed: int) -> Walk:
    """A simulated system with no episodes is warmed up first, and those steps are left out."""
    chains, most = _size(problem)
    warms_up = problem.can_branch and not problem.episodic
    sampler = problem.unbroken().sampler(policy, seed=seed, chains=chains)
    walker = _Walker(sampler)
    with closed_after(sampler):
        walker.extend(min(most, _first_steps(problem)))
        while warms_up and walker.steps < most and walker.drifts():
            walker.extend(min(most, 2 * walker.steps))
    later = walker.since(walker.steps // 4)
    absorbed = (later.observations == later.observations[0]).all()
    if warms_up and not absorbed:
        return later
    return walker.since(0)


def _size(problem: Problem) -> tuple[int, int]:
    """How many chains, and the most steps of each."""
    width = problem.numbers_observed
    rows = max(_LEAST_ROWS, MOST_NUMBERS // width)
    rows = min(rows, int(_MOST_WORK / problem.step_work))
    chains = _CHAINS
    if not problem.can_branch or problem.copies_itself:
        rows = min(rows, _LIVE_STEPS)
        chains = _LIVE_CHAINS
    chains = problem.fixed_chains or max(1, min(chains, rows // _FIRST_STEPS))
    longest = max(_MOST_STEPS, problem.time_limit or 0)
    return chains, max(1, min(longest, rows // chains))


def _first_steps(problem: Problem) -> int:
    if problem.cheap_steps or not problem.can_branch:
        return _MOST_STEPS
    if problem.time_limit:  # whole episodes, so that every period counts alike
        return problem.time_limit * max(1, _FIRST_STEPS // problem.time_limit)
    return _FIRST_STEPS


class _Walker:
    def __init__(self, sampler: Sampler) -> None:
        self._sampler = sampler
        self._observations: list[Tensor] = []
        self._actions: list[Tensor] = []
        self._masks: list[Tensor | None] = []
        self.steps = 0

    def extend(self, total: int) -> None:
        path = self._sampler.sample(total - self.steps)
        self._observations.append(path.observations)
        self._actions.append(path.actions)
        self._masks.append(path.masks)
        self.steps = total

    def drifts(self) -> bool:
        """Whether the second half of the walk differs from the quarter before it."""
        observations = torch.cat(self._observations, 1)
        earlier = observations[:, self.steps // 4 : self.steps // 2].flatten(0, 1).double()
        later = observations[:, self.steps // 2 :].flatten(0, 1).double()
        shift = (later.mean(0) - earlier.mean(0)).abs()
        return bool((shift > _DRIFT * later.std(0) + 1e-9).any())

    def since(self, step: int) -> Walk:
        def rows(blocks: list[Tensor]) -> Tensor:
            return torch.cat(blocks, 1)[:, step:].flatten(0, 1)

        masks = self._all_masks()
        return Walk(rows(self._observations), rows(self._actions), rows(masks) if masks else None)

    def _all_masks(self) -> list[Tensor]:
        """An environment may give a mask at some steps only. It allows everything at the rest."""
        given = next((masks for masks in self._masks if masks is not None), None)
        if given is None:
            return []
        return [
            given.new_ones(*actions.shape[:2], given.shape[2]) if masks is None else masks
            for masks, actions in zip(self._masks, self._actions, strict=True)
        ]
