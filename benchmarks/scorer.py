"""Gaps on the standard problems, from plain loops of their own. Every rule meets the same noise."""

import functools

import numba
import numpy as np
import torch

from torchsa.models.problems.standard import STANDARD
from torchsa.models.simulators.action_cache import ActionCache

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


def _stepper(simulator):
    """Queues need about 10⁸ steps, so theirs are compiled."""
    if not hasattr(simulator, "_sources"):
        return simulator.step
    sources = simulator._sources.masked_fill(simulator._arrivals, -1).numpy()

    def step(jobs, actions, events):
        paid = np.empty(len(jobs))
        actions = actions.view(len(jobs), -1).numpy()
        _tick(jobs.numpy(), actions, events.numpy(), sources, simulator._changes.numpy(), paid)
        return jobs, torch.from_numpy(paid)

    return step


@torch.no_grad()
def costs(name, rule, share):
    simulator = STANDARD[name].make()
    chains, warm_up, steps = RUNS.get(name, USUAL_RUN)
    chains = int(chains * share)
    generator = torch.Generator().manual_seed(1)
    states, total = simulator.reset(chains, generator), torch.zeros(chains, dtype=torch.float64)
    step, remembered = _stepper(simulator), ActionCache(rule)
    for t in range(-warm_up, steps):
        states, cost = step(states, remembered(states), simulator.noise(chains, generator))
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
