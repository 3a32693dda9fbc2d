"""Tune the rule of a SimPy model, which cannot branch, on common random numbers."""

import numpy as np
import simpy

from torchsa.trainers import minimize

ARRIVAL_RATE = 1.0
WAITING_COST = 4.0  # for each hour that a job spends in the workshop
SPEED_COST = 1.0  # an hour, for each unit of the machine's speed


def hourly_cost(speed, seed, jobs=300):
    """One machine works off jobs in their order of arrival. The rule is its speed."""
    # A stream for each source of chance gives every rule the same jobs at the same times.
    arrivals, sizes = np.random.default_rng(seed).spawn(2)
    env = simpy.Environment()
    machine = simpy.Resource(env)
    stays = []

    def job(size):
        arrived = env.now
        with machine.request() as turn:
            yield turn
            yield env.timeout(size / float(speed))
        stays.append(env.now - arrived)

    def source():
        for _ in range(jobs):
            yield env.timeout(arrivals.exponential(1 / ARRIVAL_RATE))
            env.process(job(sizes.exponential()))

    env.process(source())
    env.run()
    return WAITING_COST * ARRIVAL_RATE * np.mean(stays) + SPEED_COST * float(speed)


found = minimize(hourly_cost, 8.0, 200, bounds=(1.2, 10), common_random_numbers=True)

for name, speed in ("start", 8.0), ("tuned", found.x.item()):
    cost = hourly_cost(speed, seed=1, jobs=5000)
    print(f"{name:6} speed {speed:.2f}  cost {cost:.2f} an hour")
