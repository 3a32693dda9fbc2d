"""Staff a call centre by the hour, so that in each at most 20% of the callers wait a minute."""

import math
import time

import numpy as np

from torchsa.models import FunctionSimulator, Integer
from torchsa.trainers import distill, train

CALLS = np.array([30, 70, 110, 120, 100, 80, 95, 105, 85, 60, 40, 25])  # in each hour of the day
TALK, PATIENCE = 5.0, 4.0  # mean minutes


def step(hour, agents, rng):
    """An hour of calls. A caller who would wait too long hangs up, and counts as late."""
    calls, late = np.zeros(12), np.zeros(12)
    free_at = rng.exponential(TALK, 20)[:agents] * (np.arange(agents) < CALLS[hour] * TALK / 60)
    for now in np.sort(rng.uniform(0, 60, rng.poisson(CALLS[hour]))):
        agent, talk, patience = free_at.argmin(), rng.exponential(TALK), rng.exponential(PATIENCE)
        wait = max(free_at[agent] - now, 0.0)
        calls[hour] += 1
        late[hour] += wait > min(1.0, patience)
        if wait <= patience:
            free_at[agent] = now + wait + talk
    return (hour + 1) % 12, 25.0 * agents, {"late": (late, calls), "calls": calls.sum()}


def erlang_c(hour):
    """The textbook roster, which knows nothing of callers who hang up."""
    load = CALLS[hour] * TALK / 60
    for agents in range(math.floor(load) + 1, 21):
        queued = load**agents / math.factorial(agents) * agents / (agents - load)
        waits = queued / (queued + sum(load**k / math.factorial(k) for k in range(agents)))
        if waits * math.exp((load - agents) / TALK) <= 0.2:
            return agents


day = {"time_limit": 12, "discount": 1}
centre = FunctionSimulator(step, 0, actions=Integer(1, 20), limits={"late": 0.2}, **day)
folder = time.strftime("runs/call-centre-%Y%m%d-%H%M%S")
result = train(centre, start=erlang_c, deterministic=True, iterations=60, logdir=folder)
roster = distill(centre, result, max_leaf_nodes=12)
print(result, roster.code, f"Open {folder}/report.html", sep="\n\n")
