import io

import numpy as np
import pytest
import torch

from support import ROOT, gradient, tiny_hmm
from torchsa import InputError
from torchsa.models import HMM, GaussianEmission, StreamLoss
from torchsa.trainers import RecursiveMLE, fit_hmm

PUBLIC = ROOT.parent / "shared" / "data" / "series"
FAMILIES = {
    "scalar": "gaussian",
    "shared": "gaussian-shared",
    "diagonal": "gaussian",
    "full": "gaussian-full",
    "poisson": "poisson",
    "categorical": "categorical",
}


@pytest.mark.skipif(not PUBLIC.exists(), reason="the public series are not here")
@pytest.mark.parametrize(
    ("name", "column", "family", "states", "free", "stationary"),
    [
        ("earthquakes", 1, "poisson", 2, -341.878701, -342.318267),
        ("earthquakes", 1, "poisson", 3, -328.527483, -329.460276),
        ("geyser", 0, "gaussian", 2, -1092.399468, -1092.794083),
        ("geyser", 0, "gaussian", 3, -1050.326250, -1051.137448),
        ("fedfunds", 1, "gaussian", 2, -495.795144, None),
        ("fedfunds", 1, "gaussian-shared", 2, -508.309989, -508.635918),
    ],
)
@pytest.mark.slow
def test_published_likelihoods(name, column, family, states, free, stationary):
    y = np.loadtxt(PUBLIC / f"{name}.csv", delimiter=",", skiprows=1, usecols=column)
    assert fit_hmm(y, states, family).log_likelihood == pytest.approx(free, abs=0.01)
    if stationary:
        fit = fit_hmm(y, states, family, stationary=True, restarts=12)
        assert fit.log_likelihood == pytest.approx(stationary, abs=0.01)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("stationary", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_fit_with_gaps_is_a_maximum_above_the_truth(family, stationary):
    truth = tiny_hmm(family, stationary=True)
    y = truth.sample(900, seed=0)[0].double()
    y.view(-1)[::13] = torch.nan
    parts = [y[:500], y[500:]]
    fit = fit_hmm(parts, 3, FAMILIES[family], stationary=stationary, restarts=3)
    assert fit.converged and fit.log_likelihood > truth.log_prob(parts)
    assert gradient(fit.hmm.log_prob(parts), fit.hmm).abs().max() < 0.06
    own = {"scalar": 6, "shared": 4, "diagonal": 12, "full": 15, "poisson": 3, "categorical": 9}[
        family
    ]
    assert fit.aic == pytest.approx(2 * (own + 8 - 2 * stationary) - 2 * fit.log_likelihood)


def test_fit_ignores_unit_offset_type_and_seed():
    y = (10 * tiny_hmm("scalar").sample(400, seed=0)[0] + 50).round()
    mean = fit_hmm(y.to(torch.uint8), 3, restarts=6).hmm.emission.mean
    torch.testing.assert_close(
        fit_hmm(y / 1e4, 3, restarts=6, seed=1).hmm.emission.mean * 1e4, mean, atol=0.01, rtol=0
    )
    torch.testing.assert_close(
        fit_hmm(y.float() + 1e6, 3, restarts=6).hmm.emission.mean - 1e6, mean, atol=0.01, rtol=0
    )


def test_zeros_survive_and_an_empty_state_does_no_harm():
    moves = [[0.8, 0.1, 0.1], [0, 0.9, 0.1], [0, 0, 1]]
    start = HMM.from_probabilities([1, 0, 0], moves, GaussianEmission([0, 3, 1000], 1))
    y = [0.1, -0.3, 0.2, 3.2, 2.6, 3.1]
    online = RecursiveMLE(start)
    online.update(y)
    for hmm in fit_hmm(y, start).hmm, online.estimate():
        assert not hmm.transition.tril(-1).any() and hmm.emission.mean[2] == 1000
        assert hmm.log_prob(y) > start.log_prob(y)


def test_a_given_model_gets_a_stationary_start_and_keeps_its_zeros():
    moves = [[0.8, 0.2, 0], [0, 0.8, 0.2], [0.2, 0, 0.8]]
    given = HMM.from_probabilities([1, 0, 0], moves, GaussianEmission([0, 3, 6], 1))
    y = given.sample(200, seed=0)[0]
    fit = fit_hmm(y, given, stationary=True)
    torch.testing.assert_close(fit.hmm.initial @ fit.hmm.transition, fit.hmm.initial)
    assert fit.converged and gradient(fit.hmm.log_prob(y), fit.hmm).abs().max() < 0.06
    assert fit.hmm.transition[0, 2] == 0 and given.initial[0] == 1


def test_honest_statuses():
    with pytest.raises(InputError, match="do not vary"):
        fit_hmm([4.2] * 10, 2)
    with pytest.warns(UserWarning, match="not converged"):
        assert not fit_hmm(tiny_hmm("scalar").sample(300, seed=0)[0], 3, iterations=2).converged
    with pytest.warns(UserWarning, match="floor"):
        assert fit_hmm([0] * 30 + [1] * 30, 2).floored


def test_own_emission_is_fitted():
    class Laplace(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.centre = torch.nn.Parameter(torch.tensor([1.0, 2, 5]))

        def forward(self, y):
            return -(y[:, None] - self.centre).abs()

    truth = tiny_hmm("scalar")
    fit = fit_hmm(truth.sample(3000, seed=0)[0], HMM(3, Laplace()))
    torch.testing.assert_close(
        fit.hmm.emission.centre.double(), truth.emission.mean, atol=0.25, rtol=0
    )


@pytest.mark.parametrize("family", FAMILIES)
def test_compiled_tangent_filter_equals_the_surrogates(family):
    hmm = tiny_hmm(family)
    y = hmm.sample(30, seed=1)[0].double()
    y[7] = torch.nan
    learner, loss = RecursiveMLE(hmm, step_size=0), StreamLoss(hmm)
    torch.testing.assert_close(learner.update(y), hmm.filter(y))
    assert learner.log_likelihood == pytest.approx(-loss(y).item())
    moves, _, *own = loss._tangents
    ours = torch.tensor(learner._state.tangent)
    torch.testing.assert_close(ours[:, :9], moves.flatten(1))
    theirs = torch.cat(
        [part.reshape(3, part.shape[1], -1) for part in own[: 1 if family == "shared" else 3]], 2
    )
    torch.testing.assert_close(ours[:, 9:].view(3, 3, -1)[..., : theirs.shape[2]], theirs)


@pytest.mark.parametrize(
    ("family", "unit"), [("scalar", 1e-4), ("scalar", 1e4), *((f, 1) for f in list(FAMILIES)[1:])]
)
@pytest.mark.slow
def test_one_online_pass_nears_the_true_model(family, unit):
    truth, learner = tiny_hmm(family), RecursiveMLE(3, FAMILIES[family])
    y, fresh = (truth.sample(200_000, seed=seed)[0] for seed in (0, 1))
    learner.update(y * unit)
    gap = (truth.log_prob(fresh) - learner.estimate().log_prob(fresh * unit)) / len(fresh)
    assert gap - np.log(unit) < 0.001


def test_cutting_saving_and_bad_chunks_change_nothing():
    y = tiny_hmm("poisson").sample(3000, seed=0)[0]
    whole, cut, outputs = RecursiveMLE(3, "poisson"), RecursiveMLE(3, "poisson"), []
    for chunk in y.split([1, 700, 1500, 0, 1, 798]):
        outputs.append(cut.update(chunk))
        with pytest.raises(InputError, match="observation 1 is -1"):
            cut.update([3, -1])
        torch.save(cut.state_dict(), buffer := io.BytesIO())
        cut = RecursiveMLE(3, "poisson")
        cut.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    assert torch.equal(torch.cat(outputs), whole.update(y))
    assert torch.equal(cut.estimate().transition, whole.estimate().transition)


def test_constant_step_follows_a_change():
    before, after = tiny_hmm("scalar"), tiny_hmm("scalar")
    after.emission.mean.data += torch.tensor([-1, 0.5, 2])
    learner = RecursiveMLE(before, step_size=0.003)
    learner.update(torch.cat([before.sample(50_000, seed=0)[0], after.sample(10_000, seed=1)[0]]))
    torch.testing.assert_close(
        learner.estimate().emission.mean, after.emission.mean, atol=0.2, rtol=0
    )


def test_floor_holds_on_a_run_of_equal_values():
    learner = RecursiveMLE(tiny_hmm("scalar"), step_size=0.05)
    with pytest.warns(UserWarning, match="floor"):
        learner.update([3.0] * 1000)
    assert learner.floored and learner.estimate().emission.std.min().item() == pytest.approx(
        6e-4, rel=0.3
    )
    assert learner.update([0.0, 50]).isfinite().all()
