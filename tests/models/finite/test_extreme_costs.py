"""Costs that are huge, infinite, sparse or short of an axis, and chances that are tiny."""

import itertools
import math

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from support import Toy, dense_model
from torchsa import InputError
from torchsa.models import POMDP, FiniteMDP, read_cassandra
from torchsa.trainers import train


def one_state(costs=None, **options):
    count = len(costs or options["rewards"][0])
    return FiniteMDP([[[1.0]]] * count, costs and [costs], **options)


@pytest.mark.parametrize(
    ("costs", "constraint"),
    [
        ((9, 0, 4), (1e11, 1, 0)),
        ((1e13, 0, 6, 4), (0, 1, 0, 0)),
        ((1e30, 0, 4, 1), (0, 1, 0, 1e25)),
    ],
)
def test_a_huge_entry_does_not_hide_the_rest(costs, constraint):
    for order in itertools.permutations(zip(costs, constraint, strict=True)):
        paid, used = zip(*order, strict=True)
        solution = one_state(paid, constraint_costs=[[used]], limits=[1], discount=0.5).solve()
        assert (solution.value, solution.constraints.item()) == pytest.approx((4, 1), rel=1e-7)
        assert solution.multipliers.item() == pytest.approx(4)


def test_a_huge_cost_that_must_be_paid():
    model = one_state((1e13, 0, 2e13), constraint_costs=[[(0, 1, 0)]], limits=[1], discount=0.5)
    assert model.solve().value == pytest.approx(1e13, rel=1e-7)


def test_a_tiny_chance_is_not_dropped_in_silence():
    transitions = [np.eye(2), [[1 - 1e-10, 1e-10], [0, 1]]]
    options = {"costs": [[3, 4], [1, 1]], "initial": [1, 0]}
    assert FiniteMDP(transitions, **options).solve("lp").value == pytest.approx(1)
    limited = FiniteMDP(transitions, constraint_costs=np.ones((1, 2, 2)), limits=[2], **options)
    with pytest.raises(InputError, match="too small"):
        limited.solve()


@pytest.mark.parametrize("penalty", [1e3, 1e6, 1e30])
@pytest.mark.parametrize("discount", [0.9, None])
@pytest.mark.slow
def test_a_penalty_forbids_without_disturbing_the_rest(penalty, discount):
    transitions, costs = dense_model(1, states=30, actions=4)
    forbidden = torch.tensor(np.random.default_rng(0).random((30, 4)) < 0.5)
    forbidden[:, 1] = False
    best = FiniteMDP(transitions, costs, mask=~forbidden, discount=discount).solve().value
    model = FiniteMDP(transitions, costs.masked_fill(forbidden, penalty), discount=discount)
    assert train(model, iterations=60, batch_steps=20_000).value == pytest.approx(best, rel=0.01)


def test_a_penalty_in_a_model_of_one_state():
    assert train(one_state([2, 1, 1e6], discount=0.9), iterations=30).value == pytest.approx(10)


@pytest.mark.parametrize("members", [{"num_states": 1}, {}])
@pytest.mark.slow
def test_a_penalty_in_one_state(members):
    costs = torch.tensor([2, 1, 1e6])
    toy = Toy(lambda x, u, z: (x, costs[u]), 0, num_actions=3, discount=0.5, **members)
    assert train(toy, iterations=30).value == pytest.approx(2, rel=0.01)


def test_an_infinite_cost_is_a_mask():
    for model in (
        one_state((1, 2, math.inf), discount=0.9),
        one_state(rewards=[(-1, -2, -math.inf)], discount=0.9),
        FiniteMDP([[[1]], [[1]], [[0.3]]], [[[1]], [[2]], [[math.inf]]], discount=0.9),
    ):
        assert model.mask.tolist() == [[True, True, False]]
        assert abs(model.solve().value) == pytest.approx(10)
    for costs in (1, math.nan), (1, -math.inf), (math.inf, math.inf):
        with pytest.raises(InputError, match="finite"):
            one_state(costs)
    with pytest.raises(InputError, match="finite"):
        POMDP([[[1]]] * 2, [[[1]]] * 2, [[1, math.inf]])


def test_one_cost_a_state():
    transitions = [np.eye(2), np.eye(2), [[0, 1], [0, 1]]]
    options = {"discount": 0.9, "initial": [1, 0]}
    assert FiniteMDP(transitions, [4, 1], **options).solve().value == pytest.approx(13)
    assert FiniteMDP(transitions, rewards=[-4, -1], **options).solve().value == pytest.approx(-13)


def test_sparse_costs():
    transitions, costs = dense_model(0)
    by_move = np.random.default_rng(0).normal(size=transitions.shape).clip(0)
    for dense, sparse in [
        (costs, sp.csr_matrix(costs.numpy())),
        (costs, costs.to_sparse()),
        (by_move, [sp.csc_array(matrix) for matrix in by_move]),
    ]:
        assert torch.equal(*(FiniteMDP(transitions, given).costs for given in (dense, sparse)))
    ring = [sp.eye_array(100_000, format="csr")]
    assert FiniteMDP(ring, [2 * ring[0]]).costs.unique().tolist() == [2]


@pytest.mark.parametrize("observed", [False, True])
def test_a_file_with_a_discount_of_one(observed, tmp_path):
    text = "discount: 1 values: cost states: 2 actions: 1 {} start: 0 T: 0 : * : 1 1 {}"
    parts = (
        ("observations: 1", "O: 0 uniform R: 0 : 0 : * : * 5")
        if observed
        else ("", "R: 0 : 0 : * 5")
    )
    (tmp_path / "model.pomdp").write_text(text.format(*parts))
    with pytest.warns(match="discount") if observed else np.errstate():
        model = read_cassandra(tmp_path / "model.pomdp")
    assert model.criterion == ("cost discounted by 0.99" if observed else "total cost")
    assert model.evaluate(lambda x: torch.zeros(len(x))).value == pytest.approx(5)
