"""Inventories and queues, with the defaults."""

import multiprocessing
import pathlib
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
import scorer
import solvable
import torch
from exact import Exact
from harness import table

from torchsa.core.policy import Likeliest
from torchsa.models import Simulation
from torchsa.models.problems.standard import STANDARD
from torchsa.trainers import train
from torchsa.trainers.control.recipes.policy_iteration import PolicyIteration

SEEDS = range(5)
EARLY = (3, 8, 20)
"""Seconds at which the curves are scored, besides their ends."""
PPO_SECONDS = 56
PPO_EPISODES = dict.fromkeys(STANDARD, 2000) | dict.fromkeys([*STANDARD][:5], 100)
PICTURE = pathlib.Path(__file__).parent.parent / "docs" / "images" / "gaps.png"


def two_at_a_time(function, jobs):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _prepare) as pool:
        return dict(zip(jobs, pool.map(function, jobs), strict=True))


def _prepare():
    torch.set_num_threads(1)
    train(STANDARD["five-periods"].make(), iterations=2)  # compiles


def timed_run(simulator, seed, moments):
    """The default result, its seconds with scoring, and how it acted after each of `moments`."""
    problem, early, began = Simulation(simulator), [], time.perf_counter()
    step = PolicyIteration.step

    def watched(learner):  # `until` would copy and sharpen the policy before every batch
        if len(early) < len(moments) and time.perf_counter() - began >= moments[len(early)]:
            early.append(problem.controller(Likeliest(learner.learned())))
        return step(learner)

    with mock.patch.object(PolicyIteration, "step", watched):
        result = train(simulator, seed=seed)
    return result, time.perf_counter() - began, early


def _standard_run(job):
    name, seed = job
    simulator = STANDARD[name].make()
    if seed == "PPO":
        import ppo

        *early, last = ppo.snapshots(simulator, 0, [*EARLY, PPO_SECONDS], PPO_EPISODES[name])
        trained = total = PPO_SECONDS
    else:
        result, total, early = timed_run(simulator, seed, () if seed else EARLY)
        last, trained = result.act, result.seconds
    gap, error = scorer.gap(name, last, 0.25 if seed == "PPO" else 1.0)
    curve = [(at, scorer.gap(name, rule, 0.1)[0]) for at, rule in zip(EARLY, early, strict=False)]
    print(f"{name}, {seed}: {gap:.3%} ± {error:.3%} in {total:.0f} s", flush=True)
    return {"gap": gap, "error": error, "seconds": total, "curve": [*curve, (trained, gap)]}


def _draw(runs):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for axis, (name, standard) in zip(figure.subplots(3, 3).flat, STANDARD.items(), strict=True):
        for seed, label, colour in (0, "torchsa", "#2a6fb0"), ("PPO", "PPO", "#d9822b"):
            seconds, gaps = np.array(runs[name, seed]["curve"]).T
            axis.plot(seconds, 100 * gaps.clip(min=1e-4), "o-", color=colour, label=label)
        rule = 100 * max(standard.rule_cost / standard.reference - 1, 1e-4)
        axis.axhline(rule, color="0.4", linestyle="--", label="textbook rule")
        axis.set(title=name, yscale="log", xlim=(0, 60))
    figure.supxlabel("seconds of training")
    figure.supylabel("gap to the reference, % (0.01 at the least)")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(PICTURE, dpi=80)


def standard_problems():
    """Inventories and queues.

    `train(simulator)` with no other argument, on seeds 0 to 4. Each run has one core, and two run
    at once. Seconds are the slowest seed's, and include `train`'s own scoring. The gap is what
    `result.act` costs beyond the optimum, or on six-class beyond the best fixed priority known. A
    separate loop measures it, on the same noise as a rule whose cost is known, and the error is the
    median of its standard errors. The defaults were developed on these nine.

    stable-baselines3's PPO gets 56 seconds and one seed, with 64 chains, normalised observations
    and rewards, 64 steps, batches of 512 and 5 epochs, and no search of those settings. Its
    likeliest actions are scored. A forbidden one is replaced by the earliest that is allowed.
    Its queues restart every 2,000 steps, and its endless inventories every 100, since the stock
    that an early policy piles up would spoil it. A tuned PPO may well do better.
    """
    jobs = [(name, seed) for seed in (*SEEDS, "PPO") for name in STANDARD]
    runs = two_at_a_time(_standard_run, jobs)
    _draw(runs)
    rows = []
    for name, standard in STANDARD.items():
        gaps, errors, seconds = (
            [runs[name, seed][key] for seed in SEEDS] for key in ("gap", "error", "seconds")
        )
        rule = standard.rule_cost / standard.reference - 1
        shares = statistics.median(gaps), max(gaps), statistics.median(errors), rule
        cells = (f"{share:.2%}" for share in (*shares, runs[name, "PPO"]["gap"]))
        rows.append([name, *cells, round(max(seconds))])
    header = ["problem", "median gap", "worst", "error", "textbook rule", "PPO", "seconds"]
    return f"{table(header, rows)}\n\n![Gap against seconds, for seed 0](images/gaps.png)"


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
    costs near 10⁻⁵, durations, and a queue at 92% load. `train(simulator)` on seeds 0 to 2, with
    one core each. Dynamic programming gives both the optimum and the true value of `result.act`.
    The miss is the most standard errors by which `result.value` differed from that.
    """
    rows = []
    for name, runs in two_at_a_time(_solvable_runs, list(solvable.HELD_OUT)).items():
        gaps, errors, seconds = runs.T
        shares = f"{np.median(gaps):.2%}", f"{gaps.max():.2%}"
        rows.append([name, *shares, f"{errors.max():.1f}", round(seconds.max())])
    return table(["problem", "median gap", "worst", "score's miss", "seconds"], rows)


BENCHMARKS = [standard_problems, held_out]
