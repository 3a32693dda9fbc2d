"""Oracles and statistics that the tests share. None of them uses the library's solvers."""

import pathlib

import numpy as np
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchsa import models

ROOT = pathlib.Path(__file__).parent.parent
PAPER_POLICY = [[0.2, 0.6, 0.2], [0.4, 0.4, 0.2]]


def tensor(values, grad=False):
    return torch.tensor(values, dtype=torch.float64, requires_grad=grad)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def gradient(loss, module):
    params = list(module.parameters()) if isinstance(module, torch.nn.Module) else module
    grads = torch.autograd.grad(loss, params, retain_graph=True, materialize_grads=True)
    return torch.cat([grad.flatten() for grad in grads]).double()


def assert_mean(samples, exact, bias=0.0, resolution=0.15):
    """The mean is within 4.5 standard errors, plus a relative `bias`, of `exact`.

    The errors must be small enough that an estimator wrong by `resolution` would be caught.
    """
    samples = samples if isinstance(samples, torch.Tensor) else torch.stack(list(samples))
    samples = samples.detach().double()
    exact = torch.as_tensor(exact, dtype=torch.float64).detach()
    error, size = samples.std(0) / len(samples) ** 0.5, exact.abs().max()
    assert 4.5 * error.max() <= resolution * size, f"too noisy to tell: {error.max() / size}"
    gap = (samples.mean(0) - exact).abs()
    assert (gap <= 4.5 * error + (bias + 1e-9) * size).all(), (samples.mean(0), exact, error)


def slope(x, y):
    """The exponent of a power law."""
    return np.polyfit(np.log(np.asarray(x, float)), np.log(np.asarray(y, float)), 1)[0]


def dense_model(seed, states=4, actions=3):
    random = np.random.default_rng(seed)
    transitions = random.dirichlet(np.ones(states) / 2, (actions, states))
    return torch.tensor(transitions), torch.tensor(random.normal(2, 3, (states, actions)))


def random_table(seed, states=4, actions=3):
    return torch.tensor(np.random.default_rng(seed).dirichlet(np.full(actions, 6.0), states))


def dense_cost(transitions, costs, table, discount=None, terminal=None):
    """A policy's cost from a uniform start, by dense algebra that autograd can differentiate."""
    chain, paid = torch.einsum("iu,uij->ij", table, transitions), (table * costs).sum(1)
    if terminal is not None:
        chain = chain * ~torch.tensor(terminal)
    eye = torch.eye(len(chain), dtype=chain.dtype)
    if discount is None:
        return torch.linalg.solve((eye - chain + 1).T, torch.ones_like(paid)) @ paid
    return torch.linalg.solve(eye - discount * chain, paid).mean()


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def assert_same_state(a, b):
    """Bit for bit."""
    if isinstance(a, dict):
        assert a.keys() == b.keys()
        for key in a:
            assert_same_state(a[key], b[key])
    elif isinstance(a, list | tuple):
        for x, y in zip(a, b, strict=True):
            assert_same_state(x, y)
    elif isinstance(a, torch.Tensor):
        torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
    else:
        assert a == b


def checkpoint(folder):
    return torch.load(pathlib.Path(folder) / "checkpoint.pt", weights_only=True)


class Regulator:
    """x' = 0.9 x + 0.5 u + 0.3 w at the cost x² + 0.2 u², in two coordinates, from x ~ N(0, 1)."""

    action_size = 2

    def reset(self, n, generator):
        return torch.randn(n, 2, generator=generator, dtype=torch.float64)

    noise = reset

    def step(self, x, u, w):
        return 0.9 * x + 0.5 * u + 0.3 * w, (x * x + 0.2 * u * u).sum(1)

    @staticmethod
    def exact(policy, discount):
        shrink, added = (0.9 + 0.5 * policy.gain) ** 2, 0.09 + 0.25 * policy.std**2
        steps, squares = 1, added / (1 - shrink)
        if discount is not None:
            steps = 1 / (1 - discount)
            squares = (1 + discount * steps * added) / (1 - discount * shrink)
        return ((1 + 0.2 * policy.gain**2) * squares + 0.2 * steps * policy.std**2).sum()


class Linear(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = torch.nn.Parameter(tensor([-0.3, -0.6]))
        self.std = torch.nn.Parameter(tensor([0.5, 0.8]))

    def forward(self, x):
        return torch.distributions.Normal(self.gain * x, self.std)


def tiny_hmm(family, seed=0, parametrization="exponential", stationary=False):
    mean = 3 * torch.arange(3.0)[:, None] + torch.rand(
        3, 2, generator=seeded(seed), dtype=torch.float64
    )
    std = tensor([[0.6, 1], [1, 0.7], [0.8, 1.2]])
    emission = {
        "scalar": lambda: models.GaussianEmission(mean[:, 0], std[:, 0]),
        "shared": lambda: models.GaussianEmission(mean[:, 0], 0.8, shared=True),
        "diagonal": lambda: models.GaussianEmission(mean, std),
        "full": lambda: models.GaussianEmission(mean, covariance=std.diag_embed() + 0.5),
        "poisson": lambda: models.PoissonEmission(1 + mean[:, 0] ** 2),
        "categorical": lambda: models.CategoricalEmission(
            0.8 * torch.eye(3, 4) + 0.2 * random_table(seed, 3, 4)
        ),
    }[family]()
    rows = 0.4 * random_table(seed, 4) + 0.6 * torch.eye(3)[[0, 1, 2, 0]].double()
    return models.HMM.from_probabilities(
        None if stationary else rows[3], rows[:3], emission, parametrization
    )


class Toy:
    """A simulator of one number, from a function of it, the action and a uniform number."""

    def __init__(self, step, start=0.0, dtype=None, **members):
        self.step, self.first = step, torch.tensor([start], dtype=dtype)
        vars(self).update({"num_actions": 1} | members)

    def reset(self, n, generator):
        return self.first.repeat(n)

    def noise(self, n, generator):
        return torch.rand(n, generator=generator)


def uniform_policy(actions):
    return lambda x: torch.distributions.Categorical(torch.ones(len(x), actions))


def noisy(function, deviation, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: function(x) + deviation * random.normal(size=np.shape(function(x)))
