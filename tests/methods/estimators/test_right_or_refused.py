"""Ordinary torch use on which a gradient could be silently wrong, and like uses that are fine."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch import distributions as d
from torch import nn

from battery import Heater, Policy, Shop
from support import assert_mean, gradient, tensor
from torchsa import (
    SPSA,
    Critic,
    InputError,
    Lookahead,
    ScoreFunction,
    WeakDerivative,
    expectation,
    models,
    optim,
)
from torchsa.trainers import train

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsa")
SCORE = {"method": "score-function", "samples": 100_000}
BUDGET = {"evaluations": 100_000}
EXACT = {"method": "enumerate"}


@pytest.fixture(autouse=True)
def seed():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def slopes(cost, law, value, dtype=torch.float32, **options):
    parameter = torch.tensor(value, dtype=dtype, requires_grad=True)
    loss = expectation(cost, law(parameter), **options)
    assert loss.isfinite().all()
    return gradient(loss.sum(), [parameter]).tolist()


class Spin(d.Bernoulli):
    def sample(self, shape=()):
        return 2 * super().sample(shape) - 1

    def log_prob(self, value):
        return super().log_prob((value + 1) / 2)


class Among(d.Categorical):
    """A choice between 2 and 4."""

    def sample(self, shape=()):
        return 2 + 2 * super().sample(shape)

    def log_prob(self, value):
        return super().log_prob(value // 2 - 1)


class Squashed(d.Independent):
    def sample(self, shape=()):
        return super().sample(shape).tanh()


class Doubled(d.Exponential):
    def rsample(self, shape=()):
        return 2 * super().rsample(shape)


class Counted(d.Bernoulli):
    def sample(self, shape=()):
        self.calls = getattr(self, "calls", 0) + 1
        return super().sample(shape)


@pytest.mark.parametrize(
    ("law", "cost", "value", "right"),
    [
        (Spin, lambda x: x, 0.3, [2]),
        (lambda p: Among(logits=p), torch.square, [0.0, 0.0], [-3, 3]),
    ],
)
def test_a_subclass_that_draws_otherwise_gets_its_own_density(law, cost, value, right):
    for options in SCORE, BUDGET:
        assert slopes(cost, law, value, **options) == pytest.approx(right, rel=0.02)
    for options in {}, EXACT:
        with pytest.raises(InputError, match="draws otherwise|cannot be enumerated"):
            slopes(cost, law, value, **options)


def test_a_subclass_is_known_by_a_value_that_is_too_rare_to_be_drawn():
    with pytest.raises(InputError, match="draws otherwise"):
        slopes(lambda x: x, Spin, 0.9999)


@pytest.mark.parametrize("options", [{}, SCORE, BUDGET])
@pytest.mark.parametrize("law", [lambda p: Squashed(d.Normal(p, 1), 1), Doubled])
def test_a_subclass_whose_density_is_its_parents_is_refused(law, options):
    with pytest.raises(InputError, match="Squashed|Doubled"):
        slopes(lambda x: x.sum(1), law, [2.0], **options)


@pytest.mark.parametrize("options", [{}, EXACT, {"evaluations": 2}])
def test_a_subclass_that_draws_as_its_parent_keeps_the_rule(options):
    assert slopes(lambda x: 3 * x, Counted, 0.3, **options) == pytest.approx([3])


@pytest.mark.parametrize("options", [{}, EXACT, {"evaluations": 3}])
def test_a_probability_of_zero_has_its_slope(options):
    costs = torch.tensor([1.0, 2, -10])
    expected = pytest.approx([-0.5, 0.5, -11.5], abs=1e-5)
    assert slopes(lambda k: costs[k], d.Categorical, [0.5, 0.5, 0], **options) == expected
    assert slopes(lambda x: x @ costs, d.OneHotCategorical, [0.5, 0.5, 0], **options) == expected
    assert slopes(lambda x: 3 * x, d.Bernoulli, 0.0, **options) == pytest.approx([3])


@pytest.mark.slow
def test_a_budget_reaches_a_probability_of_zero_among_many_variables():
    p, weights = tensor([0.0, 1, 0.5, 0.3, 0.9, 0.2], True), tensor([3.0, -2, 1, 2, 1, 1])
    losses = (
        expectation(lambda x: x @ weights, d.Bernoulli(p), evaluations=8) for _ in range(1000)
    )
    assert_mean((gradient(loss, [p]) for loss in losses), weights)


@pytest.mark.parametrize(
    ("law", "value"),
    [(d.Categorical, [0.5, 0.5, 0]), (d.Bernoulli, 1.0), (d.Poisson, 0.0), (d.Geometric, 1.0)],
)
def test_the_score_function_refuses_the_edge_of_a_parameters_range(law, value):
    with pytest.raises(InputError, match="exactly 0.*weak-derivative"):
        slopes(lambda x: x, law, value, **SCORE)


@pytest.mark.parametrize("options", [{}, SCORE, BUDGET, EXACT])
@pytest.mark.parametrize(
    "law",
    [
        lambda z: d.Categorical(logits=z + torch.tensor([0, 0, -math.inf])),
        lambda z: d.Categorical((z + torch.tensor([0, 0, -math.inf])).softmax(0)),
        lambda z: d.Categorical(z.exp() * torch.tensor([1, 1, 0])),
    ],
)
def test_a_masked_value_is_never_tried(law, options):
    found = slopes(lambda k: torch.tensor([1.0, 2])[k], law, [0.0, 0, 0], **options)
    assert found == pytest.approx([-0.25, 0.25, 0], abs=0.01)


def test_a_bernoulli_that_cannot_be_one_is_not_tried():
    assert slopes(lambda x: 1 / (1 - x), lambda z: d.Bernoulli(logits=z), -math.inf) == [0]


def test_an_action_of_probability_zero_is_tried_or_warned_of():
    table = tensor([[0.5, 0.5, 0]], True)
    mdp = models.FiniteMDP(torch.ones(3, 1, 1), [[1.0, 2, -10]])

    def policy(states):
        return d.Categorical(table[states])

    loss = WeakDerivative("coupled")(policy, mdp.sampler(policy, seed=0).sample(50))
    assert gradient(loss, [table]).tolist() == pytest.approx([-0.5, 0.5, -11.5])
    for estimator in ScoreFunction(), WeakDerivative(), WeakDerivative("pasted"):
        with pytest.warns(UserWarning, match="exactly 0"):
            estimate_on(mdp, policy, estimator)
    with pytest.warns(UserWarning, match="exactly 0"):
        estimate_on(models.Simulation(Shop()), lambda x: d.Categorical(table.expand(len(x), 3)))


def fair(z):
    return d.Bernoulli(logits=z)


def batch_normed(z, dropout=0.0):
    normed = nn.functional.batch_norm(z.reshape(-1, 1).float(), None, None, training=True)
    return (nn.functional.dropout(normed.view_as(z), dropout) - 1).square()


@pytest.mark.parametrize("options", [{}, SCORE | {"samples": 10}, EXACT, {"evaluations": 8}])
@pytest.mark.parametrize("cost", [batch_normed, lambda z: batch_normed(z, 0.2)])
def test_a_batch_norm_in_the_cost_is_refused(cost, options):
    with pytest.raises(InputError, match="other rows.*eval"):
        slopes(cost, fair, [0.0] * 64, separable=True, **options)


@pytest.mark.parametrize("options", [{}, {"evaluations": 8}])
@pytest.mark.parametrize("axis", [0, 1])
def test_any_other_mixing_of_rows_is_refused(axis, options):
    def cost(z):
        return (z + z.mean(axis, keepdim=True)).square().sum(-1)

    with pytest.raises(InputError, match="other rows"):
        slopes(
            cost, lambda z: d.Independent(fair(z), 1), [[0.0] * 9] * 4, separable=True, **options
        )


@pytest.mark.parametrize("options", [{"samples": 3}, SCORE | {"samples": 3}, {"evaluations": 8}])
def test_noise_and_other_norms_in_the_cost_are_no_fault(options):
    random, turns = np.random.default_rng(0), itertools.cycle([1, 2])
    layers = nn.LayerNorm(9), nn.InstanceNorm1d(4), nn.BatchNorm1d(4).eval(), nn.Dropout(0.5)
    costs = [
        lambda z: nn.Sequential(*layers)(z)[..., 0],
        lambda z: z.sum(-1) + torch.tensor(random.random(z.shape[:2]) < 0.5),
        lambda z: z.sum(-1) * next(turns),
        lambda z: (0.3 * z - (top := (0.3 * z).mean())).exp().sum(-1).log() + top,
    ]
    for cost in costs * 10:
        law = lambda z: d.Independent(fair(z), 1)  # noqa: E731
        assert any(slopes(cost, law, [[0.0] * 9] * 4, separable=True, **options))


@pytest.mark.parametrize(
    ("law", "value"),
    [
        (lambda z: d.RelaxedBernoulli(torch.tensor(0.05), logits=z), 1.0),
        (lambda a: d.Gamma(a, 1.0), 0.01),
        (lambda a: d.Gamma(a, 1.0), [0.01] + [2.0] * 99),
        (lambda a: d.Beta(a, a), 0.05),
        (d.Dirichlet, [0.01, 0.01]),
    ],
)
def test_draws_that_torch_clamps_are_refused(law, value):
    for options in SCORE | {"samples": 4}, {"evaluations": 8}:
        with pytest.raises(InputError, match="clamped"):
            slopes(lambda x: x.reshape(len(x), -1)[:, 0], law, value, **options)


def test_a_rare_clamp_is_no_fault():
    gamma = slopes(lambda x: x, lambda a: d.Gamma(a, 1.0), 0.2, **SCORE)
    beta = slopes(lambda x: x, lambda a: d.Beta(a, 0.5), 0.5, **SCORE)
    assert gamma + beta == pytest.approx([1, 0.5], rel=0.05)


@pytest.mark.parametrize(
    ("law", "value", "dtype"),
    [
        (d.Poisson, 1000.0, torch.bfloat16),
        (d.Poisson, 3000.0, torch.float16),
        (d.Poisson, 1e8, torch.float32),
        (lambda mean: d.Normal(mean, 1.0), 1e8, torch.float32),
        (lambda mean: d.Normal(mean, 1.0), 1000.0, torch.bfloat16),
    ],
)
def test_a_step_that_rounding_would_lose_is_refused(law, value, dtype):
    with pytest.raises(InputError, match="higher precision"):
        slopes(lambda x: x, law, value, dtype)


def test_half_precision_is_widened():
    half = torch.bfloat16
    assert slopes(lambda x: x, d.Poisson, 30.0, half) == [1]
    assert slopes(lambda x: x, d.Poisson, 1000.0, half, **SCORE) == pytest.approx([1], abs=0.03)
    rare = slopes(lambda x: 1000 * x.float(), fair, 8.0, half)
    assert rare == pytest.approx([1000 * math.exp(-8)], rel=0.01)


@pytest.mark.parametrize("options", [{}, SCORE, BUDGET])
def test_a_cost_beyond_float16_stays_finite(options):
    layer = nn.Linear(1, 1)
    with torch.autocast("cpu", torch.float16):
        logit = layer(torch.zeros(1))[0]
        loss = expectation(lambda x: 70_000 + 70_000 * x.float(), fair(logit), **options)
    chance = logit.float().sigmoid().item()
    assert loss.item() == pytest.approx(70_000 * (1 + chance), rel=0.03)
    assert gradient(loss, [layer.bias]).item() == pytest.approx(
        70_000 * chance * (1 - chance), rel=0.02
    )


@pytest.mark.parametrize("mixed", [lambda z: z - z.mean(0), lambda z: z.softmax(0).square()])
def test_mixing_that_a_lone_row_cannot_show_is_refused_on_a_budget(mixed):
    with pytest.raises(InputError, match="other rows"):
        slopes(lambda z: mixed(z).sum(-1), fair, [0.0] * 10, evaluations=8)


def test_a_cost_that_squeezes_a_lone_row_away_is_told_so():
    with pytest.raises(InputError, match=r"squeeze\(-1\)"):
        slopes(lambda z: z[:, :1].squeeze(), fair, [0.0] * 10, evaluations=8)


def test_a_cost_for_each_row_of_a_batch_is_told_of_independent():
    with pytest.raises(InputError, match=r"Independent\(distribution, 1\)"):
        expectation(lambda x: x.sum(-1), fair(torch.zeros(32, 8)), separable=True)


def net(*middle):
    return Policy(nn.Linear(1, 16), *middle, nn.Tanh(), nn.Linear(16, 3))


def losses_of_a_loop(make_loss, **autocast):
    """With the whole loop in one block of autocast."""
    torch.manual_seed(0)
    policy = net()
    loss_of, losses = make_loss(policy), []
    optimizer = torch.optim.SGD(policy.parameters(), lr=0.05)
    with torch.autocast("cpu", torch.bfloat16, **autocast):
        for _ in range(3):
            optimizer.zero_grad()
            loss_of().backward()
            losses.append(torch.cat([param.grad.flatten() for param in policy.parameters()]))
            optimizer.step()
    return torch.stack(losses)


def with_critic(policy):
    sampler = models.Simulation(Shop()).sampler(policy, seed=0, chains=16)
    estimator = ScoreFunction(critic=Critic([8]))
    return lambda: estimator(policy, sampler.sample(8))


def by_spsa(policy):
    estimator = SPSA(policy.parameters(), seed=0)
    return lambda: estimator(lambda: policy(torch.ones(1, 1)).probs[0, 0])


@pytest.mark.parametrize("make_loss", [with_critic, by_spsa])
def test_autocast_keeps_no_stale_weights(make_loss):
    found = losses_of_a_loop(make_loss)
    assert found.any(1).all() and found.equal(losses_of_a_loop(make_loss, cache_enabled=False))


@pytest.mark.slow
@pytest.mark.usefixtures("rough_scores")
@pytest.mark.parametrize("mode", [torch.autocast("cpu", torch.bfloat16), torch.inference_mode()])
def test_train_finds_the_optimum_under_any_mode(mode):
    """Ordering up to 2 leaves 1 in stock on average, and loses no sale."""
    policy = net()
    with mode:
        result = train(Shop(), policy, iterations=20, batch_steps=512)
    assert result.act([[0], [1], [2]]).tolist() == [2, 1, 0]


def test_multipliers_stay_precise_inside_a_bfloat16_model():
    model = nn.ModuleDict({"dual": optim.PrimalDual([1.0], step_size=0.01)}).bfloat16()
    x = torch.zeros((), requires_grad=True)
    optimizer = torch.optim.SGD([x], lr=0.05)
    for _ in range(2000):
        optimizer.zero_grad()
        model["dual"](torch.stack([(x - 3) ** 2, x])).backward()
        optimizer.step()
    assert [x.item(), model["dual"].multipliers.item()] == pytest.approx([1, 4], abs=0.01)


def estimate_on(problem, policy, estimator=None):
    path = problem.sampler(policy, seed=0, chains=4).sample(50)
    return (estimator or ScoreFunction())(policy, path)


class OnNumbers(nn.Sequential):
    def forward(self, states):
        return d.Categorical(logits=super().forward(states.float().view(-1, 1)))


@pytest.mark.parametrize("problem", [models.Simulation(Shop()), models.problems.two_state()])
def test_dropout_left_on_is_warned_of(problem):
    policy, estimator = OnNumbers(*net(nn.Dropout(0.3))), ScoreFunction()
    estimate_on(problem, policy.eval(), estimator)
    with pytest.warns(UserWarning, match=r"dropout.*eval\(\)"):
        estimate_on(problem, policy.train(), estimator)
    with pytest.warns(UserWarning, match="dropout"):
        estimate_on(problem, lambda x: policy(x))


def test_a_batch_norm_left_on_is_warned_of_and_other_layers_are_not():
    problem = models.Simulation(Shop())
    with pytest.warns(UserWarning, match="BatchNorm"):
        estimate_on(problem, net(nn.BatchNorm1d(16)))
    for layer in nn.Dropout(0), nn.LayerNorm(16), nn.utils.spectral_norm(nn.Linear(16, 16)):
        estimate_on(problem, net(layer))


class Recalling(nn.Module):
    def __init__(self, keeps=True):
        super().__init__()
        self.cell, self.keeps, self.hidden = nn.GRUCell(1, 3), keeps, None

    def forward(self, x):
        fits = self.keeps and self.hidden is not None and len(self.hidden) == len(x)
        hidden = self.cell(x.float().view(-1, 1), self.hidden if fits else None)
        self.hidden = hidden.detach()
        return d.Categorical(logits=hidden)


@pytest.mark.parametrize(
    "use",
    [
        lambda policy: estimate_on(models.Simulation(Shop()), policy),
        lambda policy: estimate_on(models.Simulation(Shop()), policy, Lookahead(100)),
        lambda policy: estimate_on(models.problems.two_state(), policy),
        lambda policy: train(Shop(), policy, iterations=1, algorithm="score-function"),
    ],
)
@pytest.mark.usefixtures("rough_scores")
def test_a_policy_that_keeps_its_own_state_is_refused(use):
    with pytest.raises(InputError, match="memory in the observation"):
        use(Recalling())
    use(Recalling(keeps=False))


def test_a_policys_subclass_is_followed_or_refused():
    class Shifted(d.Normal):
        def rsample(self, shape=()):
            return super().rsample(shape) + 100

        def log_prob(self, value):
            return super().log_prob(value - 100)

    heater = models.Simulation(Heater())
    assert heater.sampler(lambda x: Shifted(0 * x, 1.0), seed=0).sample(9).actions.min() > 90
    with pytest.raises(InputError, match="inherits its log_prob"):
        estimate_on(heater, lambda x: Squashed(d.Normal(0 * x, 1.0), 1))
    for problem in models.Simulation(Shop()), models.problems.two_state():
        with pytest.raises(InputError, match="plain Categorical"):
            estimate_on(problem, lambda x: Among(torch.ones(len(x), 3)))


class Rented(Shop):
    def __init__(self, rent, kept=1.0):
        self.rent, self.kept = rent, kept

    def step(self, stock, order, demand):
        left, _ = super().step(stock, order, demand)
        return self.kept * left, self.rent * left


@pytest.mark.parametrize("estimator", [ScoreFunction(), WeakDerivative("coupled")])
def test_a_simulators_price_gets_its_slope(estimator):
    rent = torch.tensor(0.5, requires_grad=True)
    loss = estimate_on(models.Simulation(Rented(rent)), net(), estimator)
    loss.backward()
    assert rent.grad.item() == pytest.approx(loss.item() / 0.5) and loss > 0


@pytest.mark.usefixtures("rough_scores")
def test_a_parameter_that_moves_the_states_is_refused_only_if_it_is_asked_for():
    shop, policy = Rented(0.5, kept=torch.tensor(0.9, requires_grad=True)), net()
    loss = estimate_on(models.Simulation(shop), policy)
    assert gradient(loss, policy).any()
    with pytest.raises(InputError, match=r"requires_grad_\(False\)"):
        loss.backward()
    train(shop, policy, algorithm="score-function", iterations=1, batch_steps=256)
    assert shop.kept.grad is None
