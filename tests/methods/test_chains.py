"""A small chain in an array gives what SciPy's sparse matrices do."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsa
from support import dense_model, gradient, random_table
from torchsa.models import FiniteMDP, TabularPolicy
from torchsa.numerics.chains import classes


@given(st.integers(1, 32), st.floats(0, 3), st.booleans(), st.integers(0, 1000))
def test_classes(states, links, ring, seed):
    random = np.random.default_rng(seed)
    chain = 1.0 * (random.random((states, states)) < links / states)
    chain += ring * np.roll(np.eye(states), 1, 1)  # whose paths are the longest
    ends = random.random(states) < 0.05
    (label, closed), (expected, sure) = classes(chain, ends), classes(sp.csr_array(chain), ends)
    assert ((label == label[:, None]) == (expected == expected[:, None])).all()
    assert (closed == sure).all()


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("steps", [6, 500])
@pytest.mark.filterwarnings("ignore:.*never met")
def test_pooled_phantoms(discount, steps, monkeypatch):
    policy = TabularPolicy.from_probabilities(random_table(0))
    sampler = FiniteMDP(*dense_model(0), discount=discount).sampler(policy, seed=0)
    paths, results = [sampler.sample(steps) for _ in range(3)], []
    for most in 32, 0:
        monkeypatch.setattr("torchsa.estimators.phantoms.pooled._DENSE_STATES", most)
        estimator = torchsa.WeakDerivative(memory=0.5)
        losses = [estimator(policy, path) for path in paths]
        results.append([(loss, gradient(loss, policy)) for loss in losses])
    torch.testing.assert_close(*results)


def test_a_table_whose_forward_was_changed_is_asked():
    def reverse(law):
        return torch.distributions.Categorical(probs=law.probs.flip(-1))

    class Reversed(TabularPolicy):
        def forward(self, states):
            return reverse(super().forward(states))

    table, mdp = random_table(0), FiniteMDP(*dense_model(0))
    hooked = TabularPolicy.from_probabilities(table)
    hooked.register_forward_hook(lambda _, __, law: reverse(law))
    for policy in hooked, Reversed.from_probabilities(table):
        torch.testing.assert_close(mdp.table(policy), table.flip(-1))
