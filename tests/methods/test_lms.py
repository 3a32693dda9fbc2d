import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torchsa import LMS, InputError


@given(st.integers(0, 999), st.booleans(), st.sampled_from([None, (-0.2, 0.3)]))
def test_equals_a_plain_loop(seed, normalized, bounds):
    random = np.random.default_rng(seed)
    lms = LMS(3, 0.1, normalized=normalized, bounds=bounds, streams=2)
    x, y = random.normal(size=(2, 20, 3)), random.normal(size=(2, 20))
    lms.update(x[:, :7], y[:, :7])
    history = lms.update(x[:, 7:], y[:, 7:], history=True).weights
    for stream in range(2):
        w, powers = np.zeros(3), []
        for row, target in zip(x[stream], y[stream], strict=True):
            powers.append(min(row @ row, 100 * np.mean(powers or np.inf)))
            divisor = max(row @ row, np.mean(powers) / 100) if normalized else 1
            w = (w + 0.1 * row * (target - row @ w) / divisor).clip(*bounds or (-np.inf, np.inf))
        assert history[stream, -1].tolist() == lms.weight[stream].tolist() == pytest.approx(w)


def test_tracking_error_follows_mu_plus_epsilon_over_mu():
    random, terms, errors = np.random.default_rng(0), [], []
    for rate in 2e-5, 1e-4:
        level = (random.random((4, 10**6)) < rate).cumsum(1) % 2
        y = level + random.normal(size=level.shape)
        steps = LMS.tracking_step(rate) * np.array([0.3, 1, 3])
        errors += [
            np.square(LMS(1, step, streams=4).track(y).numpy() - level).mean() for step in steps
        ]
        terms += [(step, rate / step) for step in steps]
        assert errors[-2] == min(errors[-3:])
    fitted = np.linalg.lstsq(np.array(terms) / np.array(errors)[:, None], np.ones(6))[0]
    assert fitted == pytest.approx([0.5, 0.5], rel=0.15)


def test_zero_regressor_gap_complex_and_divergence():
    lms = LMS(2, 0.5, normalized=True)
    assert lms.update([[0, 0], [1, 1]], [3, np.nan]).errors[0] == 3 and not lms.weight.any()
    with pytest.raises(InputError, match="complex"):
        lms.update([[1j, 0]], [1])
    with pytest.raises(InputError, match=r"regressors\[0, 1\] is nan"):
        lms.update([[1, np.nan]], [1])
    with pytest.raises(InputError, match="diverged"):
        (plain := LMS(1, 3)).track(torch.ones(100))
    assert not plain.weight.any()


def test_cores_share_the_streams(many_pieces):
    x = torch.randn(5, 40, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = LMS(2, 0.1, streams=5).update(x, x.sum(2), history=True)
    with many_pieces():
        found = LMS(2, 0.1, streams=5).update(x, x.sum(2), history=True)
    torch.testing.assert_close(found, expected, rtol=0, atol=0)


def quiet_stretch(size):
    random = np.random.default_rng(0)
    x = random.normal(size=(1600, 4))
    x[300:1300] *= size
    return x, x @ [1, -2, 3, 0.5] + 0.01 * random.normal(size=1600)


@pytest.mark.parametrize("size", [1e-5, 1e-3, 1e-2])
def test_a_quiet_stretch_does_not_amplify_the_noise(size):
    x, y = quiet_stretch(size)
    whole = LMS(4, 0.5, normalized=True).update(x, y).errors
    assert whole[1300:].abs().max() < 0.5  # the targets' size is 4
    state, pieces = LMS(4, 0.5).state_dict(), []
    for rows in np.array_split(np.arange(1600), 16):
        lms = LMS(4, 0.5, normalized=True)
        lms.load_state_dict(state)
        pieces.append(lms.update(x[rows], y[rows]).errors)
        state = lms.state_dict()
    assert torch.equal(torch.cat(pieces), whole)


def test_regressors_that_are_always_tiny_converge():
    x, y = quiet_stretch(1)
    lms = LMS(4, 0.5, normalized=True)
    lms.update(1e-9 * x, 1e-9 * y)
    assert lms.weight.tolist() == pytest.approx([1, -2, 3, 0.5], abs=0.03)


@pytest.mark.parametrize("rows", [1, 10, 1000])
def test_divergence_is_refused_however_the_stream_is_cut(rows):
    x, lms = np.random.default_rng(0).normal(size=(1000, 13)), LMS(13, 0.3)
    with pytest.raises(InputError, match="diverged"):
        for piece in np.split(x, 1000 // rows):
            lms.update(piece, piece.sum(1))
    assert lms.weight.abs().max() < 1e15
