"""Find the best of a list of candidates, from a noisy function."""

import pathlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsa import discrete
from torchsa.core.checks import as_floats, choice, integer
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.trainers.running.run import Run

_RECIPES = {"halving": "halving-1", "adaptive": "adaptive-1", "random": "random-1", "ucb": "ucb-1"}
"""For each algorithm, the versioned name that a checkpoint stores."""
_REPORTS = 100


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
    """Find the candidate of least E[objective(candidate)].

    Args:
        evaluations: the most calls; by default 100 for each candidate.
        algorithm: ``"halving"``, the default, or the paper's ``"adaptive"``, ``"random"`` or
            ``"ucb"``.
        step_size: for the paper's three, a constant step, to end at the best of recent times.
        cost_range: for ``"adaptive"`` and ``"ucb"``. If None, a first sweep or two measures it.

    >>> search(lambda word: len(word), ["three", "of", "them"]).best
    'of'
    """
    options, algorithm = list(candidates), choice(algorithm or "halving", "algorithm", _RECIPES)
    if not options:
        raise InputError("candidates is empty; give at least one")
    size = len(options)
    budget = 100 * size if evaluations is None else integer(evaluations, "evaluations")
    if algorithm == "halving" and step_size is not None:
        raise InputError(
            "halving cannot track; with a step_size, choose 'adaptive', 'random' or 'ucb'"
        )
    pilot = (
        min(max(size, 20), budget // 2)
        if algorithm in ("adaptive", "ucb") and cost_range is None
        else 0
    )
    seen = {"low": torch.inf, "high": -torch.inf}
    counts, sums = torch.zeros(size, dtype=torch.int64), torch.zeros(size, dtype=torch.float64)
    tally = counts.numpy(), sums.numpy()
    searcher = _searcher(algorithm, size, budget, step_size, cost_range or (0, 1), seed)
    settings = {"candidates": size, "algorithm": algorithm, "step_size": step_size, "seed": seed}
    settings |= {
        "evaluations": budget if algorithm == "halving" else pilot,
        "cost_range": cost_range,
        "recipe": _RECIPES[algorithm],
    }
    with Run(
        logdir,
        {"searcher": searcher, "counts": counts, "sums": sums, "seen": seen},
        settings,
        resume=resume,
    ) as run:
        for step in run.steps(budget):
            index = step % size if step < pilot else searcher.ask()
            cost = _cost(objective, options, index)
            tally[0][index] += 1
            tally[1][index] += cost
            if step < pilot:
                seen.update(low=min(seen["low"], cost), high=max(seen["high"], cost))
            else:
                searcher.tell(
                    (cost - seen["low"]) / (seen["high"] - seen["low"] or 1) if pilot else cost
                )
            if step % max(1, budget // _REPORTS) == 0 or step == budget - 1:
                best = searcher.best
                run.log(
                    {
                        "search/best": best,
                        "search/effort_elsewhere": 1 - tally[0][best] / (step + 1),
                    }
                )
                run.picture("effort", (counts / counts.max())[None])
        return Searched(
            options[searcher.best],
            searcher.best,
            counts,
            sums / counts,
            run.step,
            run.seconds,
            run.logdir,
        )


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


def _cost(objective: Callable[[Any], Any], options: list[Any], index: int) -> float:
    value = as_floats(objective(options[index]), "the objective's result")
    if value.numel() != 1 or not value.isfinite():
        raise InputError(
            f"the objective must return one finite number, but for candidate {index} it gave "
            f"{value.tolist()}"
        )
    return value.item()
