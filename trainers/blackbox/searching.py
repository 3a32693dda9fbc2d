"""Find the best of a list of candidates, from a noisy function."""

import hashlib
import math
import numbers
import pathlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa import discrete
from torchsa.core.checks import choice, integer
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.trainers.blackbox.calling import as_numbers
from torchsa.trainers.running.run import Run, saved_settings

_RECIPES = {"halving": "halving-1", "adaptive": "adaptive-1", "random": "random-1", "ucb": "ucb-1"}
"""For each algorithm, the versioned name that a checkpoint stores."""
_EVALUATIONS_EACH = 100
"""The default budget for each candidate, which would measure a mean to a tenth of the noise."""
_LEAST_PILOT = 20
"""Fewer evaluations would miss much of the range of the costs."""
_DIGEST = "candidates' digest"
_HUGE = 1e300
"""Stands for inf where costs are only compared."""
_REPORTS = 100
"""A run logs only about so many times, since finding the best looks at every candidate."""


@dataclass(frozen=True)
class Searched:
    """What `search` found."""

    best: Any
    index: int
    counts: Tensor
    """Evaluations of each candidate."""
    means: Tensor
    """Their mean costs; NaN without any. The winner's is biased low, since it was picked for it."""
    evaluations: int
    seconds: float
    logdir: pathlib.Path | None


def search(
    objective: Callable[[Any], Any],
    candidates: Iterable[Any],
    evaluations: int | None = None,
    *,
    algorithm: str | None = None,
    step_size: float | None = None,
    cost_range: tuple[float, float] | None = None,
    seed: int = 0,
    logdir: File | None = None,
    resume: bool = False,
) -> Searched:
    """Find the candidate of least E[objective(candidate)]. One that ever costs ``inf`` loses.

    Args:
        evaluations: the most calls; by default 100 for each candidate.
        algorithm: ``"halving"``, the default, or the paper's ``"adaptive"``, ``"random"`` or
            ``"ucb"``.
        step_size: for the paper's three, a constant step, to end at the best of recent times.
        cost_range: for ``"adaptive"`` and ``"ucb"``. If None, a first sweep or two measures it.

    >>> search(lambda word: len(word), ["three", "of", "them"]).best
    'of'
    """
    options = list(candidates)
    algorithm = choice(algorithm or "halving", "algorithm", _RECIPES)
    if not options:
        raise InputError("candidates is empty; give at least one")
    size = len(options)
    if evaluations is None:
        evaluations = _EVALUATIONS_EACH * size
    budget = integer(evaluations, "evaluations")
    if algorithm == "halving" and step_size is not None:
        raise InputError(
            "halving cannot track; with a step_size, choose 'adaptive', 'random' or 'ucb'"
        )
    needs_range = algorithm in ("adaptive", "ucb")
    pilot = 0
    if needs_range and cost_range is None:
        pilot = min(max(size, _LEAST_PILOT), budget // 2)
    told_range = cost_range or (0, 1)
    searcher = _searcher(algorithm, size, budget, step_size, told_range, seed)
    top = told_range[1] if needs_range else _HUGE
    trials = _Trials(objective, options, searcher, pilot, top)
    settings = {
        "candidates": size,
        "algorithm": algorithm,
        "step_size": step_size,
        "seed": seed,
        "evaluations": budget if algorithm == "halving" else pilot,  # what resuming may not change
        "cost_range": cost_range,
        "recipe": _RECIPES[algorithm],
    }
    # A run of format 1 kept only the number of its candidates.
    is_format_1 = resume and _DIGEST not in saved_settings(logdir, distributed=False)
    if logdir is not None and not is_format_1:
        settings[_DIGEST] = _digest(options)
    report_every = max(1, budget // _REPORTS)
    with Run(logdir, trials.state, settings, resume=resume) as run:
        for step in run.steps(budget):
            trials.step(step)
            if step % report_every == 0 or step == budget - 1:
                trials.report(run)
        return trials.result(run)


def _digest(options: list[Any]) -> str:
    return hashlib.sha256(repr(_described(options)).encode()).hexdigest()[:16]


def _described(value: Any) -> Any:
    """The same in every process. Functions and other objects are all alike."""
    if isinstance(value, np.ndarray | np.generic | Tensor):
        return _described(value.tolist())
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, numbers.Number | str | bytes | range | pathlib.PurePath):
        return value
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, set | frozenset | Mapping):
        items = value.items() if isinstance(value, Mapping) else value
        return sorted(repr(_described(item)) for item in items)
    return "object"


class _Trials:
    """Evaluates the candidates that a searcher asks for, and tallies their costs.

    The first `pilot` evaluations take the candidates in turn, and only measure the range of the
    costs. The searcher is then told costs with that range mapped to [0, 1]. In place of inf it
    is told `top`.
    """

    def __init__(
        self,
        objective: Callable[[Any], Any],
        options: list[Any],
        searcher: discrete.Searcher,
        pilot: int,
        top: float,
    ) -> None:
        self._top = top
        self._objective = objective
        self._options = options
        self._searcher = searcher
        self._pilot = pilot
        self._range = {"low": torch.inf, "high": -torch.inf}
        self._counts = torch.zeros(len(options), dtype=torch.int64)
        self._sums = torch.zeros(len(options), dtype=torch.float64)
        # Views of the same memory, since NumPy changes a single entry much faster than torch.
        self._count_view = self._counts.numpy()
        self._sum_view = self._sums.numpy()
        self.state = {
            "searcher": searcher,
            "counts": self._counts,
            "sums": self._sums,
            "seen": self._range,
        }

    def step(self, step: int) -> None:
        in_pilot = step < self._pilot
        cost = self._evaluate(step % len(self._options) if in_pilot else self._searcher.ask())
        if math.isinf(cost):
            if not in_pilot:
                self._searcher.tell(self._top)
        elif in_pilot:
            self._range["low"] = min(self._range["low"], cost)
            self._range["high"] = max(self._range["high"], cost)
        else:
            self._searcher.tell(self._rescaled(cost))

    def _best(self) -> int:
        best = self._searcher.best
        if math.isinf(self._sum_view[best]):
            means = (self._sums / self._counts).nan_to_num(math.inf, math.inf)
            if means.isfinite().any():
                return int(means.argmin())
        return best

    def report(self, run: Run) -> None:
        best = self._best()
        share_on_best = self._count_view[best] / (run.step + 1)
        run.log({"search/best": best, "search/effort_elsewhere": 1 - share_on_best})
        run.picture("effort", (self._counts / self._counts.max())[None])

    def result(self, run: Run) -> Searched:
        index = self._best()
        if math.isinf(self._sum_view[index]):
            raise InputError("no candidate that was tried has a finite cost; check the objective")
        means = self._sums / self._counts
        return Searched(
            self._options[index], index, self._counts, means, run.step, run.seconds, run.logdir
        )

    def _evaluate(self, index: int) -> float:
        value = as_numbers(self._objective(self._options[index]), "the objective's result")
        if value.size != 1 or not value[0] > -math.inf:
            raise InputError(
                f"the objective must return one finite number, or inf to rule a candidate out, but "
                f"for candidate {index} it gave {value.tolist()}"
            )
        cost = value.item()
        self._count_view[index] += 1
        self._sum_view[index] += cost
        return cost

    def _rescaled(self, cost: float) -> float:
        if math.isinf(self._range["low"]):  # there was no pilot, or it met no finite cost
            return cost
        above_least = cost - self._range["low"]
        width = self._range["high"] - self._range["low"]
        return above_least / width if width else above_least


def _searcher(
    algorithm: str,
    size: int,
    budget: int,
    step_size: float | None,
    cost_range: tuple[float, float],
    seed: int,
) -> discrete.Searcher:
    if algorithm == "halving":
        return discrete.SequentialHalving(size, budget, seed=seed)
    if algorithm == "random":
        return discrete.RandomSearch(size, step_size=step_size, seed=seed)
    kind = discrete.UCB if algorithm == "ucb" else discrete.AdaptiveSearch
    return kind(size, step_size=step_size, cost_range=cost_range, seed=seed)
