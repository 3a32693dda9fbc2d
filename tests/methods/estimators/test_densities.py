"""What a score function must get right, or refuse."""

import pytest
import torch
from torch import distributions as d

from support import assert_mean, gradient, seeded, tensor
from torchsa import InputError, Path, ScoreFunction, expectation


def moved(base, *transforms):
    return d.TransformedDistribution(base, list(transforms))


def score(law, seed=0):
    return expectation(
        lambda x: x.reshape(len(x), -1).sum(1), law, 4000, "score-function", seeded(seed)
    )


ONE = tensor([1.0])
MOVING = [
    lambda t: moved(d.Exponential(ONE), d.AffineTransform(t, 1)),
    lambda t: moved(d.Uniform(0, t), d.AffineTransform(0, 3)),
    lambda t: d.Independent(
        moved(moved(d.Pareto(t, 3), d.ExpTransform().inv), d.ExpTransform()), 1
    ),
    lambda t: moved(
        d.Normal(ONE, 1), d.ComposeTransform([d.TanhTransform(), d.AffineTransform(0, t)])
    ),
    lambda t: moved(d.Independent(d.LogNormal(ONE, 1), 1), d.AffineTransform(t, 1, event_dim=1)),
    lambda t: d.MixtureSameFamily(d.Categorical(torch.ones(2)), d.Uniform(0, t.expand(2))),
    lambda t: moved(d.Poisson(ONE), d.AffineTransform(0, t)),
]
FIXED = [
    (lambda t: moved(d.Normal(ONE, 1), d.AffineTransform(t, t)), 2),
    (lambda t: d.LogNormal(t - 1, 0.2), 1.0202),
    (lambda t: d.Gumbel(t, 1), 1),
    (lambda t: moved(d.Gumbel(ONE, 1), d.AffineTransform(t, 1)), 1),
    (lambda t: moved(d.Exponential(ONE), d.AffineTransform(0, t)), 1),
    (
        lambda t: moved(d.Normal(0 * ONE, 0.2), d.AffineTransform(t - 1, 1), d.ExpTransform()),
        1.0202,
    ),
]


@pytest.mark.parametrize("law", MOVING)
def test_a_support_that_moves_is_refused(law):
    with pytest.raises(InputError, match="support"):
        score(law(tensor([1.0], grad=True)))


@pytest.mark.parametrize(("law", "slope"), FIXED)
def test_a_fixed_support_works(law, slope):
    theta = tensor([1.0], grad=True)
    assert_mean([gradient(score(law(theta), seed), [theta]) for seed in range(20)], [slope])


@pytest.mark.parametrize("scale", [1.0, -2.0])
def test_a_tanh_that_rounds_keeps_its_gradient(scale):
    """In float32 a third of these draws round to ±1. The oracle is quadrature."""
    mean = torch.tensor([5.0], requires_grad=True)
    law = moved(d.Normal(mean, 6), d.TanhTransform(), d.AffineTransform(0, scale))
    z = torch.linspace(-8, 8, 100_001)
    exact = (d.Normal(0, 1).log_prob(z).exp() * (mean + 6 * z).tanh()).sum() * 16 / 100_000
    slopes = [gradient(score(law, seed), [mean]) for seed in range(40)]
    assert_mean(slopes, scale * gradient(exact, [mean]), resolution=0.05)


def logged_slope(action_shape, policy_shape, dtype):
    mean = tensor(0.0, grad=True)
    actions = torch.tensor([1, 2, -1, 3], dtype=dtype).view(1, 4, *[1] * len(action_shape))
    states, costs = torch.zeros(1, 4), tensor([[2, 1, 0, 1]])
    path = Path(states, actions.expand(1, 4, *action_shape), costs, states)
    loss = ScoreFunction(0, baseline=False)(lambda x: d.Normal(mean.expand(policy_shape), 1), path)
    return gradient(loss, [mean]).item()


@pytest.mark.parametrize("dtype", [torch.float64, torch.int64])
@pytest.mark.parametrize("action_shape", [(), (1,), (1, 1)])
@pytest.mark.parametrize("policy_shape", [(), (1,), (4,), (4, 1)])
def test_spare_axes_do_not_broadcast(action_shape, policy_shape, dtype):
    assert logged_slope(action_shape, policy_shape, dtype) == pytest.approx(1.75)


@pytest.mark.parametrize(("actions", "policy"), [((), (4, 2)), ((1,), (4, 2)), ((2,), (4, 1))])
def test_actions_of_another_size_are_refused(actions, policy):
    with pytest.raises(InputError, match="shape"):
        logged_slope(actions, policy, torch.float64)
