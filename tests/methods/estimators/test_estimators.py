import dataclasses

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import (
    PAPER_POLICY,
    assert_mean,
    dense_cost,
    dense_model,
    gradient,
    random_table,
    slope,
    tensor,
)
from torchsa import InputError, Path, ScoreFunction, WeakDerivative
from torchsa.models import FiniteMDP, TabularPolicy, problems

ESTIMATORS = {
    "pooled": WeakDerivative,
    "pasted": lambda: WeakDerivative("pasted"),
    "coupled": lambda: WeakDerivative("coupled"),
    "score": ScoreFunction,
}
CRITERIA = {
    "average": {},
    "discounted": {"discount": 0.8},
    "episodic": {"discount": 1, "terminal": [False, False, False, True]},
}
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)


def estimates(mdp, policy, estimator, steps, repeats, **options):
    sampler = mdp.sampler(policy, seed=1, **options)
    losses = (estimator(policy, sampler.sample(steps)) for _ in range(repeats))
    values, gradients = zip(
        *((loss.detach(), gradient(loss, policy)) for loss in losses), strict=True
    )
    return torch.stack(values), torch.stack(gradients)


@each_estimator
@pytest.mark.parametrize("parametrization", ["exponential", "spherical"])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_agrees_with_autograd_through_the_exact_cost(name, parametrization, criterion):
    transitions, costs = dense_model(3)
    policy = TabularPolicy.from_probabilities(random_table(0), parametrization)
    mdp = FiniteMDP(transitions, 37 * costs, **CRITERIA[criterion])
    exact = dense_cost(transitions, 37 * costs, policy.probabilities(), **CRITERIA[criterion])
    values, gradients = estimates(mdp, policy, ESTIMATORS[name](), 30_000, 40, chains=2)
    assert_mean(values, exact, bias=0.001)
    assert_mean(gradients, gradient(exact, policy), bias=0.01)


def test_default_variance_on_the_papers_problem():
    policy = TabularPolicy.from_probabilities(PAPER_POLICY)
    _, gradients = estimates(problems.two_state(), policy, WeakDerivative(), 1000, 1000)
    assert gradients.var(0).sum() <= 7.7
    assert_mean(gradients, [9.0100, -18.6803, 9.6703, 45.9469, -68.3234, 22.3765], resolution=0.01)


@pytest.mark.parametrize(
    ("estimator", "order"),
    [(ScoreFunction(1, baseline=False), 1), (WeakDerivative(), -1), (WeakDerivative("pasted"), -1)],
)
@pytest.mark.slow
def test_variance_against_path_length(estimator, order):
    policy, lengths = TabularPolicy.from_probabilities(PAPER_POLICY), [500, 2000, 8000]
    runs = [estimates(problems.two_state(), policy, estimator, n, 150)[1] for n in lengths]
    assert slope(lengths, [run.var(0).sum() for run in runs]) == pytest.approx(order, abs=0.2)


def test_plain_score_function_is_the_papers_recursion():
    policy = TabularPolicy.from_probabilities(PAPER_POLICY)
    path = problems.two_state().sampler(policy, seed=0).sample(30)
    score = total = 0
    for state, action, cost in zip(
        path.observations[0], path.actions[0], path.costs[0], strict=True
    ):
        score = 0.9 * score + gradient(policy.probabilities()[state, action].log(), policy)
        total = total + cost * score / 30
    loss = ScoreFunction(0.9, baseline=False)(policy, path)
    torch.testing.assert_close(gradient(loss, policy), total)


@pytest.mark.slow
def test_baseline_without_forgetting_does_not_halve_the_gradient():
    policy = TabularPolicy.from_probabilities([[0.5, 0.5]])
    mdp = FiniteMDP([[[1.0]], [[1.0]]], [[10.0, 14.0]])
    assert_mean(estimates(mdp, policy, ScoreFunction(1), 20, 1200)[1], [-1, 1], resolution=0.25)


@each_estimator
def test_a_costs_own_dependence_on_parameters_is_included(name):
    policy, price = TabularPolicy(2, 3), tensor(3.0, grad=True)
    path = problems.two_state().sampler(policy, seed=0).sample(500)
    loss = ESTIMATORS[name]()(policy, dataclasses.replace(path, costs=path.costs * price))
    assert gradient(loss, [price]).item() == pytest.approx(path.costs.mean().item())


@each_estimator
def test_constraint_costs_give_a_vector(name):
    transitions, costs = dense_model(3)
    mdp = FiniteMDP(transitions, costs, constraint_costs=-2 * costs[None], limits=[0])
    policy = TabularPolicy(4, 3)
    loss = ESTIMATORS[name]()(policy, mdp.sampler(policy, seed=0).sample(2000))
    torch.testing.assert_close(loss[1], -2 * loss[0])
    torch.testing.assert_close(gradient(loss[1], policy), -2 * gradient(loss[0], policy))


@each_estimator
def test_second_derivative_raises(name):
    policy = TabularPolicy(2, 3)
    loss = ESTIMATORS[name]()(policy, problems.two_state().sampler(policy, seed=0).sample(200))
    (first,) = torch.autograd.grad(loss, policy.weight, create_graph=True)
    with pytest.raises(RuntimeError, match="first order"):
        first.square().sum().backward()


@each_estimator
@pytest.mark.filterwarnings("ignore:.*never met")
@given(
    seed=st.integers(0, 999),
    steps=st.integers(1, 60),
    discount=st.sampled_from([None, 0, 0.9]),
    parametrization=st.sampled_from(["exponential", "spherical"]),
)
def test_short_paths_at_the_edge_of_the_simplex_stay_finite(
    name, seed, steps, discount, parametrization
):
    mdp = problems.random_mdp(5, 3, successors=1, seed=seed, discount=discount)
    table = [[1, 0, 0], [0, 1, 0], [0, 0.5, 0.5], [0.2, 0.3, 0.5], [0, 0, 1]]
    policy = TabularPolicy.from_probabilities(table, parametrization)
    loss = ESTIMATORS[name]()(policy, mdp.sampler(policy, seed=seed).sample(steps))
    assert loss.isfinite() and gradient(loss, policy).isfinite().all()


@pytest.mark.parametrize("name", ["pooled", "pasted", "score"])
def test_a_logged_path_is_enough(name):
    policy = TabularPolicy(2, 3)
    path = problems.two_state().sampler(policy, seed=0).sample(500)
    log = Path(path.observations, path.actions, path.costs, path.next_observations, num_states=2)
    losses = [ESTIMATORS[name]()(policy, source) for source in (path, log)]
    assert torch.equal(*(gradient(loss, policy) for loss in losses))
    with pytest.raises(InputError, match="branch"):
        WeakDerivative("coupled")(policy, log)


def test_phantoms_that_never_meet_are_counted_and_reported():
    mdp = FiniteMDP([[[1, 0], [0, 1]], [[0, 1], [1, 0]]], [[0, 0], [1, 1]])  # stay, or swap
    policy, estimator = TabularPolicy(2, 2), WeakDerivative("coupled", branches=50, horizon=20)
    with pytest.warns(UserWarning, match="50 of 50 coupled phantoms never met"):
        estimator(policy, mdp.sampler(policy, seed=0).sample(100))
    assert (estimator.started, estimator.unmet) == (50, 50)


def test_memory_pools_earlier_batches():
    policy, estimator = TabularPolicy(2, 3), WeakDerivative(memory=1)
    sampler = problems.two_state().sampler(policy, seed=0)
    losses = [estimator(policy, sampler.sample(300)) for _ in range(3)]
    whole = WeakDerivative()(policy, problems.two_state().sampler(policy, seed=0).sample(900))
    torch.testing.assert_close(gradient(losses[-1], policy), gradient(whole, policy))


def test_bad_paths_are_refused():
    policy = TabularPolicy(2, 3)
    path = problems.two_state().sampler(policy, seed=0).sample(50)
    for change, message in [
        ({"costs": path.costs * torch.nan}, "costs.*nan"),
        ({"actions": path.actions + 3}, "actions run from"),
        ({"markov": False}, "Markov state"),
        ({"actions": path.actions[:, 1:]}, "chains, steps"),
    ]:
        with pytest.raises(InputError, match=message):
            WeakDerivative()(policy, dataclasses.replace(path, **change))


def test_pooled_on_a_large_well_connected_model():
    mdp, policy = problems.random_mdp(10_000), TabularPolicy(10_000, 4)
    loss = WeakDerivative()(policy, mdp.sampler(policy, seed=0).sample(1_000_000))
    exact = gradient(mdp.cost(policy), policy)
    assert torch.cosine_similarity(gradient(loss, policy), exact, 0) > 0.95
