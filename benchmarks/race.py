"""Time to a good policy, beside PPO."""

import contextlib
import math
import pathlib
import statistics
import time
import warnings
from typing import NamedTuple

import parts_scorer
from control import warm_up
from harness import table, two_at_a_time
from plain import PLAIN
from ppo_search import LARGE, SMALL, chosen, gap, learner, steps_in

from torchsa.core.policy import Likeliest
from torchsa.models.problems.standard import STANDARD
from torchsa.trainers import train

SEEDS = range(3)
PEER_SHARES = (1 / 32, 1 / 8, 1 / 4, 1 / 2, 3 / 4, 1)
OUR_MOMENTS = (0.25, 0.5, 0.75, 1, 1.5, 2, 3, 4, 6, 8, 12, 16, 22, 30)
SHARES = {"lost-sales-4": 0.25, "dual-sourcing": 0.25, "criss-cross-heavy": 0.5}
"""Of the scorer's chains."""
PICTURE = pathlib.Path(__file__).parent.parent / "docs" / "images" / "race.png"


class Point(NamedTuple):
    seconds: float
    gap: float
    error: float


def _scored(name, found):
    points = [Point(seconds, *gap(name, rule, SHARES.get(name))) for seconds, rule in found]
    print(name, [f"{point.seconds:.3g} s: {point.gap:.2%}" for point in points], flush=True)
    return points


def _steps(job):
    name, peer, seconds = job
    return steps_in(seconds, name, peer, chosen(name, peer))


def _peer_curve(job):
    name, peer, steps, seed = job
    return _scored(name, learner(name, peer)(name, chosen(name, peer), seed, steps, PEER_SHARES))


def our_curve(job, clock=time.process_time, moments=OUR_MOMENTS):
    """The default learner just after each moment. Its schedule does not know when it will stop."""
    name, seed = job
    model = parts_scorer.model(name) if name in LARGE else PLAIN[name]()
    with warnings.catch_warnings(action="ignore"):  # an untrained policy has no settled score
        train(model, iterations=1)  # compiles, and loads the library's loops
    found, waiting, began = [], list(moments), clock()

    def watch(progress):
        now = clock() - began
        if now >= waiting[0]:
            waiting[:] = [moment for moment in waiting if moment > now]
            found.append((now, Likeliest(progress.learned())))
        if not waiting:
            raise TimeoutError

    with contextlib.suppress(TimeoutError):
        train(model, seed=seed, iterations=10**6, callback=watch)
    if name in LARGE:
        return _scored(name, [(at, parts_scorer.deciding(name, each)) for at, each in found])
    return _scored(name, [(at, model.controller(each)) for at, each in found])


def _race(names, peer, lengths):
    """By problem: the peer's curves, ours, and the steps of the peer's longest run."""
    steps = two_at_a_time(_steps, [(name, peer, length) for name in names for length in lengths])
    jobs = [(name, peer, count, seed) for (name, *_), count in steps.items() for seed in SEEDS]
    theirs = two_at_a_time(_peer_curve, jobs)
    ours = two_at_a_time(our_curve, [(name, seed) for name in names for seed in SEEDS], warm_up)

    def of(name, curves):
        return [curve for job, curve in curves.items() if job[0] == name]

    return {n: (of(n, theirs), of(n, ours), steps[n, peer, max(lengths)]) for n in names}


def _time_to(curve, target):
    """From when on it stays at or below the target."""
    reached = math.inf
    for point in reversed(curve):
        if point.gap > target:
            break
        reached = point.seconds
    return reached


def _row(name, theirs, ours, steps):
    best_run = min(theirs, key=lambda curve: min(point.gap for point in curve))
    best = min(best_run, key=lambda point: point.gap)
    seconds = min(point.seconds for point in best_run if point.gap <= best.gap + best.error)
    times = [_time_to(curve, best.gap) for curve in ours]
    median = statistics.median(times)
    shown = ["never" if each == math.inf else f"{each:.2g}" for each in (median, max(times))]
    ratio = "-" if median == math.inf else round(seconds / median, 1)
    last = [curve[-1].gap for curve in ours]
    return [
        name,
        f"{steps / 1e6:.2g}",
        f"{best.gap:.2%} ± {best.error:.2%}",
        round(seconds),
        *shown,
        ratio,
        f"{statistics.median(last):.2%} ({max(last):.2%})",
    ]


def _table(curves):
    peer = ["PPO's million steps", "its best gap", "its seconds"]
    ours = ["ours, median", "slowest", "times sooner", "our gap at 30 s (worst)"]
    return table(["problem", *peer, *ours], [_row(name, *each) for name, each in curves.items()])


def _draw(curves):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4), layout="constrained")
    for axis, name in zip(figure.subplots(1, 3, sharey=True), curves, strict=True):
        for runs, label, colour in zip(
            curves[name], ("PPO", "torchsa"), ("C1", "C0"), strict=False
        ):
            for index, curve in enumerate(runs):
                seconds, gaps, _ = zip(*curve, strict=True)
                percents = [max(100 * each, 0.01) for each in gaps]
                axis.plot(seconds, percents, ".-", c=colour, label=None if index else label)
        rule = 100 * (STANDARD[name].rule_cost / STANDARD[name].reference - 1)
        axis.axhline(rule, color="0.4", linestyle="--", label="textbook rule")
        axis.set(title=name, xscale="log", yscale="log", ylim=(0.008, 300))
        for ticks in axis.xaxis, axis.yaxis:
            ticks.set_major_formatter("{x:g}")
        axis.grid(alpha=0.25)
    figure.supxlabel("seconds of training on one core, without compiling")
    figure.supylabel("gap to the optimum, %\n(0.01 at the least)")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(PICTURE, dpi=90)


def time_to_policy():
    """Time to a good policy.

    `train` with its defaults on the plain functions of `benchmarks/plain.py`, against rejax's PPO,
    which JAX compiles whole with the problem. It beat stable-baselines3's on all three in the
    [search of their settings](#the-search-of-ppos-settings). Each side has seeds 0 to 2, and one
    core. PPO runs for the steps that take it about 2 minutes, and again for those of 12 seconds,
    and its rate follows those steps. One scorer judges the likeliest actions of all, on the same
    noise. Our defaults were developed on these problems, among others.

    The target is the best gap that any of PPO's runs shows. Its seconds are those at which that run
    first came within a standard error of it. Ours are those from which we stay at or below it.
    Both are CPU seconds, without compiling. The lead is smaller at a coarser gap, which a short run
    may reach, as the picture shows.
    """
    curves = _race(SMALL, "rejax", (120, 12))
    _draw(curves)
    return f"{_table(curves)}\n\n![The gap against seconds](images/race.png)"


def time_with_many_parts():
    """Time to a good policy, with many parts.

    The same race on the first seven [systems of many parts](#systems-of-many-parts), of the kinds
    on which our defaults were chosen. The peer is stable-baselines3's PPO,
    [tuned and helped](#the-search-of-ppos-settings-for-many-parts), for the steps that take it
    about 3 minutes. Its network sees the flat state, and shares no weights among the parts. A gap
    is from the tuned rule.
    """
    return _table(_race(LARGE, "stable-baselines3", (180,)))


BENCHMARKS = [time_to_policy, time_with_many_parts]
