"""Distributions, SPSA, and the radio link."""

import functools

import numpy as np
import torch
from harness import in_new_process, seconds, table

import torchsa
from torchsa.models import problems
from torchsa.trainers import minimize


def distributions():
    """Estimators of an expectation.

    X is normal with mean 1 and deviation 2 in each coordinate, and the gradient is in both. Each
    cell is the variance of an estimate from 1,000 samples, summed over the gradient, and then its
    time in milliseconds. The smooth cost is |X|², and the step counts the coordinates above 0.
    """
    costs = {"smooth": lambda x: x.square().sum(1), "step": lambda x: (x > 0).sum(1)}
    methods = [{}, {"coupled": False}, {"method": "score-function"}, {"method": "pathwise"}]
    generator, rows = torch.Generator().manual_seed(0), []

    def estimate(cost, size, options):
        params = torch.tensor([[1.0], [2.0]]).repeat(1, size).requires_grad_()
        law = torch.distributions.Normal(*params)
        torchsa.expectation(cost, law, generator=generator, **options).backward()
        return params.grad

    for (name, cost), size in ((item, size) for item in costs.items() for size in (1, 30)):
        rows.append([name, size])
        for options in methods[: 4 if name == "smooth" else 3]:
            once = functools.partial(estimate, cost, size, options)
            variance = torch.stack([once() for _ in range(300)]).var(0).sum()
            rows[-1].append(f"{variance:.2g}, {1000 * seconds(once)[0]:.1f} ms")
        rows[-1] += ["refused"] * (name == "step")
    return table(
        ["cost", "size", "weak derivative", "uncoupled", "score function", "pathwise"], rows
    )


def _network_steps(count, early):
    def steps(width, count):
        network = torch.nn.Sequential(*(torch.nn.Linear(width, width) for _ in range(10)))
        estimator, x = torchsa.SPSA(network.parameters(), seed=0), torch.ones(1, width)
        optimizer = torch.optim.SGD(network.parameters(), lr=1e-9)
        network(x)
        for _ in range(count):
            if early:
                optimizer.zero_grad()
            loss = estimator(lambda: network(x).tanh().sum())
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()

    steps(10, 1)  # loads the code
    steps(1000, count)


def spsa_memory():
    """SPSA's memory.

    Three steps on a network of 10 million float32 parameters (40 MB), against a process that only
    builds and runs it. The extra is resident memory, and includes the gradient.
    """
    idle, rows = in_new_process(_network_steps, 0, False)[1], []
    for early in True, False:
        extra = in_new_process(_network_steps, 3, early)[1] - idle
        rows.append([f"{'before' if early else 'after'} the estimator", extra, extra / 40.04])
    return table(["`zero_grad()`", "extra MB", "copies of the parameters"], rows)


def modulation():
    """The modulation threshold.

    `minimize` with 600 evaluations from 0.8, against a grid of step 0.02. Throughputs are then
    measured on 2,000 links for 200 steps.
    """
    radio = problems.AdaptiveModulation()
    measure = functools.partial(radio.throughput, seed=1, links=2000, steps=200)
    best = max(np.arange(0, 1, 0.02).tolist(), key=measure)
    options = {"bounds": (0, 1), "common_random_numbers": True}
    found = [
        minimize(lambda x, seed: -radio.throughput(x, seed), 0.8, 600, seed=s, **options).x.item()
        for s in range(5)
    ]
    worst = min(found, key=measure)
    return table(
        ["", "threshold", "throughput"],
        [
            ["grid", best, f"{measure(best):.4f}"],
            ["worst of 5 seeds", worst, f"{measure(worst):.4f}"],
        ],
    )


BENCHMARKS = [distributions, spsa_memory, modulation]
