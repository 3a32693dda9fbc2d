import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as d

from support import assert_mean, gradient, seeded, tensor
from torchsa import InputError, Triplet, expectation, hahn_jordan, register_weak_derivative

# name: the torch distribution, SciPy's, the parameters, and where the step cost steps
FAMILIES = {
    "bernoulli": (lambda p: d.Bernoulli(p[0]), lambda p: stats.bernoulli(p[0]), [0.3], 0.5),
    "categorical": (
        lambda p: d.Categorical(logits=p),
        lambda p: stats.rv_discrete(values=(range(3), tensor(p).softmax(0).numpy())),
        [0.2, -0.5, 1.0],
        1.5,
    ),
    "binomial": (lambda p: d.Binomial(7, p[0]), lambda p: stats.binom(7, p[0]), [0.35], 2.5),
    "geometric": (lambda p: d.Geometric(p[0]), lambda p: stats.geom(p[0], -1), [0.3], 2.5),
    "poisson": (lambda p: d.Poisson(p[0]), lambda p: stats.poisson(p[0]), [4.5], 3.5),
    "negative binomial": (
        lambda p: d.NegativeBinomial(p[0], p[1]),
        lambda p: stats.nbinom(p[0], 1 - p[1]),
        [2.5, 0.6],
        2.5,
    ),
    "exponential": (lambda p: d.Exponential(p[0]), lambda p: stats.expon(0, 1 / p[0]), [0.2], 4),
    "gamma": (
        lambda p: d.Gamma(tensor(2.5), p[0]),
        lambda p: stats.gamma(2.5, 0, 1 / p[0]),
        [4.0],
        0.5,
    ),
    "weibull": (
        lambda p: d.Weibull(p[0], tensor(1.7)),
        lambda p: stats.weibull_min(1.7, 0, p[0]),
        [3.0],
        2,
    ),
    "normal": (lambda p: d.Normal(p[0], p[1]), lambda p: stats.norm(*p), [2.0, 3.0], 4.5),
}
SMOOTH_ONLY = ["exponential", "gamma", "weibull", "normal"]
CASES = [
    (name, cost, method)
    for name in FAMILIES
    for cost in ("square", "step")
    for method in ("weak-derivative", "uncoupled", "score-function", "pathwise")
    if method != "pathwise" or (name in SMOOTH_ONLY and cost == "square")
]


@pytest.mark.parametrize(("name", "cost", "method"), CASES)
def test_agrees_with_the_analytic_gradient(name, cost, method):
    ours, theirs, values, edge = FAMILIES[name]
    params, generator = tensor(values, grad=True), seeded()

    def exact(p):
        law = theirs(p.tolist())
        return law.sf(edge) if cost == "step" else law.var() + law.mean() ** 2

    slopes = [
        (exact(params + h) - exact(params - h)) / 2e-5
        for h in 1e-5 * torch.eye(len(values), dtype=torch.float64)
    ]
    options = {"coupled": False} if method == "uncoupled" else {"method": method}
    function = (lambda x: x > edge) if cost == "step" else (lambda x: x * x)
    losses = [
        expectation(function, ours(params), 4000, generator=generator, **options) for _ in range(30)
    ]
    assert_mean(losses, exact(params))
    assert_mean((gradient(loss, [params]) for loss in losses), slopes, bias=1e-7)


@pytest.mark.parametrize("method", ["weak-derivative", "score-function", "pathwise"])
@pytest.mark.parametrize("separable", [False, True])
def test_through_a_network_and_the_costs_own_parameters(method, separable):
    weight, target, generator = tensor([[1.0, -2], [0.5, 3]], True), tensor(0.7, True), seeded()
    mean, scale = tensor([[1.0, 0], [1, 1], [0, -1]]) @ weight, weight[1].abs()
    law = d.Independent(d.Normal(mean, scale), 1)
    rows = (mean.sum(1) - target).square() + scale.square().sum()

    def cost(x):
        each = (x.sum(-1) - target).square()
        return each if separable else each.sum(1)

    losses = [
        expectation(cost, law, 1500, method, generator, separable=separable) for _ in range(30)
    ]
    assert_mean(losses, rows if separable else rows.sum())
    params = [weight, target]
    assert_mean((gradient(loss.sum(), params) for loss in losses), gradient(rows.sum(), params))


@pytest.mark.parametrize("options", [{}, {"coupled": False}, {"evaluations": 8}], ids=str)
def test_a_multivariate_normal_and_a_step(options):
    """P(a · X > 1) is a normal's tail. Each of many separate problems gives an estimate."""
    params, direction = tensor([0.5, -0.2, 1.0, 0.7, 0.6], True), tensor([1.0, -2.0])

    def law(p):
        rows = torch.stack([p[..., 2], 0 * p[..., 2], p[..., 3], p[..., 4]], -1)
        return d.MultivariateNormal(p[..., :2], scale_tril=rows.unflatten(-1, (2, 2)))

    deviation = (direction @ law(params).scale_tril).norm()
    exact = torch.special.ndtr((direction @ params[:2] - 1) / deviation)
    each = params.detach().repeat(30_000, 1).requires_grad_()
    loss = expectation(
        lambda x: (x @ direction > 1) + (x - x.detach()).sum(-1),
        law(each),
        generator=seeded(),
        separable=True,
        **(options if "evaluations" in options else options | {"samples": 2}),
    )
    assert_mean(torch.autograd.grad(loss.sum(), each)[0], gradient(exact, [params]))


def test_one_hot_draws_give_the_gradient_of_numbered_ones():
    logits, costs = tensor([[0.2, -0.5, 1.0], [0, 1, -torch.inf]], True), tensor([1.0, 5, -2])
    for law in d.OneHotCategorical, d.OneHotCategoricalStraightThrough:
        loss = expectation(lambda x: (x @ costs).sum(1), law(logits=logits), 3, generator=seeded())
        exact = (logits.softmax(1) @ costs).sum()
        torch.testing.assert_close(gradient(loss, [logits]), gradient(exact, [logits]))


@pytest.mark.slow
def test_leave_one_out_baseline_is_unbiased_with_two_samples():
    p, generator = tensor(0.5, grad=True), seeded()
    losses = (
        expectation(lambda x: 100 + x, d.Bernoulli(p), 2, "score-function", generator)
        for _ in range(1200)
    )
    assert_mean((gradient(loss, [p]) for loss in losses), [1.0])


def test_high_dimension_goes_in_bounded_batches():
    rate, sizes = torch.ones(1500, requires_grad=True), []
    loss = expectation(
        lambda x: sizes.append(x.numel()) or x @ torch.arange(1500.0).double().float() / 1024,
        d.Poisson(rate),
        8,
    )
    torch.testing.assert_close(
        gradient(loss, [rate]), torch.arange(1500.0).double() / 1024, atol=1e-3, rtol=0
    )
    assert max(sizes) <= 2**20 < sum(sizes) and loss.dtype == torch.float32


def test_generator_decides_all_and_global_state_is_left_alone():
    law, before = d.Gamma(tensor(2.0), tensor(1.0, grad=True)), torch.get_rng_state()
    values = [expectation(torch.sin, law, generator=seeded(s)).item() for s in (1, 1, 2)]
    assert values[0] == values[1] != values[2] and torch.equal(before, torch.get_rng_state())


def test_a_users_own_rule():
    class Shifted(d.Laplace):
        pass

    @register_weak_derivative(Shifted)
    def rule(p, x):
        gap = (x - p.loc).abs()
        yield Triplet(p.loc, 1 / (2 * p.scale), p.loc + gap, p.loc - gap)

    loc, generator = tensor(1.0, grad=True), seeded()
    losses = (expectation(lambda x: x > 0, Shifted(loc, 2), generator=generator) for _ in range(30))
    assert_mean((gradient(loss, [loc]) for loss in losses), [math.exp(-0.5) / 4])


@pytest.mark.parametrize(
    ("law", "cost", "method", "message"),
    [
        (lambda p: d.Beta(p, p), torch.sin, "weak-derivative", "Beta.*'pathwise'"),
        (lambda p: d.Gamma(p, p), torch.sin, "weak-derivative", "concentration.*'score-function'"),
        (d.Poisson, torch.sin, "pathwise", "'weak-derivative'"),
        (d.Exponential, lambda x: x > 1, "pathwise", "'weak-derivative'"),
        (lambda p: d.Uniform(0 * p, p), torch.sin, "score-function", "support.*'pathwise'"),
        (d.Poisson, torch.sum, "score-function", "one number for each sample"),
        (d.Poisson, torch.log, "weak-derivative", "must be finite"),
    ],
)
def test_unsound_pairings_are_refused(law, cost, method, message):
    with pytest.raises(InputError, match=message):
        expectation(cost, law(tensor(1.0, grad=True)), method=method, generator=seeded())


@given(st.integers(0, 9999))
def test_hahn_jordan_parts_are_disjoint_distributions(seed):
    rows = torch.randn(4, 4, generator=seeded(seed), dtype=torch.float64)
    rows = (rows - rows.mean(1, keepdim=True)) * tensor([[0], [1], [1e-6], [50]])
    weight, plus, minus = hahn_jordan(rows)
    torch.testing.assert_close(weight[:, None] * (plus - minus), rows)
    assert torch.cat([plus, minus]).sum(1).tolist() == pytest.approx([1] * 8)
    assert not (plus * minus)[1:].any() and min(plus.min(), minus.min()) >= 0
