"""Time to a good policy, beside PPO."""

import importlib
import json
import math
import pathlib
import statistics
import time
from typing import NamedTuple

import scorer
from control import timed_run, warm_up
from harness import table, two_at_a_time
from plain import PLAIN
from ppo_settings import Settings

from torchsa.models.problems.standard import STANDARD

PEERS = {"rejax": "ppo_jax", "stable-baselines3": "ppo"}
STARTS = {  # from which the search of PPO's settings begins
    "criss-cross-heavy": Settings(horizon=1000, trace=10, life=10_000),
    "lost-sales-4": Settings(horizon=100),
    "dual-sourcing": Settings(horizon=100, entropy=0.01, life=300),
}
FACTORS = {
    "width": 0.5,
    "chains": 0.5,
    "epochs": 2,
    "rate": 3,
    "trace": 2,
    "entropy": 4,
    "horizon": 3,
}
TRIAL_SECONDS = 12
PEER_MOMENTS = (1, 2, 4, 8, 15, 30, 45, 60, 80, 100, 120)
OUR_MOMENTS = (0.25, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 5, 6, 8, 11, 16, 22, 32)
SEEDS = range(3)
SHARES = {"criss-cross-heavy": 1.0, "lost-sales-4": 0.25, "dual-sourcing": 0.25}
"""Of the scorer's chains."""
CHOSEN = pathlib.Path(__file__).with_name("ppo_settings.json")
PICTURE = pathlib.Path(__file__).parent.parent / "docs" / "images" / "race.png"


def _search(job):
    """Each setting in turn is multiplied by its factor while that helps, or else divided."""
    name, peer = job
    learn, gaps = importlib.import_module(PEERS[peer]).learn, {}

    def gap(settings):
        if settings not in gaps:
            _, steps, (rule,) = learn(name, settings, 0, [TRIAL_SECONDS])
            gaps[settings] = scorer.gap(name, rule, 0.125)[0]
            print(*job, settings, f"{steps:,} steps: {gaps[settings]:.2%}", flush=True)
        return gaps[settings]

    best = STARTS[name]
    for key, factor in FACTORS.items():
        for power in 1, -1:
            while True:
                value = getattr(best, key) * factor**power
                whole = key in ("width", "chains", "epochs")
                other = best._replace(**{key: max(1, int(value)) if whole else value})
                if other.trace < 1 or gap(other) >= gap(best):
                    break
                best = other
    return best, len(gaps), gaps[STARTS[name]], gaps[best]


def peer_settings():
    """The search of PPO's settings.

    Each peer's settings are searched on each problem, in trials of 12 seconds on one core, which
    our scorer judges. One setting after another is raised or lowered by a factor of 2 to 4 for as
    long as that helps. Both peers have two layers, a rate that falls to 0, 32 steps a chain
    between updates, and 8 minibatches. They get a help that we do not: observations and rewards are
    centred and scaled by their moments under the textbook rule.
    """
    found = two_at_a_time(_search, [(name, peer) for name in STARTS for peer in PEERS])
    chosen = {" ".join(job): result[0]._asdict() for job, result in found.items()}
    CHOSEN.write_text(json.dumps(chosen, indent=1) + "\n")
    rows = []
    for job, (best, trials, first, last) in found.items():
        values = best.rate, 1 - 1 / best.horizon, 1 - 1 / best.trace, best.entropy
        cells = (f"{value:.4g}" for value in values)
        sizes = best.chains, best.epochs, best.width
        rows.append([*job, trials, *cells, *sizes, f"{first:.2%}", f"{last:.2%}"])
    settings = ["rate", "γ", "λ", "entropy", "chains", "epochs", "width"]
    return table(["problem", "peer", "trials", *settings, "first gap", "best"], rows)


class Curve(NamedTuple):
    compiling: float
    speed: float
    points: list[tuple[float, float, float]]
    """Seconds, the gap, and its standard error."""

    def time_to(self, gap):
        """From when on it stays at or below this gap."""
        reached = math.inf
        for seconds, own, _ in reversed(self.points):
            if own > gap:
                break
            reached = seconds
        return reached


def _curve(job):
    name, who = job
    if who in PEERS:
        settings = Settings(**json.loads(CHOSEN.read_text())[f"{name} {who}"])
        learn = importlib.import_module(PEERS[who]).learn
        compiling, steps, rules = learn(name, settings, 1, PEER_MOMENTS)
        moments, speed = PEER_MOMENTS, steps / PEER_MOMENTS[-1]
    else:
        began = time.perf_counter()
        model = PLAIN[name]()
        compiling = time.perf_counter() - began
        result, _, early = timed_run(model, who, OUR_MOMENTS)
        moments, rules = zip(*early, (result.seconds, result.act), strict=True)
        speed = result.simulated_steps / result.seconds
    gaps = (scorer.gap(name, rule, SHARES[name]) for rule in rules)
    points = [(at, *gap) for at, gap in zip(moments, gaps, strict=True)]
    print(*job, [f"{at:.3g} s: {gap:.2%}" for at, gap, _ in points], flush=True)
    return Curve(compiling, speed, points)


def _draw(curves):
    from matplotlib.figure import Figure

    styles = {"rejax": ("PPO, rejax", "#d9822b"), "stable-baselines3": ("PPO, SB3", "#8a5fb0")}
    figure = Figure(figsize=(11, 4), layout="constrained")
    for axis, name in zip(figure.subplots(1, 3, sharey=True), sorted(STARTS)[::-1], strict=True):
        for who in (*SEEDS, *PEERS):
            label, colour = styles.get(who, (None if who else "torchsa, 3 seeds", "#2a6fb0"))
            seconds, gaps, _ = zip(*curves[name, who].points, strict=True)
            axis.plot(seconds, [max(100 * gap, 0.01) for gap in gaps], ".-", c=colour, label=label)
        rule = 100 * (STANDARD[name].rule_cost / STANDARD[name].reference - 1)
        axis.axhline(rule, color="0.4", linestyle="--", label="textbook rule")
        axis.set(title=name, xscale="log", yscale="log", ylim=(0.008, 300))
        for ticks in axis.xaxis, axis.yaxis:
            ticks.set_major_formatter("{x:g}")
        axis.grid(alpha=0.25)
    figure.supxlabel("seconds of training on one core, without compiling")
    figure.supylabel("gap to the optimum, %\n(0.01 at the least)")
    figure.legend(*axis.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(PICTURE, dpi=90)


def _result(name, curves):
    peer = min(PEERS, key=lambda who: min(gap for _, gap, _ in curves[name, who].points))
    points = curves[name, peer].points
    _, best, error = min(points, key=lambda point: point[1])
    theirs = min(at for at, gap, _ in points if gap <= best + error)
    ours = [curves[name, seed].time_to(best) for seed in SEEDS]
    median = statistics.median(ours)
    compiling = max(curves[name, seed].compiling for seed in SEEDS)
    with_compiling = (theirs + curves[name, peer].compiling) / (median + compiling)
    ratios = (f"{ratio:.{int(ratio < 10)}f}" for ratio in (theirs / median, with_compiling))
    times = [theirs, *(t if t < math.inf else "never" for t in (median, max(ours)))]
    times += ratios if median < math.inf else ("-", "-")
    return [name, peer, f"{best:.2%} ± {error:.2%}", *times]


def _runs(name, curves):
    for who, runs in {"torchsa": SEEDS, **{peer: [peer] for peer in PEERS}}.items():
        each = [curves[name, run] for run in runs]
        seconds = max(curve.points[-1][0] for curve in each)
        gap = max(curve.points[-1][1] for curve in each)
        compiling = max(curve.compiling for curve in each)
        yield [name, who, compiling, each[0].speed / 1e6, round(seconds), f"{gap:.2%}"]


def time_to_policy():
    """Time to a good policy.

    `train` with its defaults on the plain functions of `benchmarks/plain.py`, on seeds 0 to 2,
    against two PPOs for 120 seconds, on one seed, with the settings found below. rejax's is
    compiled whole by JAX, with the problem written in JAX. stable-baselines3's steps the batched
    simulator. Every run has one core, and two run at once. One scorer judges the likeliest actions
    of all, on the same noise. Our defaults were developed on these problems, among others.

    The target is the best gap that either peer shows. Its seconds are those at which it first came
    within a standard error of that. Ours are those from which we stay at or below it. PPO's rate
    follows the clock, so its curve differs from run to run, and the target and the ratios by
    several times. A longer run is not always better: where the best 12-second trial below beats
    this target, our lead over that trial is far smaller, as the picture shows.
    """
    jobs = [(name, who) for group in (PEERS, SEEDS) for name in STARTS for who in group]
    curves = two_at_a_time(_curve, jobs, warm_up)
    _draw(curves)
    names = sorted(STARTS)[::-1]
    header = ["problem", "better peer", "its best gap", "its seconds", "ours, median", "slowest"]
    results = [_result(name, curves) for name in names]
    runs = [row for name in names for row in _runs(name, curves)]
    parts = (
        table([*header, "times sooner", "with compiling"], results),
        "![The gap against seconds](images/race.png)",
        "Our compiling is that of the user's function, which each process repeats. The library's\n"
        "own loops compile [once](#start-up). Our seconds and last gap are the worst seed's.",
        table(["problem", "learner", "compiling", "million steps/s", "seconds", "last gap"], runs),
    )
    return "\n\n".join(parts)


BENCHMARKS = [peer_settings, time_to_policy]
