"""Scoring a policy on one split of recorded data, with an error that counts them as a sample."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import MAX_COUNT, check_size
from torchsa.core.policy import Policy
from torchsa.models.recorded.data import SPLITS
from torchsa.models.recorded.system import RecordedSystem
from torchsa.models.scores.runs import Runs, StepSample, ratio_terms
from torchsa.models.simulators.replications import Replications
from torchsa.numerics.generators import new_generator, next_seed

_WARM_UP = 32
"""Periods before a split through which a run goes first, if its series has them."""
_MOST_BLOCKS = 16


class Backtest:
    """A policy's run through one split of each track, with its costs summed in blocks of time.

    Attributes:
        tracks: those that have such periods.
    """

    def __init__(self, dynamics: Any, system: RecordedSystem, split: str) -> None:
        self._dynamics = dynamics
        self._system = system
        feed = system.feed
        begins, ends = feed.spans(split)
        self.tracks = np.flatnonzero(ends > begins)
        self._begins, self._ends = begins[self.tracks], ends[self.tracks]
        firsts = feed.firsts[self.tracks]
        self._warm_ups = (self._begins - firsts - feed.data.history).clip(max=_WARM_UP)
        periods = feed.first_periods[self.tracks] + self._begins - firsts
        length = feed.data.cuts[SPLITS.index(split) + 1] - periods.min()
        self._block = math.ceil(length / min(max(2, math.isqrt(length)), _MOST_BLOCKS))
        self._blocks = math.ceil(length / self._block)
        self._first_blocks = torch.from_numpy((periods - periods.min()) // self._block)

    def totals(self, policy: Policy, seed: int, runs: int | None = None) -> Tensor:
        """``[tracks, blocks, kinds + 1]``: the costs, and then the periods.

        The `runs` are shared among the tracks, and average out the step's own random numbers.
        """
        repeats = max(1, (runs or 1) // len(self.tracks))
        replications = self._replications(policy, seed, repeats)
        shape = len(self.tracks), self._blocks, self._dynamics.kinds + 1
        totals = torch.zeros(shape, dtype=torch.float64)
        for block in range(self._blocks):
            found = replications.run(self._block)[:, :-1].unflatten(0, (repeats, -1)).mean(0)
            blocks = (self._first_blocks + block).clamp(max=self._blocks - 1)
            totals[torch.arange(len(found)), blocks] += found
        return totals

    def _replications(self, policy: Policy, seed: int, repeats: int) -> Replications:
        check_size(repeats * len(self.tracks), "the runs", "Ask for fewer.", MAX_COUNT)
        generator = new_generator(seed)
        tracks = np.tile(np.arange(len(self.tracks)), repeats)
        roots = self._warmed_up(policy, tracks, generator)
        replications = Replications(self._dynamics, policy, next_seed(generator), len(roots), roots)
        replications.left = torch.from_numpy((self._ends - self._begins)[tracks])
        return replications

    def _warmed_up(self, policy: Policy, tracks: np.ndarray, generator: torch.Generator) -> Tensor:
        warm_ups = self._warm_ups[tracks]
        starts = self._begins[tracks] - warm_ups
        roots = self._system.begin_at(np.stack([starts, starts, self._ends[tracks]], 1), generator)
        for steps in np.unique(warm_ups[warm_ups > 0]).tolist():
            which = torch.from_numpy(warm_ups == steps)
            seed = next_seed(generator)
            runs = Replications(self._dynamics, policy, seed, int(which.sum()), roots[which])
            runs.run(steps)
            roots[which] = runs.states
        return roots

    def runs(self, policy: Policy, seed: int, runs: int | None = None) -> Runs:
        return _cells(self.totals(policy, seed, runs))

    def step_sample(self, policy: Policy, seed: int) -> StepSample:
        return self._replications(policy, seed, 1).each_step(self._block * self._blocks)

    def by_series(self, policy: Policy, seed: int) -> dict[Any, Runs]:
        short = "the series has only one block of test periods"
        found = {}
        for track, totals in zip(self.tracks, self.totals(policy, seed), strict=True):
            cells = _cells(totals[None, totals[:, -1] > 0])
            doubt = None if len(cells.costs) > 1 else short
            found[self._system.feed.ids[track]] = cells._replace(doubt=doubt)
        return found

    def first_root(self, policy: Policy, seed: int) -> Tensor:
        """The state in which the earliest track reaches the split, to whose start it returns."""
        root = self._warmed_up(policy, np.zeros(1, int), new_generator(seed))
        root[:, -2] = self._begins[0]
        return root


def _cells(totals: Tensor) -> Runs:
    """A run for each track's block of time, whose mean is the cost of a period."""
    costs, periods = totals.flatten(0, 1).tensor_split([-1], 1)
    return Runs(ratio_terms(costs, periods), clusters=len(totals))
