"""No public entry lets a wrong index or shape reach a compiled loop.

Each gives a result or a refusal. `make test-bounds` runs these with numba's bounds checking, under
which a stray index is an IndexError and not a read of other memory.
"""

import contextlib
import dataclasses

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numba import config

from support import Toy, dense_model, seeded, tiny_hmm
from torchsa import LMS, Critic, InputError, Lookahead, Path, ScoreFunction, WeakDerivative, models
from torchsa.core.policy import Likeliest
from torchsa.models import problems
from torchsa.numerics.random import invert
from torchsa.trainers import (
    PerturbationLoss,
    PerturbationSettings,
    QLearning,
    RecursiveMLE,
    learn_from_log,
)

pytestmark = pytest.mark.filterwarnings("ignore")
many = settings(max_examples=60)
sizes = st.integers(1, 4)
indices = st.sampled_from([0, 0, 0, 1, 1, 1, 2, 3, -1, 10**8, -(2**40)])
values = st.sampled_from([0.0, 1.0, 1.0, 2.0, 0.5, -1.0, 1e8, 1e300, np.nan, np.inf])
refusals = contextlib.suppress(InputError)


def column(draw, length):
    """Mostly valid, with one entry that may be anything."""
    entries = draw(st.lists(st.integers(0, 1), min_size=length, max_size=length))
    entries[draw(st.integers(0, length - 1))] = draw(indices)
    return torch.tensor(entries)


def array(draw, entries, *shapes):
    shape = draw(st.sampled_from(shapes))
    size = int(np.prod(shape))
    flat = draw(st.lists(entries, min_size=size, max_size=size))
    return torch.tensor(np.array(flat)).view(shape)


def test_bounds_checking_catches_a_stray_index():
    if not config.BOUNDSCHECK:
        pytest.skip("it runs under make test-bounds")
    with pytest.raises(IndexError):
        invert(np.ones(2), 0, 99, 2.0)


@many
@given(st.data(), sizes, sizes, sizes, st.sampled_from([None, 0.5]))
def test_a_logged_path(data, states, actions, declared, discount):
    columns = [column(data.draw, 6).view(2, 3) for _ in range(3)]
    ends = array(data.draw, st.booleans(), (2, 3), (2, 3), (2, 3, 2)) if discount else None
    with refusals:
        path = Path(*columns[:2], torch.ones(2, 3), columns[2], ends, discount=discount)
        path = dataclasses.replace(path, num_states=declared, restarts=True)
        critic = ScoreFunction(critic=Critic([2], epochs=1))
        for estimator in WeakDerivative(), WeakDerivative("pasted"), ScoreFunction(), critic:
            with refusals:
                estimator(models.TabularPolicy(states, actions), path)
        for monotone in None, "increasing":
            with refusals:
                QLearning(models.QFactors(states, actions), monotone=monotone).update(path)
        flat = [each.flatten() for each in (*columns[:2], path.costs, columns[2])]
        options = {"num_states": states, "num_actions": actions, "updates": 9}
        learn_from_log(*flat, discount=discount, monotone="increasing", **options)


@many
@given(st.data(), sizes, sizes, st.sampled_from([None, 0.5]))
def test_a_finite_model_under_any_policy(data, states, actions, discount):
    model = models.FiniteMDP(*dense_model(0, 2, 3), discount=discount)
    table = array(data.draw, values, (2, 3), (2, 3), (states, actions))
    other = models.TabularPolicy(states, actions)
    for policy in other, lambda x: torch.distributions.Categorical(table, validate_args=False):
        with refusals:
            model.sampler(policy, seed=0, chains=2).sample(600)
        with refusals:
            model.evaluate(policy)
    sampler = model.sampler(models.TabularPolicy(2, 3), seed=0, chains=2)
    path = sampler.sample(3)
    with refusals:
        WeakDerivative("coupled", horizon=9)(other, path)
    with refusals:
        path.branch(column(data.draw, 2), column(data.draw, 2 * states).view(-1, 2), 9)
    with refusals:
        sampler.load_state_dict(sampler.state_dict() | {"states": column(data.draw, 2)})
        sampler.sample(3)


def test_more_actions_than_the_model_has():
    path = problems.two_state().sampler(models.TabularPolicy(2, 3), seed=0).sample(50)
    with pytest.raises(InputError, match="action"):
        WeakDerivative("coupled")(models.TabularPolicy(2, 4), path)


@given(st.data())
def test_sparse_transitions_and_saved_counts(data):
    places = torch.tensor([[0, 0], [0, 1], column(data.draw, 2).tolist()])
    matrix = torch.sparse_coo_tensor(places, torch.ones(2), (1, 2, 2), check_invariants=False)
    with refusals:
        models.FiniteMDP(matrix, [1, 2]).sampler(models.TabularPolicy(2, 1), seed=0).sample(9)
    policy, estimator = models.TabularPolicy(2, 3), WeakDerivative(memory=1)
    path = problems.two_state().sampler(policy, seed=0).sample(200)
    estimator(policy, path)
    state = estimator.state_dict()
    state[data.draw(st.sampled_from(["indices", "offsets"]))][1] = data.draw(indices) % 2**31
    estimator.load_state_dict(state)
    with refusals:
        estimator(policy, path)


TIGER = models.POMDP([np.eye(2)] * 3, [[[0.8, 0.2], [0.2, 0.8]]] * 3, np.ones((2, 3)))


@many
@given(st.data(), sizes, sizes)
def test_a_step_of_beliefs(data, rows, draws):
    beliefs = array(data.draw, values, (2, 2), (2, 2), (2, 1), (2, 3), (2,))
    noise = array(data.draw, values, (2,), (draws,))
    with refusals:
        TIGER.step(beliefs, column(data.draw, data.draw(st.sampled_from([2, rows]))), noise)


@pytest.mark.parametrize("action", [-1, 3, 10**8])
def test_an_action_that_a_pomdp_lacks(action):
    with pytest.raises(InputError, match="from 0 to 2"):
        TIGER.step(TIGER.initial[None], torch.tensor([action]), torch.tensor([0.5]))


FAMILIES = ["scalar", "diagonal", "full", "poisson", "categorical"]


@pytest.mark.parametrize("family", FAMILIES)
@given(data=st.data())
def test_a_hidden_markov_model(family, data):
    hmm = tiny_hmm(family)
    y = array(data.draw, values, (3,), (3, 2), (3, 1), (2, 3), (0,), (2, 2, 2))
    calls = [hmm.filter, hmm.smooth, hmm.viterbi, hmm.forecast, models.StreamLoss(hmm)]
    for call in *calls, RecursiveMLE(hmm).update, lambda y: hmm.log_prob(y).backward():
        with refusals:
            call(y)
    if family in ("scalar", "diagonal") and y.numel():
        with refusals:
            hmm.emission(y)
        with refusals:
            hmm.emission.maximise(y, torch.ones(data.draw(sizes), 3).double(), torch.ones(1))
    hmm.transition_weight.data[0, 0] = data.draw(values)
    with refusals:
        hmm.sample(5, seed=0)


@given(st.data(), sizes, st.booleans())
def test_lms(data, size, normalized):
    lms = LMS(2, 0.1, normalized=normalized, bounds=(-1, 1), streams=data.draw(st.none() | sizes))
    x = array(data.draw, values, (3, 2), (3, size), (size, 3, 2), (0, 2))
    with refusals:
        lms.update(x, array(data.draw, values, (3,), (size, 3), (0,)), history=True)


@given(st.data(), sizes)
def test_a_population(data, size):
    class Rule:
        def __call__(self, fractions, nature):
            return torch.full((2, 2), 0.5)

    rule = Rule()
    models.Population(rule, [0.5, 0.5]).simulate(size, 2, seed=0)
    form = [array(data.draw, values, (2, 2), (size, size)) for _ in range(2)]
    rule.linear_form = lambda nature: (*form, array(data.draw, values, (2,), (size,)))
    with refusals:
        models.Population(rule, [0.5, 0.5]).simulate(5, 2, seed=0)


def stock(level, order, rng):
    return min(max(level + order - rng.integers(3), 0), 5), abs(level - 2)


SHOP = models.FunctionSimulator(stock, 0, num_actions=3)


@settings(max_examples=12)
@given(st.data(), sizes, st.integers(1, 12), st.booleans())
def test_a_simulators_graph(data, actions, horizon, plain):
    problem = SHOP
    if not plain:
        toy = Toy(lambda x, u, z: ((x + u + z) % 5, x), num_actions=3)
        toy.noise = lambda n, generator: torch.randint(3, (n,), generator=generator).float()
        problem = models.Simulation(toy)
    policy = models.MLPPolicy(1, 3, hidden=[2], seed=0)
    sampler = problem.sampler(policy, seed=0, chains=3)
    frequent = torch.rand(data.draw(sizes), data.draw(sizes), generator=seeded()).double()
    if data.draw(st.booleans()):
        sampler.load_state_dict(sampler.state_dict() | {"graph": {"frequent": frequent}})
    path = sampler.sample(4)
    with refusals:
        Lookahead(2000, horizon=horizon)(models.MLPPolicy(1, actions, seed=0), path)
    with refusals:
        Lookahead(2000, horizon=horizon)(policy, path)
    with refusals:
        problem.rough_runs(Likeliest(policy), 0, 4, 40)


def _stocking(stock, orders, rng, week):
    net = stock + orders - week.units
    return np.maximum(net, 0), np.abs(net).sum()


@settings(max_examples=15)
@given(st.data(), st.sampled_from([5, 16, 32]), st.integers(1, 99), st.integers(30, 40))
def test_a_shared_policy_on_recorded_parts(data, hidden, horizon, periods):
    def build(history):
        recorded = models.Recorded({"units": 1.0 + np.arange(5 * periods).reshape(5, -1)}, history)
        actions = models.Integer(0, 999, shape=5, max_sum=400)
        return models.FunctionSimulator(
            _stocking, np.zeros(5), actions=actions, parts=5, data=recorded
        )

    policy = models.SharedPolicy(build(data.draw(st.sampled_from([2, 2, 2, 0]))), hidden)
    with refusals:
        loss = PerturbationLoss(build(2), PerturbationSettings(most_pairs=4, horizon=horizon))
        loss(policy)
        policy.divisors[data.draw(st.integers(0, 2))] = data.draw(indices)
        policy.multipliers[0] = data.draw(indices)
        build(2).evaluate(policy)
