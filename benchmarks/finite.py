"""Finite decision problems."""

import functools

import numpy as np
from harness import seconds, table

from torchsa.models import (
    FiniteMDP,
    QFactors,
    TabularPolicy,
    from_gymnasium,
    problems,
)
from torchsa.models.problems.finite import PAPER_POLICY
from torchsa.trainers import QLearning, compare, train


def dense(states=100, actions=4):
    random = np.random.default_rng(0)
    return random.dirichlet(np.ones(states), (actions, states)), random.random((states, actions))


def sampling():
    """Sampling.

    One chain on a dense random model with 100 states. torchsa draws an action, a move and a cost
    at each step; quantecon's `MarkovChain.simulate_indices` draws only the move of the same chain.
    From a million steps on torchsa uses both cores, and quantecon always uses one.
    """
    from quantecon import MarkovChain

    rows = []
    for actions, steps in (1, 10**6), (4, 10**5), (4, 10**6), (4, 10**7):
        transitions, costs = dense(100, actions)
        sampler = FiniteMDP(transitions, costs).sampler(TabularPolicy(100, actions), seed=0)
        chain = MarkovChain(transitions.mean(0))
        ours, peer = seconds(
            functools.partial(sampler.sample, steps),
            functools.partial(chain.simulate_indices, steps, random_state=0),
            repeats=15,
        )
        rows.append([actions, steps, steps / ours / 1e6, steps / peer / 1e6, peer / ours])
    return table(["actions", "steps", "million steps/s", "quantecon", "ratio"], rows)


def estimators():
    """Estimators on the paper's two-state problem.

    4,000 estimates from 1,000 steps each, at the paper's policy, with exponential parameters. The
    exact gradient has length 88. Variance is summed over its six components; the paper's figure
    for its weak derivative is 22.9. A bias near the noise is no sign of any bias.
    """
    policy = TabularPolicy.from_probabilities(PAPER_POLICY)
    rows = compare(problems.two_state(), policy, repeats=4000)
    cells = [[r.estimator, r.variance, r.bias, r.noise, 1000 * r.seconds] for r in rows]
    return table(["estimator", "variance", "bias", "noise", "milliseconds"], cells)


def tabular_tasks():
    """Gymnasium's tabular tasks.

    `train` with its defaults at discount 0.99, on seeds 0 to 4. The gap is from the exact optimum.
    """
    rows = []
    for task in "FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1":
        for algorithm in "weak-derivative", "q-learning":
            runs = [train(from_gymnasium(task), algorithm=algorithm, seed=s) for s in range(5)]
            gap = max(abs(run.value / run.optimum - 1) for run in runs)
            time = float(np.median([run.seconds for run in runs]))
            rows.append([task, algorithm, f"{gap:.2%}", runs[0].steps, time])
    return table(["task", "algorithm", "worst gap", "steps", "median seconds"], rows)


def q_updates():
    """Q-learning's speed.

    A dense random model with 100 states and 4 actions, at discount 0.9, against pymdptoolbox's
    `QLearning`. Both times include sampling. torchsa changes its policy every 50,000 steps.
    """
    from mdptoolbox.mdp import QLearning as Peer

    transitions, costs = dense()
    q = QFactors(100, 4)
    learning, sampler = QLearning(q), FiniteMDP(transitions, costs, discount=0.9).sampler(q, seed=0)
    ours, peer = seconds(
        lambda: [learning.update(sampler.sample(50_000)) for _ in range(40)],
        lambda: Peer(transitions, -costs, 0.9, n_iter=20_000).run(),
    )
    return table(
        ["million updates/s", "pymdptoolbox", "ratio"], [[2 / ours, 0.02 / peer, 100 * peer / ours]]
    )


def monotone():
    """What monotone Q-learning gains.

    The greedy policy's gap to the optimum on `problems.replacement()`, over 50 seeds, with the
    policy changed every 100 steps. The gain is paired, with its standard error.
    """
    mdp, marks = problems.replacement(), [300, 1000, 3000, 10_000, 30_000]
    best, gaps = mdp.solve().value, np.zeros((2, 50, len(marks)))
    for form, seed in np.ndindex(2, 50):
        q = QFactors(mdp.num_states, mdp.num_actions)
        learning = QLearning(q, monotone="increasing" if form else None)
        sampler = mdp.sampler(q, seed=seed)
        for steps in range(100, marks[-1] + 1, 100):
            learning.update(sampler.sample(100))
            if steps in marks:
                gaps[form, seed, marks.index(steps)] = 100 * (
                    mdp.cost(np.eye(2)[q.values.argmin(1)]) / best - 1
                )
    gain = gaps[0] - gaps[1]
    columns = marks, *gaps.mean(1), gain.mean(0), gain.std(0, ddof=1) / 50**0.5
    rows = [
        [n, f"{a:.2f}%", f"{b:.2f}%", f"{g:+.2f} ± {e:.2f}"]
        for n, a, b, g, e in zip(*columns, strict=True)
    ]
    return table(["steps", "plain", "monotone", "gain in points"], rows)


BENCHMARKS = [estimators, tabular_tasks, sampling, q_updates, monotone]
