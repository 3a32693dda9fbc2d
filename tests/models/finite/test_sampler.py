import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import dense_model, random_table
from torchsa import InputError
from torchsa.models import FiniteMDP, TabularPolicy, problems


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.parametrize("steps", [200, 100_000])
def test_frequencies_match_the_model(discount, steps):
    (transitions, costs), table = dense_model(1), random_table(1)
    mdp = FiniteMDP(transitions, costs, discount=discount)
    policy = TabularPolicy.from_probabilities(table)
    path = mdp.sampler(policy, seed=0, chains=300_000 // steps).sample(steps)
    counts = np.zeros((4, 3, 4))
    np.add.at(counts, (path.observations, path.actions, path.next_observations), 1)
    chance = (table[..., None] * transitions.swapaxes(0, 1)).numpy()
    expected = counts.sum((1, 2), keepdims=True) * chance
    assert (np.abs(counts - expected) < 4.5 * np.sqrt(expected) + 1).all()
    torch.testing.assert_close(path.costs, costs[path.observations, path.actions])
    going_on = ~path.ends[:, :-1]
    assert torch.equal(path.next_observations[:, :-1][going_on], path.observations[:, 1:][going_on])
    assert going_on.double().mean().item() == pytest.approx(discount or 1, abs=0.0035)


@given(st.integers(1, 999), st.sampled_from([None, 0.9]))
def test_carries_on_across_batches_and_checkpoints(cut, discount):
    mdp, policy = problems.queue(discount=discount), TabularPolicy(30, 3)
    whole, first, second = (mdp.sampler(policy, seed=seed, chains=3) for seed in (5, 5, 6))
    start = first.sample(cut)
    second.load_state_dict(first.state_dict())
    costs = torch.cat([start.costs, second.sample(1000 - cut).costs], 1)
    assert torch.equal(costs, whole.sample(1000).costs)
    assert not torch.equal(costs[0], costs[1])


def test_follows_the_policy_as_it_changes_and_leaves_global_state_alone():
    policy, before = TabularPolicy(2, 3), torch.get_rng_state()
    sampler = problems.two_state().sampler(policy)
    assert sampler.sample(100).actions.unique().tolist() == [0, 1, 2]
    policy.set_probabilities(torch.tensor([[0.0, 0, 1]] * 2))
    assert sampler.sample(100_000).actions.unique().tolist() == [2]
    assert torch.equal(before, torch.get_rng_state())


def test_oversized_path_is_refused_before_allocating():
    with pytest.raises(InputError, match="limit"):
        problems.two_state().sampler(TabularPolicy(2, 3)).sample(10**12)


@pytest.mark.parametrize("chains", [1, 3, 20])
@pytest.mark.parametrize("discount", [None, 0.9])
def test_cores_give_the_same_path_as_one_loop(many_pieces, chains, discount):
    ring = FiniteMDP([np.roll(np.eye(7), 1, 1)], np.arange(7)[:, None], discount=discount)
    for mdp in problems.queue(discount=discount), ring:
        policy = TabularPolicy(mdp.num_states, mdp.num_actions)
        plain, shared = (mdp.sampler(policy, seed=0, chains=chains) for _ in range(2))
        for steps in 9000, 17:
            expected = plain.sample(steps)
            with many_pieces():
                path = shared.sample(steps)
            for name in "observations", "actions", "costs", "next_observations", "ends":
                assert torch.equal(getattr(path, name), getattr(expected, name))


def test_lanes_that_never_meet_still_give_the_true_path():
    ring = FiniteMDP([np.roll(np.eye(101), 1, 1)], np.zeros((101, 1)), initial=np.eye(101)[0])
    path = ring.sampler(TabularPolicy(101, 1)).sample(5000)
    assert torch.equal(path.observations[0], torch.arange(5000) % 101)
