"""Systems of many parts: the defaults beside a rule, and how they grow and carry over."""

import copy
import time

import numpy as np
import torch
from harness import in_new_process, resident, table, two_at_a_time
from many_parts import SYSTEMS, cross_dock, stores
from parts_scorer import tuned_rule
from race import our_curve

from torchsa.models import SharedPolicy
from torchsa.trainers import PerturbationLoss, PerturbationSettings, train, tune_rule

CORE_SECONDS = 30


def costs(system, act):
    """Of independent runs, by a plain loop on NumPy's own generators. Rewards are negated."""
    limit = system.members.get("time_limit")
    runs, warm_up, steps = (500, 0, limit) if limit else (40, 100, 800)
    rngs = [np.random.default_rng([7, run]) for run in range(runs)]
    start = system.start if callable(system.start) else lambda _: copy.deepcopy(system.start)
    states = dict(enumerate(map(start, rngs)))
    totals = np.zeros(runs)
    for now in range(warm_up + steps):
        actions = act(list(states.values())) if states else []
        for run, action in zip(list(states), actions, strict=True):
            states[run], cost, *ended = system.step(states[run], action, rngs[run])
            totals[run] += cost * (now >= warm_up)
            if any(ended):
                del states[run]
    return totals * (-1 if system.members.get("maximize") else 1) / (1 if limit else steps)


def rule_costs(system):
    x = None
    if system.x0:
        tuned = tune_rule(system.model(), system.rule, system.x0, bounds=system.bounds, seconds=10)
        x = tuned.x.tolist()
    return costs(system, lambda states: [system.rule(state, x) for state in states])


def excess(ours, theirs):
    shares = (ours - theirs) / abs(theirs.mean())
    return f"{shares.mean():+,.2%} ± {shares.std() / len(shares) ** 0.5:.2%}"


def _entry(name):
    system, rule = SYSTEMS[name](), tuned_rule(name)
    result = train(system.model())
    gap = excess(costs(system, result.act), costs(system, lambda s: list(map(rule, s))))
    return [name, system.rule_name, gap, round(result.seconds)]


def many_parts():
    """Systems of many parts.

    How much more `train`'s policy costs than a rule that knows the system's structure, whose
    parameters `tune_rule` has set. It is `train(model)` with no other argument, on one core. The
    scorer is a plain loop. The systems are in `benchmarks/many_parts.py`. The defaults were chosen
    on others of the first seven kinds, and on none like the last three.
    """
    rows = two_at_a_time(_entry, list(SYSTEMS)).values()
    return table(["system", "rule", "torchsa", "seconds"], rows)


def _on_cores(cores, seed):
    torch.set_num_threads(cores)
    curve = our_curve(("cross-dock-50", seed), time.perf_counter, [CORE_SECONDS])
    return curve[-1].gap


def _batches_a_second(cores):
    torch.set_num_threads(cores)
    model, times = cross_dock(50).model(), []
    train(model, iterations=120, callback=lambda _: times.append(time.perf_counter()))
    return 100 / (times[-1] - times[-101])


def parts_on_two_cores():
    """Fifty stores on two cores.

    `train` with its defaults on cross-dock-50. The speed is that of batches 21 to 120, as the
    median of three runs that take turns. The gap is from the tuned rule after 30 seconds by the
    clock, without compiling, for seeds 0 to 2.
    """
    one, two = np.median([[_batches_a_second(cores) for cores in (1, 2)] for _ in range(3)], 0)
    gaps = ", ".join(f"{_on_cores(2, seed):.2%}" for seed in range(3))
    header = ["batches a second on one core", "on two", "ratio", "gap after 30 s on two"]
    return table(header, [[float(one), float(two), float(two / one), gaps]])


def _batch_of(count):
    torch.set_num_threads(1)
    model = cross_dock(count).model()
    policy = SharedPolicy(model, seed=0)
    loss = PerturbationLoss(model, PerturbationSettings(most_pairs=16), seed=0)
    for _ in range(20):
        loss(policy)
    steps, began = loss.simulated_steps, time.perf_counter()
    for _ in range(40):
        loss(policy)
    micros = 1e6 * (time.perf_counter() - began) / (loss.simulated_steps - steps)
    return [count, sum(map(torch.numel, policy.parameters())), micros, round(resident("VmHWM"))]


def more_parts():
    """Ten times the parts.

    The cross-dock, in batches of 16 pairs on one core. A step includes the policy and the
    simulator. Memory is the peak of the whole process.
    """
    rows = [in_new_process(_batch_of, count)[0] for count in (50, 500)]
    return table(["parts", "weights", "microseconds a step", "MB"], rows)


def carrying_over():
    """From 10 stores to 50.

    How much more a policy costs on 50 stores than their tuned echelon base-stock rule. Training has
    30 seconds on two cores.
    """
    few, many = stores(10), stores(50)
    model, reference = many.model(), rule_costs(many)
    learned = train(few.model(), seconds=30)
    acts = {
        "learned on 10": model.controller(learned),
        "learned on 50": train(model, seconds=30).act,
    }
    return table(
        ["policy", "cost"], [[k, excess(costs(many, v), reference)] for k, v in acts.items()]
    )


BENCHMARKS = [many_parts, parts_on_two_cores, more_parts, carrying_over]
