"""How time and memory grow with the job, and fall with the cores."""

import numpy as np
import scipy.sparse as sp
import torch
from finite import dense
from harness import in_new_process, seconds, table

import torchsa
from torchsa import LMS
from torchsa.models import (
    HMM,
    FiniteMDP,
    GaussianEmission,
    MLPPolicy,
    Simulation,
    TabularPolicy,
    problems,
)


def _gradient_step(shape, states, actions, steps):
    if shape == "ring":
        place = np.arange(states)
        moves = [(place + 1 - u) % states for u in range(actions)]
        matrices = [sp.csr_array((np.ones(states), (place, target))) for target in moves]
        mdp = FiniteMDP(matrices, np.random.default_rng(0).random((states, actions)))
    else:
        mdp = problems.random_mdp(states, actions)
    policy = TabularPolicy(states, actions)
    sampler, estimator = mdp.sampler(policy, seed=0), torchsa.WeakDerivative()
    return seconds(lambda: estimator(policy, sampler.sample(steps)).backward(), repeats=3)[0]


def scaling():
    """Size.

    One batch, its pooled estimate and the backward pass, on sparse models: a ring, and a random
    graph with 5 successors a pair. Memory is the peak of a new process, imports included.
    """
    cases = [
        ("random", 1000, 4, 100_000),
        ("random", 10_000, 4, 100_000),
        ("random", 1000, 40, 100_000),
        ("random", 1000, 4, 1_000_000),
        ("random", 100_000, 4, 1_000_000),
        ("ring", 100_000, 4, 1_000_000),
    ]
    rows = [[*case, *in_new_process(_gradient_step, *case)] for case in cases]
    return table(["model", "states", "actions", "steps", "seconds", "peak MB"], rows)


def _network_step(width):
    problem = Simulation(problems.CartPole())
    policy = MLPPolicy(4, 2, hidden=(width, width), seed=0)
    sampler = problem.sampler(policy, seed=0, chains=64)
    estimator = torchsa.WeakDerivative("coupled", branches=256, horizon=100)
    time = seconds(lambda: estimator(policy, sampler.sample(32)).backward(), repeats=3)[0]
    return sum(param.numel() for param in policy.parameters()), time


def network_scaling():
    """Size of the network.

    One batch of 2,048 cart-pole steps, 512 coupled phantoms and the backward pass, for an
    `MLPPolicy` with two layers.
    """
    results = (in_new_process(_network_step, width) for width in (32, 100, 316, 1000, 3162))
    return table(["parameters", "seconds", "peak MB"], [[*row, peak] for row, peak in results])


def _shared_times():
    mdp, policy = FiniteMDP(*dense()), TabularPolicy(100, 4)
    hmm, x = HMM(16, GaussianEmission(np.arange(16), 1)), torch.ones(16, 200_000, 8).double()
    y, targets = hmm.sample(800_000, seed=0)[0].view(16, -1), x.sum(2)
    sampler = mdp.sampler(policy, seed=0, chains=64)
    jobs = {
        "sampling, 64 chains of 100,000 steps": lambda: sampler.sample(100_000),
        "HMM gradient, 16 states, 16 sequences of 50,000": lambda: hmm.log_prob(y).backward(),
        "LMS, 8 weights, 16 streams of 200,000": lambda: LMS(8, 0.01, streams=16).update(
            x, targets
        ),
    }
    for name, job in jobs.items():
        on = [lambda n=n, job=job: (torch.set_num_threads(n), job()) for n in (1, 2)]
        one, two = seconds(*on)
        yield name, 1000 * one, 1000 * two, one / two


def cores():
    """Two cores.

    Milliseconds with `torch.set_num_threads(1)` and `(2)`. The results are the same.
    """
    return table(["job", "one thread", "two", "ratio"], _shared_times())


BENCHMARKS = [scaling, network_scaling, cores]
