"""Plain functions as simulators: their speed, their results, and tuning their rules."""

import decimal
import statistics
import time
import warnings

import scorer
import torch
from control import timed_run, two_at_a_time
from harness import seconds, table
from plain import PLAIN
from rules import FAMILIES

import torchsa
from torchsa.models import FunctionSimulator
from torchsa.models.problems.standard import STANDARD
from torchsa.trainers import train, tune_rule

EARLY = 10
BARE_STEPS = 2**20


def _bare_loop(rows):
    simulator = STANDARD["lost-sales-4"].make()
    linear, relu = torch.nn.Linear, torch.nn.ReLU()
    network = torch.nn.Sequential(linear(4, 48), relu, linear(48, 48), relu, linear(48, 16))
    generator = torch.Generator().manual_seed(0)

    @torch.no_grad()
    def run():
        states = simulator.reset(rows, generator)
        for _ in range(BARE_STEPS // rows):
            noise = simulator.noise(rows, generator)
            states, _ = simulator.step(states, network(states).argmax(1), noise)

    return run


def _bare_speed():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    times = seconds(*map(_bare_loop, (1024, 4096, 16384)), repeats=3)
    torch.set_num_threads(threads)
    return BARE_STEPS / min(times)


def _phantom_speed(model, policy):
    sampler = model.sampler(policy, seed=0, chains=256, exploration=0.15)
    sampler.sample(100)
    lookahead = torchsa.Lookahead(horizon=8)
    speeds = []
    for _ in range(16):
        path, before = sampler.sample(8), lookahead.simulated_steps
        began = time.perf_counter()
        lookahead(policy, path)
        speeds.append((lookahead.simulated_steps - before) / (time.perf_counter() - began))
    return statistics.median(speeds)


def _uncompiled():
    def step(state, order, rng):
        stock, coming = state
        net = stock - rng.poisson(5)
        return (max(net, 0) + coming, order), float(decimal.Decimal(max(net, -4 * net)))

    with warnings.catch_warnings(action="ignore"):
        return FunctionSimulator(step, (0, 0), num_actions=16)


def function_speed():
    """The speed of a plain function.

    The bare loop steps the batched lost-sales-4 under a 48 × 48 network on one core, at the best of
    three batch sizes. The other rows have both cores. Phantoms are timed as whole calls of
    `Lookahead` under the trained policy, with their calls of the network and the learning of
    relative values. `train` has its defaults and seed 0, except that the two forms of serial, whose
    states never repeat, get 100 batches. The last row holds a call that numba cannot compile.
    """
    model, serial = PLAIN["lost-sales-4"](), STANDARD["serial"].make()
    for each in model, serial:
        train(each, iterations=1)
    before = _bare_speed()
    result = train(model)
    phantoms = _phantom_speed(model, result.policy)
    bare = (before + _bare_speed()) / 2

    def row(label, name, result):
        speed = result.simulated_steps / result.seconds
        gap = scorer.gap(name, result.act)[0]
        return [label, speed / 1e6, speed / bare, round(result.seconds), f"{gap:.2%}"]

    rows = [
        ["bare batched loop, lost-sales-4", bare / 1e6, 1.0, "-", "-"],
        ["phantoms, lost-sales-4", phantoms / 1e6, phantoms / bare, "-", "-"],
        row("`train`, lost-sales-4", "lost-sales-4", result),
        row("`train`, serial as a function", "serial", train(PLAIN["serial"](), iterations=100)),
        row("`train`, serial batched", "serial", train(serial, iterations=100)),
        row("`train`, lost-sales-2 in Python", "lost-sales-2", train(_uncompiled())),
    ]
    return table(["", "million steps/s", "over the bare loop", "seconds", "gap"], rows)


def _plain_run(name):
    result, total, early = timed_run(PLAIN[name](), 0, [EARLY])
    gap, error = scorer.gap(name, result.act)
    shares = scorer.gap(name, early[0])[0] if early else gap, gap, error
    row = [name, *(f"{share:.2%}" for share in shares), round(total)]
    print(row, flush=True)
    return row


def plain_functions():
    """Inventories and queues as plain functions.

    The same nine, as `benchmarks/plain.py` writes them, under the same scorer. `train(model)` on
    seed 0 alone, with one core. Seconds include scoring.
    """
    rows = two_at_a_time(_plain_run, list(PLAIN)).values()
    return table(["problem", f"gap after {EARLY} s", "at the end", "error", "seconds"], rows)


def _tuning_run(name):
    family, model, standard = FAMILIES[name], PLAIN[name](), STANDARD[name]
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = tune_rule(
            model, family.rule, family.start, bounds=(0, family.upper), integers=family.integers
        )
    total = time.perf_counter() - began
    excess = (1 + scorer.gap(name, result.act)[0]) * standard.reference / standard.rule_cost - 1
    points = (", ".join(f"{value:.3g}" for value in x) for x in (family.start, result.x.tolist()))
    row = [name, *points, f"{excess:+.2%}", result.evaluations, round(total)]
    print(row, result.stopped, flush=True)
    return row


def tuned_rules():
    """Tuning the textbook rules.

    `tune_rule` on the plain functions, with the rules and bounds of `benchmarks/rules.py`, seed 0
    and one core. The excess is over the textbook rule at its known parameters, by the scorer above.
    On six-class the parameters are the classes' ranks. Seconds include compiling and scoring.
    """
    rows = two_at_a_time(_tuning_run, list(FAMILIES)).values()
    return table(["problem", "start", "found", "excess", "points tried", "seconds"], rows)


BENCHMARKS = [function_speed, plain_functions, tuned_rules]
