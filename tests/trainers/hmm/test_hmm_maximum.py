"""Fits to generated series, against a maximum found with only NumPy and SciPy."""

import numpy as np
import pytest
from scipy import optimize, special, stats

from torchsa.trainers import fit_hmm

TRANSITIONS = {
    2: np.array([[0.9, 0.1], [0.2, 0.8]]),
    3: np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.15, 0.15, 0.7]]),
}


def law(family, states, theta):
    """A distribution for each state, from log rates, or from means and then log deviations."""
    if family == "poisson":
        return stats.poisson, [np.exp(theta)]
    return stats.norm, [theta[:states], np.exp(theta[states:])]


def generate(family, states, theta, steps=150):
    random = np.random.default_rng(0)
    path = [0]
    for _ in range(steps - 1):
        path.append(random.choice(states, p=TRANSITIONS[states][path[-1]]))
    distribution, arguments = law(family, states, theta)
    draws = distribution.rvs(*arguments, size=(steps, states), random_state=random)
    return draws[range(steps), path]


def log_likelihood(y, family, states, x, stationary):
    """The product of diag(densities) A over the rows, taken in pairs, for every first state.

    The likelihood is linear in the start, so the best free start is a single state.
    """
    logits, theta = np.split(x, [states**2])
    transition = special.softmax(logits.reshape(states, states), axis=1)
    distribution, arguments = law(family, states, theta)
    log_density = distribution.logpmf if family == "poisson" else distribution.logpdf
    logs = log_density(y[:, None], *arguments)
    top = logs.max(1, keepdims=True)
    factors = np.exp(logs - top)[:, :, None] * transition
    total = top.sum()
    while len(factors) > 1:
        if len(factors) % 2:
            factors = np.concatenate([factors, np.eye(states)[None]])
        factors = factors[::2] @ factors[1::2]
        scales = factors.sum((1, 2), keepdims=True)
        factors /= scales
        total += np.log(scales).sum()
    by_first_state = factors[0].sum(1)
    if not stationary:
        return total + np.log(by_first_state.max())
    values, vectors = np.linalg.eig(transition.T)
    start = vectors[:, values.real.argmax()].real
    return total + np.log(start @ by_first_state / start.sum())


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.parametrize(
    ("family", "states", "theta"),
    [
        ("poisson", 2, np.log([4, 11])),
        ("poisson", 3, np.log([3, 12, 28])),
        ("gaussian", 2, np.array([0, 3, -0.3, 0.3])),
        ("gaussian", 3, np.array([0, 4, 9, -0.3, 0, 0.3])),
        ("gaussian-shared", 2, np.array([0, 3, 0.1])),
    ],
)
@pytest.mark.slow
def test_fit_reaches_the_maximum_that_scipy_finds(family, states, theta, stationary):
    y = generate(family, states, theta)
    truth = np.append(np.log(TRANSITIONS[states]), theta)
    best = optimize.minimize(
        lambda x: -log_likelihood(y, family, states, x, stationary), truth, tol=1e-4
    )
    fit = fit_hmm(y, states, family, stationary=stationary, restarts=6)
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)

    logits, found = np.split(best.x, [states**2])
    transition = special.softmax(logits.reshape(states, states), axis=1)
    assert fit.hmm.transition.detach().numpy() == pytest.approx(transition, abs=2e-3)
    _, arguments = law(family, states, found)
    for ours, theirs in zip(fit.hmm.emission.describe().values(), arguments, strict=True):
        assert ours == pytest.approx(np.broadcast_to(theirs, states), abs=5e-3)
