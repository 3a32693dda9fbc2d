"""The numerical results of the paper, run again.

The paper is Krishnamurthy, "Reinforcement Learning: Stochastic Approximation Algorithms for Markov
Decision Processes" (2015). The tables here are as it prints them.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa import discrete
from torchsa.core.checks import integer
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.weak_derivative import WeakDerivative
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.models.problems.finite import PAPER_POLICY, two_state
from torchsa.numerics.random import derive_seed
from torchsa.trainers.control.comparison import cost_gradient

GRADIENT = (-9.010, 18.680, -9.670, -45.947, 68.323, -22.377)
"""Of the two-state problem's reward, for each state and action."""
VARIANCES = {
    ("weak derivative", 1000): (1.180, 1.506, 1.159, 5.700, 5.800, 7.565),
    ("score function", 1000): (89083, 135860, 89500, 584012, 593443, 393015),
    ("score function", 10_000): (876523, 1310900, 880255, 5841196, 5906325, 3882805),
}
"""Of each component of that gradient, by estimator and the length of the path."""
EVALUATIONS = {
    1: (10, 50, 100, 500, 1000, 5000, 10_000),
    10: (10, 100, 500, 1000, 5000, 10_000, 20_000, 50_000),
}
"""The rows of the search table for each Poisson rate λ."""
PERCENT = {
    (1, 10, "adaptive"): (55, 98, 100, 100, 100, 100, 100),
    (1, 10, "random"): (39, 72, 82, 96, 100, 100, 100),
    (1, 10, "ucb"): (86, 90, 95, 100, 100, 100, 100),
    (1, 100, "adaptive"): (11, 30, 48, 79, 93, 100, 100),
    (1, 100, "random"): (6, 18, 29, 66, 80, 96, 100),
    (1, 100, "ucb"): (43, 79, 83, 89, 91, 99, 100),
    (10, 10, "adaptive"): (29, 45, 54, 69, 86, 94, 100, 100),
    (10, 10, "random"): (14, 30, 43, 59, 75, 84, 88, 95),
    (10, 10, "ucb"): (15, 41, 58, 74, 86, 94, 100, 100),
    (10, 100, "adaptive"): (7, 16, 28, 34, 60, 68, 81, 90),
    (10, 100, "random"): (3, 9, 21, 26, 44, 49, 61, 65),
    (10, 100, "ucb"): (2, 13, 25, 30, 44, 59, 74, 81),
}
"""Of runs at an optimum in each of those rows, by λ, the largest candidate S, and algorithm."""
_PAPER_RUNS = 100
"""An assumption: the paper does not say."""
_SIGNIFICANCE = 0.01
"""The tables have 90 cells, so about one is marked by chance."""


def results(
    runs: int, repeats: int, seed: int, announce: Callable[[int, int], None]
) -> dict[str, Any]:
    """All that follows. Before each slow part, `announce` gets its number and how many there are.

    Args:
        runs: for each cell of the search tables.
        repeats: for each variance.
    """
    data: dict[str, Any] = {"gradient": {"ours": gradient(), "paper": GRADIENT}}
    parts = {
        "variances": lambda: list(variances(repeats, seed)),
        "search_1": lambda: list(search_table(1, runs, seed)),
        "search_10": lambda: list(search_table(10, runs, seed)),
        "effort": lambda: effort(runs, seed),
    }
    for number, (name, work) in enumerate(parts.items(), 1):
        announce(number, len(parts))
        data[name] = work()
    return data


def gradient() -> list[float]:
    """The exact gradient of the two-state problem's cost, at the paper's policy."""
    policy = TabularPolicy.from_probabilities(PAPER_POLICY)
    return cost_gradient(two_state().cost(policy), policy).tolist()


def variances(repeats: int, seed: int) -> Iterator[dict[str, Any]]:
    """Of each estimator of that gradient, beside the paper's figures for its kind."""
    plain = ScoreFunction(1, baseline=False)
    cases = [
        ("pasted phantoms", WeakDerivative("pasted"), "weak derivative", 1000),
        ("pooled phantoms", WeakDerivative(), "weak derivative", 1000),
        ("plain score function", plain, "score function", 1000),
        ("plain score function", plain, "score function", 10_000),
    ]
    policy = TabularPolicy.from_probabilities(PAPER_POLICY)
    repeats = integer(repeats, "repeats", 2, 10**7)
    sampler = two_state().sampler(policy, seed=seed)
    for name, estimator, theirs, steps in cases:
        grads = [
            cost_gradient(estimator(policy, sampler.sample(steps)), policy) for _ in range(repeats)
        ]
        yield {
            "estimator": name,
            "steps": steps,
            "ours": torch.stack(grads).var(0).tolist(),
            "paper": VARIANCES[theirs, steps],
        }


class Poll(NamedTuple):
    found: list[int]
    """Runs whose best is an optimum, at each of the checkpoints."""
    wasted: list[float]
    """The share of evaluations spent elsewhere until then."""
    errors: list[float]
    """Its standard errors."""


def poll(
    searcher: discrete.Searcher, rate: int, checkpoints: Sequence[int], seed: int, every: int = 1
) -> Poll:
    """Find the mode of a Poisson law, when asking about a degree costs -1 for yes and 0 for no.

    Only one evaluation in `every` counts as effort.
    """
    runs, size = searcher.counts.shape
    chances = np.array([_poisson_probability(degree, rate) for degree in range(size)])
    modes = [rate - 1, rate]  # a whole rate has two
    random = np.random.default_rng(seed)
    result = Poll([], [], [])
    wasted = np.zeros(runs)
    counted = 0
    sweep = size if isinstance(searcher, discrete.UCB) else 0  # the paper does not count it
    for done in range(1 - sweep, checkpoints[-1] + 1):
        asked = searcher.ask().numpy()
        said_yes = random.random(runs) < chances[asked]
        searcher.tell(-said_yes.astype(float))
        if done % every == 0:
            wasted += (asked < modes[0]) | (asked > modes[1])
            counted += 1
        if done in checkpoints:
            result.found.append(int(np.isin(searcher.best, modes).sum()))
            result.wasted.append(float(wasted.mean() / counted))
            result.errors.append(float(wasted.std(ddof=1) / counted / runs**0.5))
    return result


def _poisson_probability(count: int, rate: int) -> float:
    return math.exp(count * math.log(rate) - rate - math.lgamma(count + 1))


def searcher(name: str, size: int, runs: int, seed: int) -> discrete.Searcher:
    """One of the paper's three searches, set up for `poll`."""
    if name == "random":
        return discrete.RandomSearch(size, replicas=runs, seed=seed)
    kind = discrete.UCB if name == "ucb" else discrete.AdaptiveSearch
    return kind(size, cost_range=(-1, 0), replicas=runs, seed=seed)


def search_table(rate: int, runs: int, seed: int) -> Iterator[dict[str, Any]]:
    """One entry a cell. It disagrees if a test of two proportions rejects at the 1% level."""
    from scipy.stats import binomtest, fisher_exact

    for number, ((own_rate, largest, name), printed) in enumerate(PERCENT.items()):
        if own_rate != rate:
            continue
        search = searcher(name, largest + 1, runs, derive_seed(seed, number, 0))
        counts = poll(search, rate, EVALUATIONS[rate], derive_seed(seed, number, 1)).found
        for evaluations, found, theirs in zip(EVALUATIONS[rate], counts, printed, strict=True):
            interval = binomtest(found, runs).proportion_ci(method="wilson")
            test = fisher_exact([[found, runs - found], [theirs, _PAPER_RUNS - theirs]])
            yield {
                "rate": rate,
                "largest": largest,
                "algorithm": name,
                "evaluations": evaluations,
                "percent": 100 * found / runs,
                "interval": [100 * interval.low, 100 * interval.high],
                "paper": theirs,
                "disagrees": bool(test.pvalue < _SIGNIFICANCE),
            }


def effort(runs: int, seed: int) -> dict[str, dict[str, list[float]]]:
    """For λ = 1 and S = 100: the share wasted, and its standard error."""
    checkpoints = np.unique(np.geomspace(10, 10_000, 40).astype(int)).tolist()
    cases = [  # the curve, its algorithm, and one in how many evaluations counts
        ("adaptive", "adaptive", 1),
        ("random", "random", 1),
        ("ucb", "ucb", 1),
        ("random, challengers only", "random", 2),
    ]
    curves = {}
    for number, (name, algorithm, every) in enumerate(cases):
        search = searcher(algorithm, size=101, runs=runs, seed=derive_seed(seed, 100 + number))
        polled = poll(search, 1, checkpoints, derive_seed(seed, 200 + number), every)
        curves[name] = {"evaluations": checkpoints, "wasted": polled.wasted, "error": polled.errors}
    return curves
