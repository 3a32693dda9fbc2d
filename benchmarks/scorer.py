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
def _key(jobs):
    """Queues over 1,023 may be confused."""
    key = 0
    for count in jobs:
        key = key * 2 ** (60 // len(jobs)) + count
    return key


@numba.njit(cache=True)
def _remember(known, jobs, actions):
    for row in range(len(jobs)):
        known[_key(jobs[row])] = 3 * actions[row, -1] + actions[row, 0]


@numba.njit(cache=True)
def _serve(known, chains, queues, clocks, totals, events, sources, changes, warm_up):
    """Each chain goes on to its end, or to a state whose action is not `known`."""
    for chain in chains:
        jobs, action = queues[chain], -1
        while clocks[chain] < events.shape[1]:
            if action < 0:
                action = known.get(_key(jobs), -1)
                if action < 0:
                    break
            if clocks[chain] >= warm_up:
                totals[chain] += jobs.sum()
            event = events[chain, clocks[chain]]
            source = sources[event]
            if len(jobs) == 3:
                served = source == 1 or source == 2 * (action % 3)
            else:
                served = source % 3 == (action % 3 if source < 3 else action // 3)
            if source < 0 or (served and jobs[source] > 0):
                for k in range(len(jobs)):
                    jobs[k] += changes[event, k]
                action = -1
            clocks[chain] += 1


@functools.lru_cache(1)
def _events(name, chains, steps):
    simulator, generator = STANDARD[name].make(), torch.Generator().manual_seed(1)
    return np.stack([simulator.noise(steps, generator).byte().numpy() for _ in range(chains)])


def _queue_totals(name, rule, chains, warm_up, steps):
    """Queues need about 10⁸ steps, so theirs are compiled, and a state's action is kept."""
    simulator, events = STANDARD[name].make(), _events(name, chains, warm_up + steps)
    sources = simulator._sources.masked_fill(simulator._arrivals, -1).numpy()
    network = sources, simulator._changes.long().numpy()
    known = numba.typed.Dict.empty(numba.int64, numba.int64)
    queues = simulator.reset(chains, None).long().numpy()
    clocks, totals, going = np.zeros(chains, int), np.zeros(chains), np.arange(chains)
    while len(going):
        actions = rule(torch.from_numpy(queues[going]).float())
        _remember(known, queues[going], actions.reshape(len(going), -1).numpy())
        _serve(known, going, queues, clocks, totals, events, *network, warm_up)
        going = going[clocks[going] < warm_up + steps]
    return torch.from_numpy(totals)


@torch.no_grad()
def costs(name, rule, share):
    simulator = STANDARD[name].make()
    chains, warm_up, steps = RUNS.get(name, USUAL_RUN)
    chains = int(chains * share)
    if hasattr(simulator, "_sources"):
        return _queue_totals(name, rule, chains, warm_up, steps) / steps
    generator = torch.Generator().manual_seed(1)
    states, total = simulator.reset(chains, generator), torch.zeros(chains, dtype=torch.float64)
    for t in range(-warm_up, steps):
        states, cost = simulator.step(states, rule(states), simulator.noise(chains, generator))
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
