"""Gaps on the standard problems, from plain loops of their own. Every rule meets the same noise."""

import functools

import numba
import numpy as np
import torch

from torchsa.models.problems.standard import STANDARD

RUNS = {  # chains, steps of warm-up, steps that count
    "five-periods": (100_000, 0, 5),
    "criss-cross-medium": (8000, 500, 3000),
    "criss-cross-heavy": (4000, 10_000, 10_000),
    "six-class": (3000, 5000, 7000),
}
USUAL_RUN = 4000, 100, 1000


def best_priority(jobs):
    """On six-class: 1, 2, 0 at the first station, and 5, 4, 3 at the second."""
    return ((jobs.view(-1, 2, 3) > 0) * torch.tensor([[1, 3, 2], [1, 2, 3]])).argmax(2)


@numba.njit(cache=True)
def _tick(jobs, actions, events, sources, changes, paid):
    for chain, event in enumerate(events):
        paid[chain] = jobs[chain].sum()
        source = sources[event]
        if jobs.shape[1] == 3:
            served = source == 1 or source == 2 * actions[chain, 0]
        else:
            served = source % 3 == actions[chain, source // 3]
        if source < 0 or (served and jobs[chain, source] > 0):
            for k in range(jobs.shape[1]):
                jobs[chain, k] += changes[event, k]


def _queue_step(simulator):
    """Queues need about 10⁸ steps, so theirs are compiled."""
    sources = simulator._sources.masked_fill(simulator._arrivals, -1).numpy()

    def step(jobs, actions, events):
        paid = np.empty(len(jobs))
        actions = actions.view(len(jobs), -1).numpy()
        _tick(jobs.numpy(), actions, events.numpy(), sources, simulator._changes.numpy(), paid)
        return jobs, torch.from_numpy(paid)

    return step


@numba.njit(cache=True)
def _number(numbers, jobs):
    """Each state's number, and the rows at which a new one was given."""
    found, new = np.empty(len(jobs), np.int64), []
    for row in range(len(jobs)):
        key = 0
        for count in jobs[row]:
            key = key * 2 ** (60 // jobs.shape[1]) + int(count)
        known = len(numbers)
        found[row] = numbers.setdefault(key, known)
        if found[row] == known:
            new.append(row)
    return found, np.array(new, np.int64)


def _remembering(rule):
    """A queue's rule is asked about each state once. Queues over 1,023 may be confused."""
    numbers = numba.typed.Dict.empty(numba.int64, numba.int64)
    table = np.empty((10**8, 2), np.int8)

    def act(jobs):
        found, new = _number(numbers, jobs.numpy())
        if len(new):
            table[found[new]] = rule(jobs[new]).view(len(new), -1)
        return torch.from_numpy(table.take(found, 0))

    return act


@torch.no_grad()
def costs(name, rule, share):
    simulator = STANDARD[name].make()
    chains, warm_up, steps = RUNS.get(name, USUAL_RUN)
    chains = int(chains * share)
    generator = torch.Generator().manual_seed(1)
    states, total = simulator.reset(chains, generator), torch.zeros(chains, dtype=torch.float64)
    step = simulator.step
    if hasattr(simulator, "_sources"):
        step, rule = _queue_step(simulator), _remembering(rule)
    for t in range(-warm_up, steps):
        states, cost = step(states, rule(states), simulator.noise(chains, generator))
        if t >= 0:
            total += cost
    return total / (steps if warm_up else 1)


@functools.cache
def _control(name, share):
    """A rule whose cost is known, and its runs."""
    standard = STANDARD[name]
    if name == "six-class":
        return standard.reference, costs(name, best_priority, share)
    return standard.rule_cost, costs(name, standard.make().rule, share)


def gap(name, rule, share=1.0):
    """The excess over the reference, and its standard error, from a `share` of the chains."""
    known, control = _control(name, share)
    paired = (known + costs(name, rule, share) - control) / STANDARD[name].reference
    return paired.mean().item() - 1, paired.std().item() / len(paired) ** 0.5
