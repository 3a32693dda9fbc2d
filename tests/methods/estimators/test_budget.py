"""`expectation` on a budget, its exact sums, and its several laws and costs."""

import itertools
from collections import namedtuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as d
from torch import nn
from torch.utils.checkpoint import checkpoint

from support import assert_mean, gradient, seeded, tensor
from torchsa import InputError, expectation

COPIES = 50_000
"""Separate problems with the same parameters, each of which gives an estimate of its own."""


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=seeded(seed), dtype=torch.float64)


def copies(values, count=COPIES):
    return values.detach().expand(count, *values.shape).clone().requires_grad_()


def by_hand(cost, logits):
    """E[cost] over one-hot variables, one outcome at a time."""
    variables, values = logits.shape
    total = 0
    for outcome in itertools.product(range(values), repeat=variables):
        x = torch.eye(values, dtype=torch.float64)[list(outcome)]
        total = total + (logits.softmax(1) * x).sum(1).prod() * cost(x)
    return total


def as_law(logits):
    """Two values make a Bernoulli. Also what turns its draws into one-hot ones."""
    if logits.shape[-1] > 2:
        return d.Independent(d.OneHotCategorical(logits=logits), 1), lambda x: x
    law = d.Independent(d.Bernoulli(logits=logits[..., 1] - logits[..., 0]), 1)
    return law, lambda x: torch.stack([1 - x, x], -1)


def estimates(cost, logits, count=COPIES, **options):
    each = copies(logits, count)
    law, one_hot = as_law(each)
    values = expectation(
        lambda x: cost(one_hot(x)), law, generator=seeded(), separable=True, **options
    )
    return values, torch.autograd.grad(values.sum(), each)[0].flatten(1)


def total(x):
    return (x * randn(*x.shape[-2:], seed=1)).sum((-1, -2))


COSTS = {
    "rough": lambda x: (2 * total(x)).sin() + total(x) ** 3 / 10,
    "hinge": lambda x: total(x).relu(),
    "missed jump": lambda x: 3 * (total(x) > 0) + total(x),
    "flat": lambda x: total(x).floor(),
    "infinite slope": lambda x: x[..., 0].sum(-1).sqrt() + x[..., 0, 1].sqrt() * total(x),
    "detached": lambda x: total(x).detach().sin(),
}


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("shape", [(5, 2), (3, 3)])
@pytest.mark.parametrize(
    "evaluations", [8, *(pytest.param(n, marks=pytest.mark.slow) for n in (1, 2, 4, 5))]
)
def test_unbiased_on_any_cost_and_budget(name, shape, evaluations):
    logits = randn(*shape).requires_grad_()
    exact = by_hand(COSTS[name], logits)
    values, grads = estimates(COSTS[name], logits, evaluations=evaluations)
    assert_mean(values, exact, resolution=0.5)
    assert_mean(grads, gradient(exact, [logits]))


def test_the_trapezoid_alone_would_fail(monkeypatch):
    monkeypatch.setattr("torchsa.estimators.expectation.slopes._missed", lambda *_: 0)
    with pytest.raises(AssertionError, match="tensor"):
        test_unbiased_on_any_cost_and_budget("rough", (5, 2), 8)


@pytest.mark.parametrize("method", ["weak-derivative", "score-function"])
@pytest.mark.parametrize("evaluations", [5, 30])
@pytest.mark.slow
def test_a_named_method_keeps_to_a_budget_too(method, evaluations):
    logits, rows = randn(3, 3).requires_grad_(), []
    estimates(
        lambda x: rows.append(len(x)) or COSTS["rough"](x),
        logits,
        4,
        method=method,
        evaluations=evaluations,
    )
    assert evaluations / 2 <= sum(rows) <= evaluations
    # The swaps that are chosen serve all the problems of a call, so many calls are needed.
    generator, law = seeded(), as_law(each := copies(logits, 100))[0]
    options = {"evaluations": evaluations, "method": method, "generator": generator}
    losses = (expectation(COSTS["rough"], law, separable=True, **options) for _ in range(600))
    means = (gradient(loss.sum(), [each]).view(100, -1).mean(0) for loss in losses)
    assert_mean(means, gradient(by_hand(COSTS["rough"], logits), [logits]), resolution=0.4)


@pytest.mark.slow
def test_the_pilot_adds_no_bias_where_it_decides():
    """One problem a call, and a cost that has a slope only now and then."""
    logits, generator = randn(4, 2).requires_grad_(), seeded()

    def cost(x):
        return (total(x) - total(logits.detach().softmax(1))).relu().square()

    law, one_hot = as_law(logits)
    losses = [
        expectation(lambda x: cost(one_hot(x)), law, generator=generator, evaluations=4)
        for _ in range(5000)
    ]
    exact = by_hand(cost, logits)
    assert_mean(losses, exact)
    assert_mean((gradient(loss, [logits]) for loss in losses), gradient(exact, [logits]))


SMOOTH = {
    "normal": (lambda p: d.Normal(p, p / 2), lambda p: p**3 + 3 * p**3 / 4),
    "poisson": (d.Poisson, lambda p: p**3 + 3 * p**2 + p),
    "gamma": (lambda p: d.Gamma(2 + p, 3.0), lambda p: (2 + p) * (3 + p) * (4 + p) / 27),
    "beta": (lambda p: d.Beta(p, 1.0), lambda p: p / (p + 3)),
}


@pytest.mark.parametrize("name", SMOOTH)
def test_other_families_and_a_jump(name):
    law, third_moment = SMOOTH[name]
    params, each = tensor([1.0, 1.5], True), copies(tensor([1.0, 1.5]))
    exact = third_moment(params).sum()

    def cost(x):  # the same as x³, with slopes that are half wrong
        return (x**3 + x.detach() ** 3).sum(-1) / 2

    laws = d.Independent(law(each), 1)
    loss = expectation(cost, laws, generator=seeded(), evaluations=8, separable=True)
    assert_mean(torch.autograd.grad(loss.sum(), each)[0], gradient(exact, [params]))


def decoder_cost(variables, values, dropout=0.0):
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        layers = (
            nn.Linear(variables * values, 32),
            nn.Tanh(),
            nn.Dropout(dropout),
            nn.Linear(32, 16),
        )
    decoder = nn.Sequential(*layers).double()
    return lambda x: (decoder(x.flatten(2)) - randn(16)).square().sum(-1)


@pytest.mark.parametrize(
    ("cost", "shape", "most"),
    [
        (decoder_cost(150, 2), (150, 2), 0.03),
        (decoder_cost(15, 8), (15, 8), 0.12),
        (decoder_cost(150, 2, dropout=0.3), (150, 2), 0.03),
        (lambda x: total(x).relu(), (50, 2), 0.3),
        (lambda x: np.sign(total(x).numpy()), (50, 2), 1.2),
        (lambda x: total(x).round(), (50, 2), 1.2),
    ],
    ids=["binary", "categorical", "dropout", "hinge", "numpy", "rounded"],
)
def test_variance_beside_the_score_function(cost, shape, most):
    logits = randn(*shape) / 2
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        ours, theirs = (
            estimates(cost, logits, 2000 if most < 1 else 20_000, evaluations=8, **options)[1]
            .var(0)
            .sum()
            for options in ({}, {"method": "score-function"})
        )
    assert ours < most * theirs


@given(st.integers(1, 40), st.integers(1, 30), st.sampled_from(["torch", "numpy", "whole"]))
def test_the_cost_gets_no_more_rows_than_the_budget(evaluations, variables, kind):
    logits, rows = torch.zeros(variables, 2, requires_grad=True), []
    law = d.Categorical(logits=logits) if kind == "whole" else d.OneHotCategorical(logits=logits)

    def cost(x):
        rows.append(len(x))
        return (x.numpy() if kind == "numpy" else x).reshape(len(x), -1)[:, ::2].sum(1) ** 2

    expectation(cost, law, generator=seeded(), evaluations=evaluations).backward()
    assert sum(rows) == min(evaluations, 2**variables) and logits.grad.isfinite().all()


def test_a_large_budget_goes_in_bounded_batches():
    logits, sizes = torch.zeros(5000, requires_grad=True), []
    law = d.Bernoulli(logits=logits)
    loss = expectation(lambda x: sizes.append(x.numel()) or x.sum(1), law, evaluations=2000)
    assert max(sizes) <= 1.5 * 2**20 and 1980 < sum(sizes) / 5000 <= 2000
    torch.testing.assert_close(gradient(loss, [logits]), torch.full((5000,), 0.25).double())


@pytest.mark.parametrize("reentrant", [None, False, True])
def test_the_costs_parameters_get_their_gradient_once_and_only_when_asked(reentrant):
    weight, each = tensor(2.0, True), copies(randn(6))

    def square(x):
        return (weight * x.sum(-1)).square()

    def cost(x):
        if reentrant is None:
            return square(x)
        return checkpoint(square, x + 0 * weight, use_reentrant=reentrant)

    law = d.Independent(d.Bernoulli(logits=each), 1)
    loss = expectation(cost, law, generator=seeded(), evaluations=8, separable=True).mean()
    assert weight.grad is None and each.grad is None
    loss.backward()
    assert weight.grad.item() == pytest.approx(loss.item())  # the slope of 2² s is 2² s


def test_the_generator_decides_all_even_with_dropout():
    cost, logits = decoder_cost(20, 2, dropout=0.5), randn(20, 2)
    first, second = (estimates(cost, logits, 3, evaluations=9)[1] for _ in range(2))
    assert first.equal(second)


@given(st.integers(1, 3), st.integers(2, 4), st.integers(0, 99))
def test_enumeration_is_exact_to_the_second_order(variables, values, seed):
    logits = randn(variables, values, seed=seed)

    def ours(logits):
        law, one_hot = as_law(logits)
        return expectation(lambda x: COSTS["rough"](one_hot(x)), law, method="enumerate")

    for derivative in torch.autograd.functional.jacobian, torch.autograd.functional.hessian:
        expected = derivative(lambda logits: by_hand(COSTS["rough"], logits), logits)
        torch.testing.assert_close(derivative(ours, logits), expected)


def test_enumeration_of_counts_and_separate_problems():
    p, trials = tensor([0.2, 0.7, 0.5], True), tensor([2.0, 5, 0])
    found = expectation(torch.square, d.Binomial(trials, p), method="enumerate", separable=True)
    exact = trials * p * (1 - p) + (trials * p).square()
    torch.testing.assert_close(found, exact)
    torch.testing.assert_close(gradient(found.sum(), [p]), gradient(exact.sum(), [p]))


Pair = namedtuple("Pair", "switches kind")


@pytest.mark.parametrize(
    "options",
    [
        {"evaluations": 8},
        {"evaluations": 24},
        {"samples": 2},
        {"samples": 4, "method": "score-function"},
        {"method": "enumerate"},
    ],
    ids=str,
)
@pytest.mark.parametrize("form", [lambda a, b: (a, b), lambda a, b: {"a": a, "b": b}, Pair])
def test_several_laws_and_a_vector_of_costs(options, form):
    def laws(params):
        switches = d.Independent(d.Bernoulli(logits=params[..., :3]), 1)
        return form(switches, d.Categorical(logits=params[..., 3:]))

    def cost(draws):
        assert type(draws) is type(form(0, 0))
        switches, kind = draws.values() if isinstance(draws, dict) else draws
        on = switches @ tensor([1.0, 2, -1])
        return torch.stack([(on - kind).square(), (on * kind).sin()], -1)

    params, exact = randn(6).requires_grad_(), 0
    first, second = d.Bernoulli(logits=params[:3]), d.Categorical(logits=params[3:])
    for *switches, kind in itertools.product([0.0, 1.0], [0.0, 1.0], [0.0, 1.0], range(3)):
        draws = tensor(switches), torch.tensor(kind)
        chance = (first.log_prob(draws[0]).sum() + second.log_prob(draws[1])).exp()
        exact = exact + chance * cost(form(*draws))

    each = copies(params, 20_000)
    found = expectation(cost, laws(each), generator=seeded(), separable=True, **options)
    assert_mean(found, exact)
    for kind in 0, 1:
        grads = gradient(found[:, kind].sum(), [each]).view(each.shape)
        assert_mean(grads, gradient(exact[kind], [params]))


def test_a_law_without_a_gradient_needs_no_rule():
    p = tensor(0.3, True)
    laws = d.Bernoulli(p), d.Beta(tensor(1.0), tensor(1.0)), d.LogNormal(0, 1)
    loss = expectation(lambda x: 2 * x[0] + x[1], laws, generator=seeded())
    assert gradient(loss, [p]).item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (lambda p: d.Bernoulli(p), {"samples": 5, "evaluations": 5}, "not both"),
        (lambda p: d.Bernoulli(p), {"evaluations": 0}, "at least 1"),
        (lambda p: d.Bernoulli(p), {"evaluations": 10**12}, "the limit"),
        (lambda p: d.Bernoulli(p), {"evaluations": 2, "method": "weak-derivative"}, "at least 3"),
        (lambda p: d.Bernoulli(p), {"evaluations": 7, "method": "enumerate"}, "over 7 outcomes"),
        (lambda p: d.Bernoulli(p.repeat(900)), {"method": "enumerate"}, "too many"),
        (d.Poisson, {"method": "enumerate"}, "Poisson cannot be enumerated"),
        (lambda p: d.Uniform(0 * p, p), {"evaluations": 8}, "support"),
        (lambda p: (d.Poisson(p), p), {}, "tuple or dict"),
        (lambda p: (d.Poisson(p), d.Poisson(p[0])), {"separable": True}, "one batch shape"),
    ],
)
def test_bad_requests_are_refused(law, options, message):
    with pytest.raises(InputError, match=message):
        expectation(lambda x: x.sum(1), law(tensor([0.5] * 3, True)), **options)
