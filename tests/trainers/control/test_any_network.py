"""Any module with a first derivative can be the policy."""

import numpy as np
import pytest
import torch
from torch import distributions as dists
from torch import nn

from torchsa import InputError
from torchsa.models import (
    DecisionPolicy,
    FiniteMDP,
    GaussianPolicy,
    MLPPolicy,
    Normalizer,
    Simulation,
    ThresholdPolicy,
)
from torchsa.trainers import train

pytestmark = pytest.mark.usefixtures("rough_scores", "few_phantoms")


class Guess:
    """Six numbers are seen, round `centre`. Naming the sign of the first costs 0, and else 1."""

    num_actions, discount = 2, 0.0

    def __init__(self, centre=0.0):
        self.centre = torch.tensor(centre)

    def reset(self, n, generator):
        return self.centre + torch.randn(n, 6, generator=generator)

    noise = reset

    def step(self, state, action, noise):
        return noise, (((state - self.centre)[:, 0] > 0) != action).float()


class Choosing(nn.Sequential):
    def forward(self, x):
        return dists.Categorical(logits=super().forward(x))


class Distances(nn.Module):
    def __init__(self):
        super().__init__()
        self.points = nn.Parameter(torch.randn(8, 6))

    def forward(self, x):
        return torch.cdist(x, self.points, p=3)


def attention():
    layer = nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)
    return [nn.Linear(6, 16), nn.Unflatten(1, (2, 8)), layer, nn.Flatten(), nn.Linear(16, 2)]


def compiled(layers):
    return torch.compile(Choosing(*layers), backend="aot_eager")


NETWORKS = {
    "attention": lambda: Choosing(*attention()),
    "hardsigmoid": lambda: Choosing(nn.Linear(6, 8), nn.Hardsigmoid(), nn.Linear(8, 2)),
    "cdist": lambda: Choosing(Distances(), nn.Linear(8, 2)),
    "lazy": lambda: Choosing(nn.LazyLinear(8), nn.LazyBatchNorm1d(), nn.LazyLinear(2)),
    "inner normalizer": lambda: Choosing(nn.Linear(6, 5), Normalizer(5), nn.Linear(5, 2)),
    "compiled": lambda: compiled([Normalizer(6), nn.Linear(6, 2)]),
}


@pytest.mark.parametrize(
    ("name", "algorithm"),
    [*((name, "score-function") for name in NETWORKS), ("attention", None), ("lazy", None)],
)
@pytest.mark.slow
def test_it_learns(name, algorithm):
    torch.manual_seed(0)
    result = train(Guess(), NETWORKS[name](), algorithm=algorithm, iterations=7, batch_steps=512)
    assert result.value < 0.15  # at random it is 0.5


def test_each_layer_follows_its_own_input():
    class Parts(nn.Module):
        def __init__(self):
            super().__init__()
            self.some, self.batch, self.out = Normalizer(3), nn.BatchNorm1d(6), nn.Linear(9, 2)

        def forward(self, x):
            inputs = torch.cat([self.some(x[:, :3]), self.batch(x)], 1)
            return dists.Categorical(logits=self.out(inputs))

    torch.manual_seed(0)
    policy, centre = Parts(), [10.0, 10, 10, 50, 50, 50]
    assert train(Guess(centre), policy, iterations=10).value < 0.15
    assert policy.some.mean.tolist() == pytest.approx(centre[:3], abs=0.1)
    assert policy.batch.running_mean.tolist() == pytest.approx(centre, abs=0.1)


def test_a_batch_norm_without_statistics_is_refused():
    policy = Choosing(nn.BatchNorm1d(6, track_running_stats=False), nn.Linear(6, 2))
    with pytest.raises(InputError, match="BatchNorm"):
        train(Guess(), policy, algorithm="score-function", iterations=1, batch_steps=512)


def test_sparse_gradients():
    policy = Choosing(nn.Embedding(1, 2, sparse=True))
    assert (
        train(FiniteMDP([[[1]]] * 2, [[1, 0]]), policy, iterations=15, batch_steps=99).value < 0.01
    )
    assert policy[0].sparse


class Aim(Guess):
    num_actions, action_size = None, 1

    def step(self, state, action, noise):
        return noise, (action[:, 0] - 0.9).square()


class Wrapped(nn.Module):
    def __init__(self, law):
        super().__init__()
        self.law, self.mean = law, nn.Parameter(torch.zeros(1))

    def forward(self, x):
        return self.law(self.mean.expand(len(x), 1))


def squashed(deviation):
    return lambda mean: dists.TransformedDistribution(
        dists.Independent(dists.Normal(mean, deviation), 1), dists.TanhTransform()
    )


@pytest.mark.parametrize(("deviation", "algorithm"), [(1, None), (5, None), (5, "score-function")])
@pytest.mark.slow
def test_a_squashed_normal_learns(deviation, algorithm):
    policy = Wrapped(squashed(deviation))
    result = train(Aim(), policy, algorithm=algorithm, iterations=20, batch_steps=512)
    assert result.value < 0.02  # it starts at 0.81


@pytest.mark.parametrize("algorithm", [None, "score-function"])
def test_a_support_that_moves_is_refused(algorithm):
    with pytest.raises(InputError, match="support"):
        train(Aim(), Wrapped(lambda m: dists.Uniform(0, m + 1)), algorithm=algorithm, iterations=1)


@pytest.mark.parametrize("low", [torch.bfloat16, torch.float16])
def test_low_precision_draws_only_real_actions(low):
    def policy(x):
        return dists.Categorical(logits=torch.zeros(len(x), 3, dtype=low))

    problem = type("Three", (Guess,), {"num_actions": 3})()
    actions = Simulation(problem).sampler(policy, seed=0, chains=30_000).sample(1).actions
    assert actions.flatten().bincount().tolist() == pytest.approx([10_000] * 3, abs=370)


@pytest.mark.parametrize(
    "make",
    [
        lambda: MLPPolicy(3, 2, seed=0),
        lambda: GaussianPolicy(3, 2, seed=0),
        lambda: DecisionPolicy(3, (4, 5), seed=0),
        lambda: ThresholdPolicy([0.5]),
    ],
)
def test_ready_made_networks_take_arrays_and_can_be_exported(make):
    class Deployed(nn.Module):
        def __init__(self):
            super().__init__()
            self.policy = make()

        def forward(self, x):
            return self.policy(x).mode

    module = Deployed()
    x = torch.tensor(np.random.default_rng(0).normal(2, 3, (7, 3))).float()
    for part in module.modules():
        if isinstance(part, Normalizer):
            part.update(x)
    assert torch.equal(module(x.numpy()), module(x))
    assert torch.equal(torch.export.export(module, (x,)).module()(x + 1), module(x + 1))
