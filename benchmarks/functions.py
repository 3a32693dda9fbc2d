"""Plain functions as simulators: their speed, their results, and tuning their rules."""

import decimal
import functools
import time
import warnings

import numba
import numpy as np
import scorer
import torch
from control import timed_run, warm_up
from harness import seconds, table, two_at_a_time
from plain import PLAIN, lost_sales_4_step
from rules import FAMILIES

from torchsa.models import FunctionSimulator
from torchsa.models.functions.jit.stream import open_stream
from torchsa.models.problems.standard import STANDARD
from torchsa.trainers import train, tune_rule

EARLY = 10
BARE_STEPS = 2**23


@numba.njit(inline="always")
def _base_stock(state):
    return max(0, min(5, 29 - state[0] - state[1] - state[2] - state[3]))


def _bare_speed():
    """Steps a second on one core: the function and the textbook rule in one numba loop."""
    step = numba.njit(lost_sales_4_step, inline="always")

    @numba.njit
    def run(rng):
        state, total = (0, 0, 0, 0), 0
        for _ in range(BARE_STEPS):
            state, cost = step(state, _base_stock(state), rng)
            total += cost
        return total / BARE_STEPS

    @numba.njit
    def run_on_ours(seed):
        return run(open_stream(seed))

    rng = np.random.default_rng(0)
    jobs = functools.partial(run, rng), functools.partial(run_on_ours, np.uint64(1))
    assert all(abs(job() - STANDARD["lost-sales-4"].rule_cost) < 0.05 for job in jobs)
    return [BARE_STEPS / time for time in seconds(*jobs, repeats=5)]


def _uncompiled():
    def step(state, order, rng):
        stock, coming = state
        net = stock - rng.poisson(5)
        return (max(net, 0) + coming, order), float(decimal.Decimal(max(net, -4 * net)))

    with warnings.catch_warnings(action="ignore"):
        return FunctionSimulator(step, (0, 0), num_actions=16)


def function_speed():
    """The speed of a plain function.

    The limit is lost-sales-4's function and its textbook rule, compiled into one bare loop on one
    core, which learns nothing. `train` has its defaults and seed 0, except that the two forms of
    serial, whose states never repeat, get 100 batches. The last row holds a call that numba cannot
    compile.
    """
    model, serial = PLAIN["lost-sales-4"](), STANDARD["serial"].make()
    for each in model, serial:
        train(each, iterations=2)
    on_numpy, limit = _bare_speed()

    def row(label, name, problem, cores=2, **options):
        torch.set_num_threads(cores)
        result = train(problem, **options)
        speed = result.simulated_steps / result.seconds
        gap = scorer.gap(name, result.act)[0]
        return [label, cores, speed / 1e6, speed / limit, round(result.seconds), f"{gap:.2%}"]

    rows = [
        ["the limit, with our `rng`", 1, limit / 1e6, 1.0, "-", "-"],
        ["the same loop with NumPy's", 1, on_numpy / 1e6, on_numpy / limit, "-", "-"],
        row("`train`, lost-sales-4", "lost-sales-4", model, cores=1),
        row("`train`, lost-sales-4", "lost-sales-4", model),
        row("`train`, serial as a function", "serial", PLAIN["serial"](), iterations=100),
        row("`train`, serial batched", "serial", serial, iterations=100),
        row("`train`, lost-sales-2 in Python", "lost-sales-2", _uncompiled()),
    ]
    return table(["", "cores", "million steps/s", "over the limit", "seconds", "gap"], rows)


def _plain_run(name):
    result, total, early = timed_run(PLAIN[name](), 0, [EARLY])
    gap, error = scorer.gap(name, result.act)
    shares = scorer.gap(name, early[0][1])[0] if early else gap, gap, error
    row = [name, *(f"{share:.2%}" for share in shares), round(total)]
    print(row, flush=True)
    return row


def plain_functions():
    """Inventories and queues as plain functions.

    The same nine, as `benchmarks/plain.py` writes them, under the same scorer. `train(model)` on
    seed 0 alone, with one core. Seconds include scoring.
    """
    rows = two_at_a_time(_plain_run, list(PLAIN), warm_up).values()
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
    rows = two_at_a_time(_tuning_run, list(FAMILIES), warm_up).values()
    return table(["problem", "start", "found", "excess", "points tried", "seconds"], rows)


BENCHMARKS = [function_speed, plain_functions, tuned_rules]
