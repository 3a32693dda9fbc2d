"""An HMM inside a network, against sums over every path."""

import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as d
from torch import nn

from support import assert_mean, gradient, seeded, tensor, tiny_hmm
from torchsa import InputError
from torchsa.models import (
    HMM,
    Emission,
    GaussianEmission,
    NegativeBinomialEmission,
    RegressionEmission,
    StreamLoss,
    StudentTEmission,
    load,
    save,
)
from torchsa.trainers import RecursiveMLE, fit_hmm

NAN = float("nan")
close = torch.testing.assert_close


@pytest.fixture(autouse=True)
def seed():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield


def randn(*shape, seed=0):
    return torch.randn(shape, generator=seeded(seed), dtype=torch.float64)


def moving(states=3, emission=None, **options):
    network = nn.Sequential(nn.Linear(2, states**2), nn.Unflatten(1, (states, states)))
    emission = emission or GaussianEmission(np.arange(states) - 1.0, 0.8)
    return HMM(states, emission, transition=network, **options).double()


def every_path(hmm, y, x):
    """The paths, and the joint probability of each with the observations."""
    steps = torch.arange(len(y))
    paths = torch.tensor(list(itertools.product(range(hmm.num_states), repeat=len(y))))
    moves = (
        hmm.transition.expand(len(y), -1, -1) if x is None else hmm.transition_network(x).softmax(2)
    )
    emitted = hmm.emission(y.nan_to_num(0)).exp().where(~y.isnan()[:, None], 1)
    chain = hmm.initial[paths[:, 0]] * moves[steps[1:], paths[:, :-1], paths[:, 1:]].prod(1)
    return paths, chain * emitted[steps, paths].prod(1)


def marginals(hmm, y, x):
    paths, joint = every_path(hmm, y, x)
    return torch.einsum("p,ptk->tk", joint / joint.sum(), torch.eye(hmm.num_states).double()[paths])


def with_zeros():
    rows = [[0.5, 0.5, 0], [0, 0.3, 0.7], [0.1, 0, 0.9]]
    return HMM.from_probabilities([1.0, 0, 0], rows, GaussianEmission([-1.0, 0, 1], 0.8))


@given(
    st.sampled_from(["network", "plain", "stationary", "zeros"]),
    st.lists(st.integers(1, 4), min_size=1, max_size=3),
    st.booleans(),
    st.integers(0, 999),
)
def test_values_and_gradients_equal_enumeration(kind, lengths, has_gap, seed):
    hmm = {
        "network": moving,
        "plain": lambda: tiny_hmm("scalar", seed, "spherical"),
        "stationary": lambda: tiny_hmm("scalar", seed, stationary=True),
        "zeros": with_zeros,
    }[kind]()
    table = randn(sum(lengths), 3, seed=seed).requires_grad_()
    series = table[:, 0].index_fill(0, torch.tensor(-1), NAN) if has_gap else table[:, 0]
    ys = list(series.split(lengths))
    xs = list(table[:, 1:].split(lengths)) if kind == "network" else None
    data, pairs = hmm.read(ys, covariates=xs), list(zip(ys, xs or [None] * len(ys), strict=True))
    params = [table, *hmm.parameters()]

    def agree(ours, exact):
        close(ours, exact)
        weights = randn(*exact.shape, seed=1)
        close(*(gradient((each * weights).sum(), params) for each in (ours, exact)))

    values = torch.stack([every_path(hmm, *pair)[1].sum().log() for pair in pairs])
    agree(hmm.log_prob(data, reduction="none"), values)
    agree(hmm.log_prob(data), values.sum())
    agree(hmm.log_prob(data, reduction="mean"), values.mean())
    smoothed = torch.cat([marginals(hmm, *pair) for pair in pairs])
    filtered = torch.stack(
        [
            marginals(hmm, y[:t], None if x is None else x[:t])[-1]
            for y, x in pairs
            for t in range(1, len(y) + 1)
        ]
    )
    for method, exact in (hmm.smooth, smoothed), (hmm.filter, filtered):
        agree(torch.cat(method(data, differentiable=True)), exact)
        close(torch.cat(method(data)), exact)
        assert not method(data)[0].requires_grad
    for found, pair in zip(hmm.viterbi(data), pairs, strict=True):
        paths, joint = every_path(hmm, *pair)
        close(joint[(paths == found).all(1)][0], joint.max())


def test_each_sequences_value_in_every_form(many_pieces):
    hmm, y = tiny_hmm("scalar"), 3 + randn(6, 50)
    alone = torch.stack([hmm.log_prob(row) for row in y])
    with many_pieces():
        found = hmm.log_prob(y, reduction="none")
        close(gradient(found @ randn(6), hmm), gradient(alone @ randn(6), hmm))
    close(found, alone)
    close(hmm.log_prob(hmm.read(y.T.flatten(), ids=list("fedcba") * 50), reduction="none"), alone)
    lagged = HMM(2, RegressionEmission([0, 1], [[0.5], [0.1]], 1.0), lags=1)
    found = lagged.log_prob([y[0], y[1, :1], y[2]], reduction="none")
    close(found, torch.stack([lagged.log_prob(y[0]), tensor(0.0), lagged.log_prob(y[2])]))


def test_an_impossible_sequence_spoils_only_its_own_value():
    class Fenced(nn.Module):
        def forward(self, y):
            return torch.where(y[:, None] < tensor([1.0, 2]), tensor([0.0, -1]), -torch.inf)

    hmm = HMM(2, Fenced())
    found = hmm.log_prob([[0.5, 9, 0.5], [0.5, 1.5]], reduction="none")
    assert found[0] == -torch.inf
    close(gradient(found[1], hmm), gradient(hmm.log_prob([0.5, 1.5]), hmm))
    with pytest.raises(InputError, match="observation 1 is impossible"):
        found.sum().backward()


def test_a_long_smoother_has_the_slope_of_a_difference():
    hmm, y, x = moving(), 30 * randn(5000), randn(5000, 2).requires_grad_()
    y[::2] /= 30
    direction = randn(5000, 2, seed=1)

    def total(x):
        return hmm.smooth(hmm.read(y, covariates=x), differentiable=True)[:, 0].sum()

    difference = (total(x + 1e-6 * direction) - total(x - 1e-6 * direction)) / 2e-6
    close(gradient(total(x), [x]) @ direction.flatten(), difference, rtol=1e-5, atol=0)


class Regressing(nn.Module):
    def forward(self, y, regressors):
        return d.Normal(regressors.sum(1, keepdim=True) * tensor([1.0, -1]), 1).log_prob(y[:, None])


@pytest.mark.parametrize(
    ("emission", "lags", "columns"),
    [
        (GaussianEmission([0, 1], 1), 0, None),
        (StudentTEmission([0, 1], 1, 5), 0, None),
        (RegressionEmission([0, 1], [[0.5], [0.1]], 1.0), 1, 1),
        (RegressionEmission([0, 1], [[0.5, 1], [0.1, 2]], 1.0), 0, 2),
        (Regressing(), 1, 3),
    ],
)
def test_the_emission_gets_the_covariates_only_if_it_takes_them(emission, lags, columns):
    hmm, given = moving(2, emission, lags=lags), []
    hook = hmm.emission.register_forward_pre_hook(lambda _, inputs: given.append(inputs[1:]))
    x = randn(9, 2)
    y, _ = (
        (randn(9), None)
        if isinstance(emission, Regressing)
        else hmm.sample(9, seed=0, covariates=x)
    )
    data = hmm.read(y, covariates=x)
    assert hmm.log_prob(data).isfinite()
    hook.remove()
    assert [part.shape[1] for part in given[-1]] == ([columns] if columns else [])
    close(hmm.transitions(data)[lags:], hmm.transition_network(x[lags:]).softmax(2))


def test_a_forecast_is_the_filter_across_a_gap():
    hmm, y, x = moving(), randn(2, 8), randn(2, 8, 2, seed=1)
    gapped = y.index_fill(1, torch.arange(5, 8), NAN)
    expected = hmm.filter(hmm.read(gapped, covariates=x))[:, 5:]
    close(hmm.forecast(hmm.read(y[:, :5], covariates=x[:, :5]), 3, covariates=x[:, 5:]), expected)
    close(
        hmm.forecast(hmm.read(y[0, :5], covariates=x[0, :5]), 3, covariates=x[0, 5:]), expected[0]
    )


def test_samples_move_as_their_own_rows_covariates_say():
    hmm, x = moving(), 2 * randn(20_000, 2)
    _, states = hmm.sample(len(x), seed=0, covariates=x)
    chances = hmm.transition_network(x[1:]).softmax(2)[torch.arange(len(x) - 1), states[:-1]]
    taken = chances.gather(1, states[1:, None])[:, 0]
    assert_mean(taken, chances.square().sum(1).mean(), resolution=0.02)


def test_a_fit_recovers_the_network():
    truth, x = moving(2, GaussianEmission([-2.0, 2], 1)), 2 * randn(3000, 2)
    y, _ = truth.sample(len(x), seed=0, covariates=x)
    fit = fit_hmm(y, moving(2, GaussianEmission([-1.0, 1], 2)), covariates=x)
    assert fit.converged and fit.parameters == 1 + 12 + 4
    assert (fit.hmm.transitions(fit.data) - truth.transitions(fit.data)).abs().mean() < 0.02
    assert fit.standard_errors["emission"]["mean"] == pytest.approx([0.026] * 2, rel=0.4)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda hmm, y, x: hmm.log_prob(y), "needs covariates"),
        (lambda hmm, y, x: hmm.forecast(hmm.read(y, covariates=x)), "needs covariates"),
        (
            lambda hmm, y, x: hmm(hmm.read(y, covariates=x.index_fill(0, torch.tensor(3), NAN))),
            "row 3",
        ),
        (
            lambda hmm, y, x: HMM(3, hmm.emission, transition=nn.Linear(2, 9))(
                hmm.read(y, covariates=x)
            ),
            r"\[5, 3, 3\]",
        ),
        (lambda hmm, y, x: hmm.transition, "transitions"),
        (lambda hmm, y, x: RecursiveMLE(hmm), "StreamLoss"),
        (lambda hmm, y, x: save(hmm, "unwritten.pt"), "state_dict"),
        (lambda hmm, y, x: moving(stationary=True), "no stationary start"),
        (lambda hmm, y, x: HMM(3, hmm.emission, transition=torch.eye(3)), "from_probabilities"),
        (lambda hmm, y, x: hmm.log_prob(y, reduction="all"), "'none'"),
    ],
)
def test_misuse_is_refused(use, message):
    with pytest.raises(InputError, match=message):
        use(moving(), randn(5), randn(5, 2))


def test_a_first_row_needs_no_covariates():
    hmm, y, x = moving(), randn(5), randn(5, 2)
    lacking = x.index_fill(0, torch.tensor(0), NAN)
    close(hmm(hmm.read(y, covariates=lacking)), hmm(hmm.read(y, covariates=x)))


@pytest.mark.parametrize("varies", [False, True])
def test_a_streams_blocks_add_up_to_the_whole_gradient_also_in_an_encoder(varies):
    hmm, encoder, inputs = (
        moving() if varies else tiny_hmm("scalar"),
        nn.Linear(2, 3).double(),
        randn(12, 2),
    )
    params = [*hmm.parameters(), *encoder.parameters()]

    def encoded(rows):
        return encoder(rows)[:, 0], encoder(rows)[:, 1:] if varies else None

    y, x = encoded(inputs)
    whole = -hmm.log_prob(hmm.read(y, covariates=x))
    stream, value, slopes = StreamLoss(hmm), 0, 0
    for count, rows in enumerate(inputs.split([4, 1, 3, 4])):
        if count == 2:
            state, stream = stream.state_dict(), StreamLoss(hmm)
            stream.load_state_dict(state)
        loss = stream(*encoded(rows))
        value, slopes = value + loss.detach(), slopes + gradient(loss, params)
    close(value, whole)
    close(slopes, gradient(whole, params))


class Recurrent(nn.Module):
    def __init__(self, keeps=False):
        super().__init__()
        self.layer, self.keeps, self.hidden = nn.GRU(1, 2), keeps, None

    def forward(self, y):
        means, hidden = self.layer(y[:, None], self.hidden)
        self.hidden = hidden.detach() if self.keeps else None
        return d.Normal(means, 1).log_prob(y[:, None])


def test_a_recurrent_emission_starts_afresh_in_each_sequence():
    hmm, ys = HMM(2, Recurrent()).double(), [randn(40), randn(7, seed=1), randn(9, seed=2)]
    ys[0][-3] = NAN
    alone = sum(map(hmm.log_prob, ys))
    close(hmm.log_prob(ys), alone)
    close(gradient(hmm.log_prob(ys), hmm), gradient(alone, hmm))
    with pytest.raises(InputError, match="keeps a memory"):
        HMM(2, Recurrent(keeps=True)).log_prob(ys)


class Own(nn.Module):
    def __init__(self, dropout=0.0):
        super().__init__()
        self.mean, self.dropout, self.calls = nn.Parameter(tensor([1.0, 4])), nn.Dropout(dropout), 0

    def forward(self, y):
        self.calls += 1
        return d.Normal(self.dropout(self.mean.expand(len(y), 2)), 1).log_prob(y[:, None])


@pytest.mark.parametrize("shape", [(30, 6), (2, 2), (1, 5)])
def test_a_module_takes_a_stack_of_sequences_in_a_few_calls(shape):
    hmm, y = HMM(2, Own()), randn(*shape)
    found = hmm.log_prob(y, reduction="none")
    assert hmm.emission.calls < 10 and hmm.smooth(y).shape == (*shape, 2)
    close(found, torch.stack([hmm.log_prob(row) for row in y]))


@pytest.mark.parametrize(
    "mode", [torch.enable_grad(), torch.autocast("cpu"), torch.inference_mode()]
)
def test_a_fit_turns_dropout_off(mode):
    y, _ = tiny_hmm("scalar").sample(200, seed=0)
    start = HMM(2, Own(0.3))
    with mode:
        fit = fit_hmm(y, start)
    assert fit.log_likelihood == pytest.approx(fit_hmm(y, HMM(2, Own())).log_likelihood)
    assert fit.hmm.log_prob(y).item() == fit.log_likelihood and start.emission.training


def test_func_grad_in_the_models_own_parameters():
    hmm, y = tiny_hmm("scalar"), randn(20)
    found = torch.func.grad(lambda p: torch.func.functional_call(hmm, p, (y,)))(
        dict(hmm.named_parameters())
    )
    close(torch.cat([part.flatten() for part in found.values()]), gradient(hmm(y), hmm))


def overdispersed(rate=(3.0, 30.0), dispersion=(0.5, 0.1)):
    emission = NegativeBinomialEmission(rate, dispersion)
    return HMM.from_probabilities([0.5, 0.5], [[0.95, 0.05], [0.1, 0.9]], emission)


@given(st.floats(0.01, 1e4), st.floats(1e-5, 100), st.integers(0, 5000))
def test_the_negative_binomial_is_scipys_and_its_online_score_is_autograds(rate, dispersion, count):
    emission = NegativeBinomialEmission([[rate, 2.0]], [[dispersion, 1.0]])
    y = tensor([[count, NAN]])
    exact = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * rate)).logpmf(count)
    assert isinstance(emission, Emission) and emission(y).item() == pytest.approx(
        exact, rel=1e-6, abs=1e-6
    )
    rows = emission.parameter_rows().detach().numpy()
    logs, slopes = np.zeros(1), np.zeros((1, 4))
    emission.online_form().score(y.numpy(), 0, rows, logs, slopes, np.ones((1, 4)))
    assert logs[0] == pytest.approx(exact, rel=1e-6, abs=1e-6)
    assert slopes[0] == pytest.approx(
        gradient(emission(y).sum(), emission).numpy(), rel=1e-5, abs=1e-6
    )


def test_overdispersed_counts_are_fitted_saved_and_followed(tmp_path):
    truth = overdispersed()
    y, _ = truth.sample(40_000, seed=0)
    fit = fit_hmm(y[:2000], 2, "negative-binomial", restarts=3)
    assert fit.converged and fit.bic < fit_hmm(y[:2000], 2, "poisson", restarts=3).bic - 500
    assert gradient(fit.hmm.log_prob(y[:2000]), fit.hmm.emission).abs().max() < 0.1
    found, errors = fit.hmm.emission.describe(), fit.standard_errors["emission"]
    for name, values in truth.emission.describe().items():
        assert (np.abs(np.subtract(found[name], values)) < 4 * np.array(errors[name])).all()
    save(fit.hmm, tmp_path / "model.pt")
    close(load(tmp_path / "model.pt").log_prob(y), fit.hmm.log_prob(y))
    learner = RecursiveMLE(overdispersed((5.0, 20.0), 1.0))
    learner.update(y)
    assert learner.estimate().emission.dispersion.tolist() == pytest.approx([0.5, 0.1], rel=0.1)


def test_poisson_counts_are_fitted_with_hardly_any_dispersion():
    y, _ = tiny_hmm("poisson").sample(600, seed=0)
    fit, plain = (fit_hmm(y, 3, name, restarts=3) for name in ("negative-binomial", "poisson"))
    assert fit.converged and -1e-2 < fit.log_likelihood - plain.log_likelihood < 5


@pytest.mark.parametrize("dispersion", [0, -1, NAN, 1e9, [1, 2, 3]])
def test_a_bad_dispersion_is_refused(dispersion):
    with pytest.raises(InputError, match="dispersion must"):
        NegativeBinomialEmission([1, 2], dispersion)
