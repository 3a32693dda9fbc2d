"""The policy whose weights the parts share, and its two back ends."""

import numpy as np
import pytest
import torch
from systems import Yard, newsstands, prizes, yard

from support import seeded
from torchsa import InputError, models
from torchsa.core.policy import Likeliest
from torchsa.io.ranks import Ranks
from torchsa.models import SharedPolicy
from torchsa.models.rollout import rollout
from torchsa.models.simulators.replications import Replications
from torchsa.trainers.control.starting.preparing import follow_inputs

MEANS = np.array([2.0, 3, 4, 5, 7])


def scrambled(model, hidden=16):
    """A policy in which every weight and every scale matters."""
    policy = SharedPolicy(model, hidden, seed=0)
    generator = seeded()
    for param in policy.network.parameters():
        param.data += 0.1 * torch.randn(param.shape, generator=generator)
    observations = model.glimpse(policy, 0, 8).observations.flatten(0, 1).float()
    follow_inputs(policy, Ranks(False), lambda: policy(observations))
    return policy


def some_states(count=20):
    draw = np.random.default_rng(0)
    return [Yard(draw.normal(0, 3, 5), draw.random((5, 2)), 9.0 * k, k % 3) for k in range(count)]


@pytest.fixture(scope="module")
def five():
    model = yard(MEANS)
    return model, scrambled(model)


@pytest.fixture
def uncompiled(monkeypatch):
    monkeypatch.setattr("torchsa.models.functions.prepared._MOST_COMPILED", 0)
    with pytest.warns(UserWarning, match="runs in Python"):
        yield


def pairs(model, policy, steps, moves):
    runs = Replications(model, Likeliest(policy), 1, 64, model.reset(32, seeded()))
    runs.moves = moves
    return runs.run(steps), runs.weights, runs.states[runs.weights > 0]


@pytest.mark.parametrize(
    ("build", "hidden"), [(lambda: yard(MEANS), 16), (lambda: yard(MEANS), 32), (prizes, 16)]
)
@pytest.mark.parametrize("size", [0, 0.05])
def test_the_compiled_loop_equals_torch(build, hidden, size, monkeypatch, many_pieces):
    model = build()
    policy = scrambled(model, hidden)
    count = sum(param.numel() for param in policy.parameters())
    moves = size * torch.randn(32, count, generator=seeded()) if size else None
    with monkeypatch.context() as patch:
        patch.setattr(rollout, "run_stepwise", None)
        compiled = pairs(model, policy, 6, moves)
        with many_pieces():
            torch.testing.assert_close(pairs(model, policy, 6, moves), compiled, rtol=0, atol=0)
    monkeypatch.setattr(rollout, "suits_shared", lambda *_: False)
    torch.testing.assert_close(pairs(model, policy, 6, moves), compiled, rtol=1e-3, atol=1e-3)
    assert compiled[0][::2].equal(compiled[0][1::2]) == (not size)


def test_listing_the_parts_in_another_order_reorders_the_decisions(five, uncompiled):
    model, policy = five
    order = np.array([3, 0, 4, 1, 2])
    states = some_states()
    moved = [
        state._replace(stock=state.stock[order], coming=state.coming[order]) for state in states
    ]
    ours, theirs = model.controller(policy)(states), yard(MEANS[order]).controller(policy)(moved)
    assert len({action["visit"] for action in ours}) > 1
    for own, other in zip(ours, theirs, strict=True):
        assert order[other["visit"]] == own["visit"]
        assert (other["mode"], other["shift"]) == (own["mode"], own["shift"])
        assert other["order"] == pytest.approx(own["order"], rel=1e-4)
        for name in "ship", "checks":
            np.testing.assert_allclose(other[name], own[name][order], atol=1e-3)


def test_it_moves_to_more_parts_and_rescales_only_the_totals(five, uncompiled):
    model, policy = five
    wider = yard(np.tile(MEANS, 4))
    sizes = [[param.shape for param in SharedPolicy(each).parameters()] for each in (model, wider)]
    assert sizes[0] == sizes[1]
    states = some_states()
    copies = [
        Yard(np.tile(state.stock, 4), np.tile(state.coming, (4, 1)), 4 * state.depot, state.day)
        for state in states
    ]
    ours, theirs = model.controller(policy)(states), wider.controller(policy)(copies)
    for own, other in zip(ours, theirs, strict=True):
        assert other["order"] == pytest.approx(4 * own["order"], rel=1e-4)
        np.testing.assert_allclose(other["ship"], np.tile(own["ship"], 4), atol=1e-3)
    assert policy.parts.number == 5
    with pytest.raises(InputError, match="give it the same entries"):
        newsstands(MEANS).controller(policy)


def test_a_saved_policy_acts_alike(five, tmp_path):
    model, policy = five
    models.save(policy, tmp_path / "policy.pt")
    loaded = models.load(tmp_path / "policy.pt")
    assert repr(model.controller(loaded)(some_states())) == repr(
        model.controller(policy)(some_states())
    )


def test_a_network_of_the_wrong_shape_is_refused(five):
    class Flat(torch.nn.Module):
        def forward(self, own, common):
            return own

    policy = SharedPolicy(five[0], network=Flat())
    with pytest.raises(InputError, match=r"pair of shapes \[\[1, 5, 4\], \[1, 6\]\]"):
        five[0].controller(policy)(some_states(1))
    with pytest.raises(InputError, match="state_dict"):
        models.save(policy, "never.pt")
