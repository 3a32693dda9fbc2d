import itertools

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import PAPER_POLICY, dense_cost, dense_model, gradient, random_table, tensor
from torchsa import InputError
from torchsa.models import FiniteMDP, TabularPolicy, from_gymnasium, problems

seeds, discounts = st.integers(0, 9999), st.sampled_from([None, 0.0, 0.5, 0.99])


@pytest.mark.parametrize(
    ("name", "published"),
    [
        ("exponential", [9.0100, -18.6803, 9.6703, 45.9469, -68.3234, 22.3765]),
        ("spherical", [-45.0500, 55.0692, -187.5773, 159.9142]),
    ],
)
def test_two_state_reference_values(name, published):
    policy = TabularPolicy.from_probabilities(PAPER_POLICY, name)
    cost = problems.two_state().cost(policy)
    assert cost.item() == pytest.approx(-174.463636)
    assert gradient(cost, policy).tolist() == pytest.approx(published, abs=1e-4)


@given(seeds, discounts)
def test_cost_and_gradient_equal_dense_autograd(seed, discount):
    model, policy = dense_model(seed), TabularPolicy.from_probabilities(random_table(seed))
    ours = FiniteMDP(*model, discount=discount).cost(policy)
    oracle = dense_cost(*model, policy.probabilities(), discount)
    torch.testing.assert_close(ours, oracle)
    torch.testing.assert_close(gradient(ours, policy), gradient(oracle, policy))


@given(seeds, discounts, st.sampled_from(["dp", "lp"]))
def test_optimum_equals_enumeration(seed, discount, method):
    model, eye = dense_model(seed, 3, 3), torch.eye(3, dtype=torch.float64)
    tables = (eye[list(actions)] for actions in itertools.product(range(3), repeat=3))
    best = min(dense_cost(*model, table, discount).item() for table in tables)
    assert FiniteMDP(*model, discount=discount).solve(method).value == pytest.approx(best)


@given(seeds)
def test_both_methods_agree_with_several_recurrent_classes(seed):
    mdp = problems.random_mdp(7, 2, successors=1, seed=seed)
    assert mdp.solve("dp").value == pytest.approx(mdp.solve("lp").value)


def test_stationary_distribution_is_invariant():
    (transitions, costs), table = dense_model(0), random_table(0)
    share = FiniteMDP(transitions, costs).stationary_distribution(table)
    torch.testing.assert_close(torch.einsum("i,iu,uij->j", share, table, transitions), share)
    assert share.sum().item() == pytest.approx(1)


@pytest.mark.parametrize(
    ("task", "optimum"),
    [
        ("FrozenLake-v1", 0.542026),
        ("FrozenLake8x8-v1", 0.414640),
        ("Taxi-v4", 6.327464),
        ("CliffWalking-v1", -12.247898),
    ],
)
def test_gymnasium_optima(task, optimum):
    assert from_gymnasium(task).solve().value == pytest.approx(optimum, abs=1e-6)


def test_float32_thirds_are_accepted():
    mdp = FiniteMDP(torch.full((1, 3, 3), 1 / 3), [[1], [2], [3]])
    assert mdp.solve().value == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize(
    ("row", "total"), [((0.5, 0.6), "1.1"), ((1.2, -0.2), "1 and .*-0.2"), ((np.nan, 1), "nan")]
)
def test_bad_row_is_named(row, total):
    with pytest.raises(InputError, match=f"action 1 in state 0 sums to {total}"):
        FiniteMDP([np.eye(2), [row, (0, 1)]], np.zeros((2, 2)))


def test_wrong_layout_is_refused_with_the_fix():
    transitions, costs = dense_model(0)
    with pytest.raises(InputError, match=r"\[action, state, next state\].*swapaxes"):
        FiniteMDP(transitions.swapaxes(0, 1), costs)
    with pytest.raises(InputError, match="transpose"):
        FiniteMDP(transitions, costs.T)


def test_cost_that_depends_on_the_next_state():
    mdp = FiniteMDP([[[0.25, 0.75]] * 2], [[[-4, 8]] * 2])
    assert mdp.solve().value == pytest.approx(5)


def test_large_ring_stays_sparse():
    size = 100_000  # dense, it would take 80 GB
    ring = sp.csr_array((np.ones(size), (np.arange(size), (np.arange(size) + 1) % size)))
    mdp = FiniteMDP([ring], np.arange(size)[:, None])
    assert mdp.cost(TabularPolicy(size, 1)).item() == pytest.approx((size - 1) / 2)


def test_well_connected_sparse_chain_is_solved_by_iteration():
    random, size = np.random.default_rng(0), 1500
    chain = np.zeros((size, size))
    np.add.at(chain, (np.arange(size)[:, None], random.integers(size, size=(size, 5))), 0.2)
    costs, table = tensor(random.random((size, 1))), torch.ones(size, 1, dtype=torch.float64)
    ours = FiniteMDP([sp.csr_array(chain)], costs).cost(table)
    torch.testing.assert_close(ours, dense_cost(tensor(chain[None]), costs, table))


@pytest.mark.parametrize("method", ["dp", "lp"])
def test_masks(method):
    mdp = FiniteMDP([[[1]], [[1]]], [[1, -5]], mask=[[True, False]], discount=0.9)
    assert mdp.solve(method).value == pytest.approx(10)
    with pytest.raises(InputError, match="mask=mdp.mask"):
        mdp.cost(TabularPolicy(1, 2))
    with pytest.raises(InputError, match="state 0 with no action"):
        FiniteMDP([[[1]]], [[1]], mask=[[False]])


def test_rewards_are_reported_in_their_own_sign():
    mdp = FiniteMDP([[[1]], [[1]]], rewards=[[1, 2]], discount=0.99)
    assert mdp.solve().value == pytest.approx(200)


def test_endless_episode_is_refused():
    mdp = FiniteMDP([np.eye(2)], [[1], [0]], terminal=[False, True], discount=1)
    with pytest.raises(InputError, match="for ever"):
        mdp.solve()


def test_a_terminal_state_needs_no_action():
    moves = [[[0, 1], [0, 0]], [[0, 1], [0, 0]]]
    parts = {"costs": [[4, 6], [float("nan"), 9]], "mask": [[True, True], [False, False]]}
    model = FiniteMDP(moves, terminal=[False, True], discount=1, **parts)
    assert model.solve().value == 4
    with pytest.raises(InputError, match="state 1 with no action"):
        FiniteMDP(moves, terminal=[True, False], discount=1, **parts)
