"""Discrete search and populations."""

import time

import numpy as np
import torch
from harness import seconds, table

from torchsa.discrete import SequentialHalving
from torchsa.models import Adoption, Population, SocialSensor
from torchsa.trainers import paper


def searches():
    """Discrete search.

    The paper's two tables at 100 runs a cell, and its hardest case (λ = 10, S = 100, 10,000
    evaluations) at 1,000 runs.
    """
    rows = []
    for rate in 1, 10:
        began = time.perf_counter()
        cells = list(paper.search_table(rate, 100, 0))
        rows.append(
            [f"seconds for the {len(cells)} cells of λ = {rate}", time.perf_counter() - began, ""]
        )
    for name in "halving", "adaptive", "random", "ucb":
        halving = SequentialHalving(101, 10_000, replicas=1000, seed=0)
        found = paper.poll(
            halving if name == "halving" else paper.searcher(name, 101, 1000, 0), 10, [10_000], 1
        ).found[0]
        rows.append(
            [
                f"percent at an optimum: {name}",
                found / 10,
                "" if name == "halving" else paper.PERCENT[10, 100, name][5],
            ]
        )
    return table(["", "torchsa", "the paper"], rows)


def agents():
    """The agent process.

    Million updates a second over 20 periods, for the built-in `Adoption`, and for the same rule
    given as a plain function.
    """
    rule = Adoption(0.6, 0.2)
    crowds = [Population(form, rule.start(0.1)) for form in (rule, lambda *given: rule(*given))]
    rows = []
    for size in 1000, 100_000:
        times = seconds(
            *(lambda c=c, size=size: c.simulate(size, 20, seed=0) for c in crowds), repeats=3
        )
        rows.append([size, *(20 * size / 1e6 / t for t in times)])
    return table(["agents", "built-in", "any rule"], rows)


def shocks():
    """Detecting a shock.

    10,000 agents near their steady state, with recovery 0.2. After 50 periods the infection falls
    from 0.6. Sentiment has noise of deviation 0.03, and `SocialSensor` expects a shock once in 100
    periods. 100 runs; a delay of 0 is an alarm at the end of the shock's own period.
    """
    rows = []
    for after, threshold in (0.3, 0.9), (0.3, 0.99), (0.5, 0.99):
        rule = Adoption([0.6, after], 0.2)
        crowd, delays = Population(rule, rule.start(0.65)), []
        for seed in range(100):
            y = rule.adopted(crowd.simulate(10_000, 100, torch.arange(100) >= 50, seed=seed))[1:]
            sensor = SocialSensor(crowd, [[0.99, 0.01], [0, 1]], 0.03, threshold=threshold)
            for value in y.numpy() + np.random.default_rng(seed).normal(0, 0.03, 100):
                if sensor.alarm is None:
                    sensor.update(value)
            delays.append(np.inf if sensor.alarm is None else sensor.alarm - 50)
        late = [delay for delay in delays if 0 <= delay < np.inf]
        rows.append(
            [
                after,
                threshold,
                float(np.mean(late)),
                sum(d < 0 for d in delays),
                delays.count(np.inf),
            ]
        )
    return table(
        ["infection after", "threshold", "mean delay", "runs with a false alarm", "missed"], rows
    )


BENCHMARKS = [searches, agents, shocks]
