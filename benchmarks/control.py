"""Inventories and queues, with the defaults."""

import statistics
import time

import numpy as np
import scorer
import solvable
from exact import Exact
from harness import table, two_at_a_time
from plain import PLAIN

from torchsa.core.policy import Likeliest
from torchsa.models.adapting import as_problem
from torchsa.models.problems.standard import STANDARD
from torchsa.trainers import train

SEEDS = range(5)


def warm_up():
    """Loads the library's own loops, for both forms of a simulator."""
    for simulator in STANDARD["five-periods"].make(), PLAIN["five-periods"]():
        train(simulator, iterations=2)


def timed_run(simulator, seed, moments):
    """The default result, its seconds with scoring, and how it acted just after each moment."""
    problem, early, began = as_problem(simulator), [], time.perf_counter()
    waiting = list(moments)

    def watch(progress):  # `until` would copy and sharpen the policy before every batch
        now = time.perf_counter() - began
        if waiting and now >= waiting[0]:
            waiting[:] = [moment for moment in waiting if moment > now]
            early.append((now, problem.controller(Likeliest(progress.learned()))))

    result = train(simulator, seed=seed, callback=watch)
    return result, time.perf_counter() - began, early


def _standard_run(job):
    name, seed = job
    result, total, _ = timed_run(STANDARD[name].make(), seed, ())
    gap, error = scorer.gap(name, result.act)
    print(f"{name}, {seed}: {gap:.3%} ± {error:.3%} in {total:.0f} s", flush=True)
    return gap, error, total


def standard_problems():
    """Inventories and queues.

    `train(simulator)` with no other argument, on seeds 0 to 4. Each run has one core, and two run
    at once. Seconds are the slowest seed's, and include `train`'s own scoring. The gap is what
    `result.act` costs beyond the optimum, or on six-class beyond the best fixed priority known. A
    separate loop measures it, on the same noise as a rule whose cost is known, and the error is the
    median of its standard errors. The defaults were developed on these nine.
    """
    jobs = [(name, seed) for seed in SEEDS for name in STANDARD]
    runs = two_at_a_time(_standard_run, jobs, warm_up)
    rows = []
    for name, standard in STANDARD.items():
        gaps, errors, seconds = zip(*(runs[name, seed] for seed in SEEDS), strict=True)
        rule = standard.rule_cost / standard.reference - 1
        shares = statistics.median(gaps), max(gaps), statistics.median(errors), rule
        rows.append([name, *(f"{share:.2%}" for share in shares), round(max(seconds))])
    return table(["problem", "median gap", "worst", "error", "textbook rule", "seconds"], rows)


def _solvable_runs(name):
    simulator = solvable.HELD_OUT[name]
    exact, rows = Exact(simulator), []
    for seed in range(3):
        began = time.perf_counter()
        result = train(simulator, seed=seed)
        seconds = time.perf_counter() - began
        errors = abs(result.value - exact.value(result.act)) / result.standard_error
        rows.append((exact.gap(result.act), errors, seconds))
        print(name, seed, rows[-1], result.stopped, result.settled, flush=True)
    return np.array(rows)


def held_out():
    """Problems that played no part in choosing the defaults.

    Those of `benchmarks/solvable.py`: a fixed charge over 504 combinations, two finite horizons,
    costs near 10⁻⁵, durations, and a server that travels between queues at 85% load.
    `train(simulator)` on seeds 0 to 2, with one core each. Dynamic programming gives both the
    optimum and the true value of `result.act`. The miss is the most standard errors by which
    `result.value` differed from that. Polling is the exception: its result was seen during tuning.
    """
    rows = []
    for name, runs in two_at_a_time(_solvable_runs, list(solvable.HELD_OUT), warm_up).items():
        gaps, errors, seconds = runs.T
        shares = f"{np.median(gaps):.2%}", f"{gaps.max():.2%}"
        rows.append([name, *shares, f"{errors.max():.1f}", round(seconds.max())])
    return table(["problem", "median gap", "worst", "score's miss", "seconds"], rows)


BENCHMARKS = [standard_problems, held_out]
