"""Inventories and queues, with the defaults."""

import multiprocessing
import pathlib
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import scorer
import solvable
import torch
from exact import Exact
from harness import table

from torchsa.models import Simulation
from torchsa.models.problems.standard import STANDARD
from torchsa.trainers import train

SEEDS = range(5)
EARLY = (3, 8, 20)
"""Seconds at which the curves are scored, besides their ends."""
PPO_SECONDS = 56
PPO_EPISODES = {"PPO": 2000, "PPO, short": 100}
ENDLESS_STOCKS = [*STANDARD][:5]
PICTURE = pathlib.Path(__file__).parent.parent / "docs" / "images" / "gaps.png"


def _two_at_a_time(function, jobs):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), _prepare) as pool:
        return dict(zip(jobs, pool.map(function, jobs), strict=True))


def _prepare():
    torch.set_num_threads(1)
    train(STANDARD["five-periods"].make(), iterations=2)  # compiles


def _standard_run(job):
    name, seed = job
    simulator = STANDARD[name].make()
    if seed in PPO_EPISODES:
        import ppo

        *early, last = ppo.snapshots(simulator, 0, [*EARLY, PPO_SECONDS], PPO_EPISODES[seed])
        trained = total = PPO_SECONDS
    else:
        early, began = [], time.perf_counter()

        def keep(policy):
            if len(early) < len(EARLY) and time.perf_counter() - began >= EARLY[len(early)]:
                early.append(Simulation(simulator).controller(policy))
            return False

        result = train(simulator, seed=seed, until=None if seed else keep)
        last, trained, total = result.act, result.seconds, time.perf_counter() - began
    gap, error = scorer.gap(name, last, 0.25 if seed in PPO_EPISODES else 1.0)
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
    Endless systems restart every 2,000 steps, as in the picture. A first policy then piles up
    stock, which spoils PPO on the inventories, so "short" restarts those every 100.
    Compare with that column.
    """
    jobs = [(name, seed) for seed in (*SEEDS, "PPO") for name in STANDARD]
    runs = _two_at_a_time(_standard_run, jobs + [(name, "PPO, short") for name in ENDLESS_STOCKS])
    _draw(runs)
    rows = []
    for name, standard in STANDARD.items():
        gaps, errors, seconds = (
            [runs[name, seed][key] for seed in SEEDS] for key in ("gap", "error", "seconds")
        )
        rule = standard.rule_cost / standard.reference - 1
        shares = statistics.median(gaps), max(gaps), statistics.median(errors), rule
        cells = (f"{share:.2%}" for share in (*shares, runs[name, "PPO"]["gap"]))
        short = f"{runs[name, 'PPO, short']['gap']:.2%}" if name in ENDLESS_STOCKS else "-"
        rows.append([name, *cells, short, round(max(seconds))])
    header = ["problem", "median gap", "worst", "error", "textbook rule", *PPO_EPISODES, "seconds"]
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

    Those of `benchmarks/solvable.py`: a fixed charge over 504 combinations, a finite horizon with
    rewards, costs near 10⁻⁵, and durations. `train(simulator)` on seeds 0 to 2, with one core each.
    Dynamic programming gives both the optimum and the true value of `result.act`. The miss is the
    most standard errors by which `result.value` differed from that. On seats, demand falls in
    steps that shift each period, and the best policy for a smooth demand has a gap of 1.38%.
    """
    rows = []
    for name, runs in _two_at_a_time(_solvable_runs, list(solvable.HELD_OUT)).items():
        gaps, errors, seconds = runs.T
        shares = f"{np.median(gaps):.2%}", f"{gaps.max():.2%}"
        rows.append([name, *shares, f"{errors.max():.1f}", round(seconds.max())])
    return table(["problem", "median gap", "worst", "score's miss", "seconds"], rows)


BENCHMARKS = [standard_problems, held_out]
