import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as d

from support import ROOT, gradient, random_table, seeded, tensor, tiny_hmm
from torchsa import InputError
from torchsa.models import HMM, CategoricalEmission, GaussianEmission, StreamLoss, load, save

FAMILIES = ["scalar", "shared", "diagonal", "full", "poisson", "categorical"]
NAN = float("nan")
PUBLIC = ROOT.parent / "shared" / "data" / "series"


def reference(initial=(0.5, 0.5), second=(0.2, 0.8)):
    return HMM.from_probabilities(initial, [(0.9, 0.1), second], GaussianEmission([0, 3], 1))


def densities(emission, y):
    """By torch.distributions."""
    if isinstance(emission, CategoricalEmission):
        return d.Categorical(emission.probabilities).log_prob(y[:, None])
    if not isinstance(emission, GaussianEmission):
        return d.Poisson(emission.rate).log_prob(y[:, None])
    law = d.MultivariateNormal(emission.mean.view(3, -1), emission.covariance)
    return law.log_prob(y.view(len(y), 1, -1))


def enumerated(hmm, y):
    paths = torch.tensor(list(itertools.product(range(hmm.num_states), repeat=len(y))))
    emitted = densities(hmm.emission, y)[torch.arange(len(y)), paths].sum(1).exp()
    return paths, hmm.initial[paths[:, 0]] * hmm.transition[paths[:, :-1], paths[:, 1:]].prod(
        1
    ) * emitted


@given(
    st.sampled_from(FAMILIES),
    st.sampled_from(["exponential", "spherical"]),
    st.booleans(),
    st.integers(0, 999),
)
def test_everything_equals_enumeration(family, parametrization, stationary, seed):
    hmm = tiny_hmm(family, seed, parametrization, stationary)
    y = hmm.sample(4, seed=seed)[0]
    paths, joint = enumerated(hmm, y)
    torch.testing.assert_close(hmm.log_prob(y), joint.sum().log())
    torch.testing.assert_close(gradient(hmm.log_prob(y), hmm), gradient(joint.sum().log(), hmm))
    smoothed = torch.einsum("p,ptk->tk", joint / joint.sum(), torch.eye(3).double()[paths])
    torch.testing.assert_close(hmm.smooth(y), smoothed)
    torch.testing.assert_close(hmm.filter(y)[1], hmm.smooth(y[:2])[1])
    assert torch.equal(hmm.viterbi(y), paths[joint.argmax()])


@pytest.mark.parametrize(
    ("y", "value"),
    [
        ([0, 60, 0], -1631.733366),
        ([1.0], -1.910672),
        ([0, 0.5, 3], -5.842261),
        ([0, NAN, 3], -4.209842),
        ([0, None, 3], -4.209842),
        ([[0, 0.5, 3], [1]], -7.752934),
        (np.array([[0], [0.5], [3]]), -5.842261),
    ],
)
def test_reference_values(y, value):
    hmm = reference()
    assert hmm.log_prob(y).item() == pytest.approx(value, abs=1e-6)
    assert gradient(hmm.log_prob(y), hmm).isfinite().all()


def test_filter_forecast_and_several_sequences():
    hmm = reference()
    assert hmm.filter([1.0])[0, 1].item() == pytest.approx(0.182426, abs=1e-6)
    assert [f[1, 1].item() for f in hmm.filter([[0, 1.5, 3], [0, 1.5, 0]])] == pytest.approx(
        [0.107691] * 2, abs=1e-6
    )
    assert hmm.forecast([0, 0.5, 3], 60)[[0, -1]].flatten().tolist() == pytest.approx(
        [0.261036, 0.738964, 2 / 3, 1 / 3], abs=1e-6
    )
    assert hmm.smooth(torch.zeros(5, 7)).shape == (5, 7, 2)


def test_zeros_and_a_state_whose_probability_underflows():
    hmm = reference((1, 0), (0, 1))
    assert hmm.log_prob([0, 0, 3, 3]).item() == pytest.approx(-6.060627)
    y = tensor([0, 0, 3, 3])
    torch.testing.assert_close(
        gradient(hmm.log_prob(y), hmm), gradient(enumerated_two(hmm, y), hmm)
    )
    y = tensor([0, 400] + [0] * 600)  # the outlier favours the state from which there is no return
    staying = d.Normal(0.0, 1.0).log_prob(y).sum() + 601 * np.log(0.9)
    assert hmm.log_prob(y).item() == pytest.approx(staying.item(), abs=0.01)
    assert hmm.smooth(y)[1, 0] > 0.999


def enumerated_two(hmm, y):
    emitted = d.Normal(hmm.emission.mean, hmm.emission.std).log_prob(y[:, None]).exp()
    ahead = hmm.initial
    for row in emitted:
        ahead = (ahead * row) @ hmm.transition
    return ahead.sum().log()


def test_long_sequence_equals_its_pieces_as_a_stream():
    hmm = tiny_hmm("scalar")
    y, loss = hmm.sample(25_000, seed=0)[0], StreamLoss(hmm)
    total = sum(loss(block) for block in y.split(7000))
    torch.testing.assert_close(-total, hmm.log_prob(y))
    torch.testing.assert_close(gradient(-total, hmm), gradient(hmm.log_prob(y), hmm))


class Neural(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.weight = torch.nn.Parameter(torch.randn(3, 3, generator=seeded(), dtype=torch.float64))

    def forward(self, y):
        return -(y[:, None] - self.weight.tanh().sum(1)).square()


def test_blocks_of_one_give_the_papers_recursion_while_the_parameters_move():
    hmm = HMM.from_probabilities([0.2, 0.3, 0.5], random_table(0, 3), Neural())
    loss, optimizer = StreamLoss(hmm), torch.optim.SGD(hmm.parameters(), lr=0.1)

    def jacobian(values):
        return torch.stack([gradient(value, hmm) for value in values.flatten()]).unflatten(
            0, values.shape
        )

    pi, w = hmm.initial.detach(), jacobian(hmm.initial)
    for y in tensor([[0.3], [-1], [2], [0.5], [0]]):
        b, moves = hmm.emission(y)[0].exp(), hmm.transition
        evidence, d_b = b @ pi, jacobian(b) * pi[:, None]
        score = (b @ w + d_b.sum(0)) / evidence
        centre = moves.T @ (torch.eye(3) - torch.outer(b * pi, torch.ones(3).double()) / evidence)
        w = (
            (centre @ (b[:, None] * w + d_b) + torch.einsum("i,ijp->jp", b * pi, jacobian(moves)))
            / evidence
        ).detach()
        pi = (moves.T @ (b * pi) / evidence).detach()
        optimizer.zero_grad()
        loss(y).backward()
        torch.testing.assert_close(torch.cat([-p.grad.flatten() for p in hmm.parameters()]), score)
        optimizer.step()


@pytest.mark.parametrize("family", ["diagonal", "full"])
def test_a_missing_entry_is_marginalised(family):
    hmm = tiny_hmm(family)
    alone = GaussianEmission(hmm.emission.mean[:, 1], hmm.emission.std[:, 1])
    torch.testing.assert_close(hmm.emission(tensor([[NAN, 0.4], [1, 2]]))[:1], alone(tensor([0.4])))


def test_sampling_follows_the_model():
    hmm = tiny_hmm("full")
    y, states = hmm.sample(200_000, seed=0)
    counts = torch.bincount(3 * states[:-1] + states[1:]).view(3, 3)
    torch.testing.assert_close(
        counts / counts.sum(1, keepdim=True).double(), hmm.transition, atol=0.012, rtol=0
    )
    torch.testing.assert_close(
        y[states == 1].T.cov(), hmm.emission.covariance[1], atol=0.05, rtol=0
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_saved_model_loads_whole(family, tmp_path):
    hmm = tiny_hmm(family, parametrization="spherical", stationary=True)
    save(hmm, tmp_path / "m.pt")
    y = hmm.sample(9, seed=0)[0]
    assert load(tmp_path / "m.pt").log_prob(y) == hmm.log_prob(y)


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("categorical", [0, -1], "observation 1 is -1"),
        ("categorical", [0, 1, 4], "observation 2 is 4"),
        ("poisson", [2.5], "whole number"),
        ("scalar", [0, np.inf], r"observation\[1\] is inf"),
        ("scalar", [], "empty"),
        ("full", np.zeros((5, 3)), "must have shape"),
    ],
)
def test_bad_observations_are_named(family, y, message):
    with pytest.raises(InputError, match=message):
        tiny_hmm(family).log_prob(y)


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public series are not here")
def test_statas_probabilities():
    y, _, filtered, smoothed = np.loadtxt(
        PUBLIC / "fedfunds.csv", delimiter=",", skiprows=1, usecols=range(1, 5)
    ).T
    moves = [[0.9820939, 0.0179061], [0.0503587, 0.9496413]]
    hmm = HMM.from_probabilities(None, moves, GaussianEmission([3.70877, 9.556793], 2.107562))
    assert hmm.filter(y)[:, 0].numpy() == pytest.approx(filtered, abs=1e-5)
    assert hmm.smooth(y)[:, 0].numpy() == pytest.approx(smoothed, abs=1e-5)


@pytest.mark.parametrize("outlier", [0.0, 200.0])
def test_cores_and_unrolled_loops_agree_with_the_plain_pass(many_pieces, monkeypatch, outlier):
    hmm = tiny_hmm("scalar")
    y = [hmm.sample(steps, seed=steps)[0] for steps in (1, 40, 7, 300, 2)]
    y[3][5] += outlier

    def results():
        value = hmm.log_prob(y)
        return value, torch.autograd.grad(value, list(hmm.parameters())), hmm.smooth(y)

    expected = results()
    monkeypatch.setattr("torchsa.models.hmm.unrolling._WORTH_UNROLLING", 0)
    with many_pieces():
        torch.testing.assert_close(results(), expected, rtol=1e-10, atol=1e-10)


def test_a_retained_graph_gives_the_same_gradient_twice():
    hmm = tiny_hmm("scalar")
    loss, params = -3 * hmm.log_prob([0.0, 1.0, 4.0]), list(hmm.parameters())
    first = torch.autograd.grad(loss, params, retain_graph=True)
    torch.testing.assert_close(torch.autograd.grad(loss, params), first)
