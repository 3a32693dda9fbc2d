"""Lags, covariates, heavy tails, panels and standard errors, and what Python hands over."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from torch import nn

from support import assert_same_state, tiny_hmm
from torchsa import InputError
from torchsa.models import HMM, RegressionEmission, StreamLoss, StudentTEmission, load, save
from torchsa.trainers import RecursiveMLE, fit_hmm

Y = [1.1, 0.9, 1.3, 5.2, 4.8, 5.1, 4.6, 5.4]
QUICK = {"restarts": 4}
MOVES = [[0.95, 0.05], [0.1, 0.9]]
SLOPES = [[0.5, 0.2, 1], [-0.3, 0.1, -2]]
pytestmark = pytest.mark.filterwarnings("error")


def model(kind):
    emission = {
        "gaussian": RegressionEmission([0, 4], SLOPES, [0.5, 1]),
        "gaussian-shared": RegressionEmission([0, 4], SLOPES, 0.7, shared=True),
        "student-t": StudentTEmission([0, 4], [0.5, 1], [3, 6], SLOPES),
    }[kind]
    return HMM.from_probabilities([0.5, 0.5], MOVES, emission, lags=2)


def draw(kind, steps):
    x = np.random.default_rng(0).normal(size=steps)
    return model(kind).sample(steps, seed=0, covariates=x)[0].numpy(), x


def plain_log_likelihood(y, x, initial, moves, mean, slopes, log_density):
    """The forward recursion, written out, for autograd to differentiate twice."""
    total, chances = 0, initial
    for t in range(2, len(y)):
        row = torch.tensor([y[t], y[t - 1], y[t - 2], x[t]])
        if not row.isnan().any():
            joint = chances * log_density(row[0] - mean - slopes @ row[1:]).exp()
            total, chances = total + joint.sum().log(), joint / joint.sum()
        chances = chances @ moves
    return total


@pytest.mark.parametrize("kind", ["gaussian", "student-t"])
def test_likelihood_with_gaps_and_after_saving(kind, tmp_path):
    hmm, (y, x) = model(kind), draw(kind, 30)
    y[9] = x[20] = x[0] = np.nan
    law = (
        scipy.stats.t([3, 6], 0, [0.5, 1]) if kind == "student-t" else scipy.stats.norm(0, [0.5, 1])
    )
    parts = (torch.tensor(np.array(each, float)) for each in ([0.5, 0.5], MOVES, [0, 4], SLOPES))
    exact = plain_log_likelihood(y, x, *parts, lambda e: torch.tensor(law.logpdf(e)))
    save(hmm, tmp_path / "model.pt")
    for each in hmm, load(tmp_path / "model.pt"):
        data = each.read(y, covariates=x)
        assert each.log_prob(data).item() == pytest.approx(exact.item())
    assert len(data.observed) == 30 - 2 - 3 - 1 and hmm.viterbi(data)[:2].tolist() == [-1, -1]
    loss = StreamLoss(hmm)
    assert (loss(y[:7], x[:7]) + loss(y[7:], x[7:])).item() == pytest.approx(-exact.item())


@pytest.mark.slow
def test_standard_errors_are_those_of_the_exact_hessian():
    y, x = draw("student-t", 150)
    fit = fit_hmm(y, 2, "student-t", lags=2, covariates=x, stationary=True, **QUICK)
    found, errors = fit.hmm.emission.describe(), fit.standard_errors

    def loss(theta):
        stay, mean, scale, df, slopes = theta.split([2, 2, 2, 2, 6])
        moves = torch.stack([stay[0], 1 - stay[0], 1 - stay[1], stay[1]]).view(2, 2)
        law = torch.distributions.StudentT(df, 0, scale)
        start = (1 - stay).flip(0) / (1 - stay).sum()
        return -plain_log_likelihood(y, x, start, moves, mean, slopes.view(2, 3), law.log_prob)

    def flat(moves, emission):
        names = "mean", "scale", "df", "coefficients"
        return np.concatenate([np.diag(moves), *(np.ravel(emission[name]) for name in names)])

    theta = torch.tensor(flat(fit.hmm.transition.tolist(), found))
    exact = (
        torch.autograd.functional.hessian(loss, theta, vectorize=True).inverse().diagonal().sqrt()
    )
    assert flat(errors["transition"], errors["emission"]) == pytest.approx(exact.numpy(), rel=0.01)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1, 1.7e9)])
def test_no_unit_or_offset_matters(unit, offset):
    y, x = draw("gaussian", 200)
    plain = fit_hmm(y, 2, lags=2, covariates=x, **QUICK)
    other = fit_hmm(unit * y + offset, 2, lags=2, covariates=x / unit + offset, **QUICK)
    assert other.log_likelihood + 198 * np.log(unit) == pytest.approx(
        plain.log_likelihood, abs=0.01
    )
    errors = [sorted(fit.standard_errors["emission"]["std"]) for fit in (plain, other)]
    assert np.array(errors[1]) / unit == pytest.approx(errors[0], rel=0.01)


def test_boundaries_have_no_error():
    errors = fit_hmm(Y, 2, "student-t", **QUICK).standard_errors
    assert errors["transition"][1] == errors["emission"]["df"] == [None, None]
    assert errors["transition"][0] == pytest.approx([(2 / 27) ** 0.5] * 2, rel=0.01)  # 1 of 3


def test_a_network_is_given_the_regressors_and_has_errors_too():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.layer, self.log_std = nn.Linear(3, 2), nn.Parameter(torch.zeros(2))
            self.layer.weight.data, self.layer.bias.data = (
                torch.tensor(SLOPES),
                torch.tensor([0, 4.0]),
            )

        def forward(self, y, regressors):
            law = torch.distributions.Normal(self.layer(regressors), self.log_std.exp())
            return law.log_prob(y[:, None])

    y, x = draw("gaussian", 200)
    own = fit_hmm(y, HMM(2, Network(), stationary=True), lags=2, covariates=x)
    built_in = fit_hmm(y, 2, lags=2, covariates=x, stationary=True, **QUICK)
    assert own.log_likelihood == pytest.approx(built_in.log_likelihood, abs=0.01)
    exact = built_in.standard_errors["emission"]["coefficients"]
    assert np.allclose(own.standard_errors["emission"]["layer.weight"], exact, rtol=0.02)


@pytest.mark.parametrize("kind", ["gaussian", "gaussian-shared", "student-t"])
def test_the_online_score_is_autograds(kind):
    emission, (y, x) = model(kind).emission, draw(kind, 3)
    y, x = torch.tensor(y[:1]), torch.tensor(x[None])
    form = emission.online_form()
    logs, slopes = np.empty(2), np.zeros_like(form.rows)
    form.score(emission.online_inputs(y, x).numpy(), 0, form.rows, logs, slopes, slopes.copy())
    exact = emission(y, x)[0]
    exact[1].backward()
    assert logs == pytest.approx(exact.tolist())
    grads = [param.grad[-1].reshape(-1) for param in emission.parameters()]
    assert slopes[1] == pytest.approx(torch.cat(grads).numpy(), rel=1e-6)


def test_a_stream_of_interleaved_sequences():
    hmm, (y, x) = model("gaussian"), draw("gaussian", 300)
    ids = np.random.default_rng(0).choice(["a", "b", "c"], 300)
    frozen = RecursiveMLE(hmm, step_size=0)
    exact = hmm.filter(hmm.read(y, covariates=x, ids=ids))
    torch.testing.assert_close(frozen.update(y, x, ids=ids), exact, equal_nan=True)
    ahead = hmm.forecast(hmm.read(y, covariates=x, ids=ids))
    torch.testing.assert_close(frozen.forecast()["b"][0], ahead["b"][0])
    assert frozen.forecast()["b"][1].tolist() == y[ids == "b"][:-3:-1].tolist()

    whole, state = RecursiveMLE(2, lags=2, warm_up=100), None
    whole.update(y, x, ids=ids)
    for rows in np.split(np.arange(300), [1, 2, 50, 170, 171]):
        pieces = RecursiveMLE(2, lags=2, warm_up=100)
        pieces.load_state_dict(state or pieces.state_dict())
        pieces.update(y[rows], x[rows], ids=ids[rows])
        state = pieces.state_dict()
    torch.testing.assert_close(state["arrays"]["theta"], whole.state_dict()["arrays"]["theta"])
    assert_same_state(state["tails"], whole.state_dict()["tails"])


@pytest.mark.parametrize("ids", [[1, np.nan], ["a", None], pd.array(["a", pd.NA])])
def test_a_missing_id_is_refused_by_a_batch_and_by_a_stream(ids):
    hmm = tiny_hmm("scalar")
    for read in hmm.read, RecursiveMLE(hmm).update:
        with pytest.raises(InputError, match="ids is missing in row 1"):
            read([0.0, 1.0], ids=ids)


def test_a_stream_finds_heavy_tails():
    truth = HMM.from_probabilities(None, MOVES, StudentTEmission([0, 5], [1, 2], [2, 6]))
    learner = RecursiveMLE(2, "student-t")
    learner.update(truth.sample(100_000, seed=0)[0])
    assert learner.estimate().emission.df.tolist() == pytest.approx([2, 6], rel=0.15)


def test_a_panel_is_its_sequences_and_a_short_one_adds_nothing():
    y, _ = draw("gaussian", 61)
    ids, times = np.append(np.arange(60) // 30, 9), np.arange(61)
    order = np.random.default_rng(0).permutation(61)
    panel = fit_hmm(y[order], 2, lags=1, ids=ids[order], times=times[order], **QUICK)
    assert panel.observations == 58
    assert panel.log_likelihood == pytest.approx(panel.hmm.log_prob([y[:30], y[30:60]]).item())
    assert panel.hmm.smooth(panel.data)[order == 60].isnan().all()


def test_a_floored_fit_is_passed_over():
    fit = fit_hmm([*Y, 9, 9, 9], np.arange(1, 4), **QUICK)
    assert not fit.floored and fit.candidates[2].floored and fit.candidates[2].bic < fit.bic


def test_every_start_state_is_tried():
    y = np.random.default_rng(3).poisson(np.repeat([4, 5, 4], [40, 1500, 1460]))
    assert fit_hmm(y, 2, "poisson").log_likelihood == pytest.approx(-6465.6375, abs=0.01)


def test_rows_that_were_read_as_sequences():
    with pytest.warns(match="8 sequences of 2 steps.*array"):
        assert fit_hmm([(v, v * v) for v in Y], 2, **QUICK).observations == 16
    counts = np.c_[[0, 1, 0, 6, 7, 5, 8, 6], [9, 7, 8, 1, 0, 2, 1, 0]]
    with pytest.warns(match=r"\[C\]"):
        assert fit_hmm(counts, 2, "poisson").log_likelihood == pytest.approx(-29.3716, abs=1e-3)
    assert fit_hmm([counts], 2, "poisson").log_likelihood == pytest.approx(-25.2931, abs=1e-3)
    fit_hmm([Y, Y], 2, **QUICK)


def test_only_the_symbols_that_occur_count():
    symbols = tiny_hmm("categorical").sample(60, seed=0)[0] % 2
    small, large = (fit_hmm(y, 2, "categorical", **QUICK) for y in (symbols, 10 + 80 * symbols))
    assert large.parameters == 5 and large.bic == pytest.approx(small.bic)
    assert large.hmm.emission.probabilities.shape == (2, 91)


def test_pandas_gaps():
    n = [1, 2, None, 7, 8, 6, 9, 7]
    plain = fit_hmm(np.array([Y, n], float).T, 2, **QUICK).log_likelihood
    assert fit_hmm(pd.DataFrame({"y": Y, "n": pd.array(n)}), 2, **QUICK).log_likelihood == plain
    assert fit_hmm(pd.Series([*Y, pd.NA]), 2, **QUICK).observations == 8


@pytest.mark.parametrize("dtype", [list, object, "string", "category"])
def test_labels(dtype):
    y = ["up", "up", None, "down", "down"]
    y = y if dtype is list else pd.Series(y, dtype=dtype)
    fit = fit_hmm(y, 2, "categorical", **QUICK)
    coded = fit_hmm([1, 1, np.nan, 0, 0], 2, "categorical", **QUICK)
    assert fit.hmm.emission.labels == ["down", "up"]
    assert fit.hmm.log_prob(y).item() == fit.log_likelihood == coded.log_likelihood
    with pytest.raises(InputError, match="'sideways' is not among"):
        fit.hmm.filter(["up", "sideways"])


@pytest.mark.parametrize("zone", [None, "UTC"])
def test_pandas_dates(zone):
    dates = pd.date_range("2024-01-09", periods=8, tz=zone)
    for y in pd.Series(Y, dates), pd.DataFrame({"y": Y}, dates):
        fit_hmm(y, 2, **QUICK)
        with pytest.warns(match="sort_index"):
            assert fit_hmm(y[::-1], 2, **QUICK).log_likelihood == pytest.approx(-2.1522, abs=1e-4)
    assert fit_hmm(Y[::-1], 2, times=dates[::-1]).log_likelihood == pytest.approx(-1.5597, abs=1e-4)
    with pytest.raises(InputError, match="column 'day'.*set_index"):
        fit_hmm(pd.DataFrame({"day": dates, "y": Y}), 2)
