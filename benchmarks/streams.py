"""Hidden Markov models and LMS."""

import contextlib
import functools
import io
import logging
import pathlib
import tempfile
import time

import numpy as np
import torch
from harness import in_new_process, seconds, table

from torchsa import LMS
from torchsa.models import HMM, GaussianEmission
from torchsa.trainers import RecursiveMLE


def three_states():
    moves = [[0.95, 0.03, 0.02], [0.05, 0.9, 0.05], [0.02, 0.08, 0.9]]
    return HMM.from_probabilities(None, moves, GaussianEmission([-2, 0, 3], [1, 0.7, 1.5]))


def _gradient_times(states, steps):
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.hidden_markov_model.inference import hmm_filter
    from hmmlearn.hmm import GaussianHMM

    hmm = HMM(states, GaussianEmission(2.0 * np.arange(states), 1))
    y = hmm.sample(steps, seed=0)[0]

    @jax.jit
    @jax.value_and_grad
    def theirs(params, y):
        moves, start, mean, log_std = params
        logs = jax.scipy.stats.norm.logpdf(y[:, None], mean, jax.numpy.exp(log_std))
        return hmm_filter(jax.nn.softmax(start), jax.nn.softmax(moves), logs).marginal_loglik

    params = [jax.numpy.array(p.detach().numpy()) for p in hmm.parameters()]
    data = jax.numpy.array(y.numpy())
    assert np.isclose(theirs(params, data)[0], hmm.log_prob(y).item())
    peer = GaussianHMM(states, n_iter=1, init_params="", implementation="scaling")
    peer.startprob_, peer.transmat_ = hmm.initial.detach().numpy(), hmm.transition.detach().numpy()
    peer.means_, peer.covars_ = 2.0 * np.arange(states)[:, None], np.ones((states, 1))
    return seconds(
        lambda: hmm.log_prob(y).backward(),
        lambda: jax.block_until_ready(theirs(params, data)),
        lambda: peer.fit(y.numpy()[:, None]),
    )


def hmm_gradient():
    """HMM likelihood and gradient.

    Milliseconds for 100,000 scalar Gaussian observations in float64, against dynamax's compiled
    value and gradient, and one EM pass of hmmlearn with `implementation="scaling"`.
    """
    logging.disable(logging.WARNING)
    rows = []
    for states in 4, 32:
        ours, *peers = _gradient_times(states, 100_000)
        rows.append([states, *(1000 * time for time in (ours, *peers)), min(peers) / ours])
    return table(["states", "torchsa", "dynamax", "hmmlearn", "ratio to the faster"], rows)


def online_hmm():
    """One online pass.

    200,000 points from a 3-state Gaussian model, from a cold start. Each seed has its own series.
    The gap is the true model's log-likelihood less the estimate's, in nats an observation on fresh
    data. hmmlearn (`implementation="scaling"`) is given just the iterations that each seed needs
    for a gap of 0.001, or 150 where it stays in a local maximum. Those give only a lower bound on
    the ratio.
    """
    from hmmlearn.hmm import GaussianHMM

    logging.disable(logging.WARNING)
    truth = three_states()
    series = [truth.sample(200_000, seed=seed)[0] for seed in range(5)]
    fresh = truth.sample(200_000, seed=5)[0]
    best = truth.log_prob(fresh).item()

    def ours(seed):
        learner = RecursiveMLE(3, seed=seed)
        learner.update(series[seed])
        return learner.estimate()

    def theirs(iterations, seed):
        peer = GaussianHMM(3, n_iter=iterations, implementation="scaling", random_state=seed)
        return peer.fit(series[seed].numpy()[:, None])

    def gap(peer):
        return (best - peer.score(fresh.numpy()[:, None])) / len(fresh)

    rows = []
    for seed, y in enumerate(series):
        peer, iterations = theirs(1, seed), 1
        peer.init_params = ""
        while gap(peer) > 0.001 and iterations < 150:
            peer, iterations = peer.fit(y.numpy()[:, None]), iterations + 1
        pair = functools.partial(ours, seed), functools.partial(theirs, iterations, seed)
        times, own = (
            seconds(*pair, repeats=3),
            (best - ours(seed).log_prob(fresh).item()) / len(fresh),
        )
        ratio = f"{'over ' * (gap(peer) > 0.001)}{times[1] / times[0]:.0f}"
        rows.append([seed, own, times[0], gap(peer), iterations, times[1], ratio])
    return table(
        ["seed", "gap", "seconds", "hmmlearn's gap", "iterations", "seconds", "ratio"], rows
    )


def _command(*arguments):
    """Its seconds, once the loops are loaded."""
    from torchsa.trainers.cli import main

    RecursiveMLE(3).update(three_states().sample(3000, seed=0)[0])
    began = time.perf_counter()
    with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()):
        main(list(arguments))
    assert pathlib.Path(arguments[-1], "model.pt").exists()
    return time.perf_counter() - began


def online_memory():
    """Speed and memory of `torchsa hmm --online`.

    The whole command reads a CSV file, learns 3 states, and writes each row's state probabilities
    and a plot. It is set beside `RecursiveMLE` alone on the same numbers in memory. Memory is the
    peak of the process.
    """
    rows = []
    for count in 10**6, 10**7:
        y = three_states().sample(count, seed=0)[0]
        with tempfile.TemporaryDirectory() as folder:
            with open(f"{folder}/y.csv", "w") as stream:
                for part in y.split(10**6):
                    stream.writelines(f"{v:.4f}\n" for v in part.tolist())
            flags = "--states=3", "--online", "--logdir", f"{folder}/run"
            whole, peak = in_new_process(_command, "hmm", f"{folder}/y.csv", *flags)
        (alone,) = seconds(lambda y=y: RecursiveMLE(3).update(y), repeats=1)
        rows.append([count, count / whole / 1e6, count / alone / 1e6, alone / whole, peak])
    return table(["rows", "million rows/s", "the learner alone", "ratio", "peak MB"], rows)


def lms():
    """LMS.

    100,000 steps, against padasip's `FilterLMS.run`. Both return every error and weight.
    """
    from padasip.filters import FilterLMS

    rows = []
    for size in 4, 16:
        x = torch.randn(
            100_000, size, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
        )
        y = x.sum(1)
        ours, peer = seconds(
            lambda size=size, x=x, y=y: LMS(size, 0.01).update(x, y, history=True),
            lambda size=size, x=x, y=y: FilterLMS(size, mu=0.01, w="zeros").run(
                y.numpy(), x.numpy()
            ),
            repeats=5,
        )
        rows.append([size, 0.1 / ours, 0.1 / peer, peer / ours])
    return table(["weights", "million steps/s", "padasip", "ratio"], rows)


BENCHMARKS = [hmm_gradient, online_hmm, online_memory, lms]
