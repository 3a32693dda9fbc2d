import numpy as np
import pytest
import torch

from support import assert_mean, gradient, slope, tensor
from torchsa import ScoreFunction, WeakDerivative, hahn_jordan
from torchsa.models import MarkovChain

COSTS = tensor([-1.0, 0.0, 1.0])


def matrix(p):
    return torch.stack(
        [tensor([0.8, 0.2, 0]), torch.stack([0.2 + 0 * p, 0.8 - p, p]), tensor([0, 0.2, 0.8])]
    )


def stationary(p):
    return torch.linalg.solve((torch.eye(3) - matrix(p) + 1).T, torch.ones(3, dtype=torch.float64))


@pytest.fixture
def p():
    return tensor(0.2, grad=True)


def make(p):
    return MarkovChain(lambda: matrix(p), COSTS, initial=[1, 0, 0])


def estimate(p, estimator, steps, chains, seed=0, burn_in=0):
    chain = make(p)
    sampler = chain.sampler(seed=seed, chains=chains)
    if burn_in:
        sampler.sample(burn_in)
    return gradient(estimator(chain, sampler.sample(steps)), [p])


@pytest.mark.parametrize(
    "estimator",
    [WeakDerivative(), WeakDerivative("coupled"), WeakDerivative("pasted"), ScoreFunction()],
)
def test_agrees_with_autograd_when_costs_have_parameters_too(p, estimator):
    chain = MarkovChain(lambda: matrix(p), lambda: 40 * COSTS + 50 * p * p)
    exact = gradient(stationary(p) @ (40 * COSTS + 50 * p * p), [p])
    torch.testing.assert_close(gradient(chain.cost(), [p]), exact)
    sampler = chain.sampler(seed=0)
    assert_mean(
        (gradient(estimator(chain, sampler.sample(50_000)), [p]) for _ in range(40)),
        exact,
        bias=0.02,
    )


@pytest.mark.slow
def test_score_function_has_bias_one_over_n_and_variance_n(p):
    plain, exact = ScoreFunction(1, baseline=False), gradient(stationary(p) @ COSTS, [p])
    lengths = [16, 32, 64]
    biases = [(estimate(p, plain, n, 60_000) - exact).abs().item() for n in lengths]
    assert slope(lengths, biases) == pytest.approx(-1, abs=0.25)
    chain, lengths = MarkovChain(lambda: matrix(p), COSTS + 3), [50, 200, 800]
    sampler = chain.sampler(seed=0)
    runs = [
        [gradient(plain(chain, sampler.sample(n)), [p]).item() for _ in range(200)] for n in lengths
    ]
    assert slope(lengths, np.var(runs, 1)) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_weak_derivative_has_geometric_bias_and_bounded_variance(p):
    """The paper's algorithm: burn in, branch once, and follow the phantoms until they meet."""
    estimator = WeakDerivative("coupled", branches=10**6)
    exact = gradient(stationary(p) @ COSTS, [p])
    biases = [
        (estimate(p, estimator, 1, 300_000, burn_in=m) - exact).abs().item() for m in range(4)
    ]
    rate = np.exp(np.polyfit(range(4), np.log(biases), 1)[0])
    assert rate == pytest.approx(0.4, abs=0.06)  # the eigenvalue that moves the middle state's mass
    horizons = [100, 1000, 10_000]
    runs = [
        [
            estimate(p, WeakDerivative("coupled", horizon=n), 1, 50, seed, 20).item()
            for seed in range(n, n + 100)
        ]
        for n in horizons
    ]
    assert slope(horizons, np.var(runs, 1)) == pytest.approx(0, abs=0.15)


def test_hahn_jordan_triplet_gives_the_gradient(p):
    weight, plus, minus = hahn_jordan(torch.autograd.functional.jacobian(matrix, p))
    future = sum(torch.matrix_power(matrix(p), k) @ COSTS for k in range(200))
    torch.testing.assert_close(
        (stationary(p) * weight @ (plus - minus) @ future)[None], gradient(make(p).cost(), [p])
    )
