import networkx
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from support import seeded, tensor
from torchsa import LMS, InputError, analysis
from torchsa.analysis import Recursion
from torchsa.optim import add_consensus


def autoregression(steps, memory, seed=0):
    return lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=steps))


@given(st.integers(0, 9999), st.integers(1, 400), st.sampled_from([0.05, 1.0]))
def test_bounds_hold_against_the_exact_law_of_the_sum(seed, steps, density):
    random = np.random.default_rng(seed)
    chain = (
        0.1 * np.roll(np.eye(4), 1, 1) + 0.1 * np.eye(4) + 0.8 * random.dirichlet([density] * 4, 4)
    )
    values = np.array([0, 1, 1, 0])
    law = np.zeros((steps + 1, 4))
    law[0, 0] = 1
    for _ in range(steps):
        law = np.where(values, np.roll(law, 1, 0), law) @ chain
    law = law.sum(1)
    means = 5 * np.arange(steps + 1) / steps
    truth = 5 * np.linalg.matrix_power(chain, 4096)[0] @ values
    for initial in None, [1, 0, 0, 0]:
        bounds = analysis.chain_bounds(chain, 5 * values, steps, accuracy=1, initial=initial)
        assert (
            abs(law @ means - truth) <= bounds.bias
            and law @ (means - truth) ** 2 <= bounds.mean_square
        )
        assert law[abs(means - law @ means) > 1].sum() <= bounds.tail


def test_bounds_by_hand_and_where_they_are_empty():
    chain = [[0.9, 0.1], [0.2, 0.8]]
    bounds = analysis.chain_bounds(chain, [0, 2], 1000, accuracy=0.5, initial=[1, 0])
    assert (bounds.bias, bounds.tail) == pytest.approx(
        (2 / 300 / 3, 2 * np.exp(-0.25 * 0.09 * 250))
    )
    assert (bounds.power, bounds.empty) == (1, ())
    steps = analysis.steps_for_accuracy(chain, [0, 2], 0.1)
    bias = analysis.chain_bounds(chain, [0, 2], steps).bias
    assert analysis.chain_bounds(chain, [0, 2], steps, accuracy=0.1 - bias).tail == pytest.approx(
        0.05, rel=0.001
    )
    ring = (np.eye(6) + np.roll(np.eye(6), 1, 1)) / 2
    assert analysis.dobrushin(ring) == 1 < analysis.chain_bounds(ring, range(6), 10**4).power
    assert analysis.chain_bounds([[0, 1], [1, 0]], [0, 1], 99, accuracy=1).empty == (
        "bias",
        "mean_square",
        "tail",
    )
    with pytest.raises(InputError, match="empty"):
        analysis.steps_for_accuracy(np.eye(2), [0, 1], 0.1)


@pytest.mark.parametrize("memory", [-0.5, 0, 0.9])
def test_standard_error_of_a_correlated_mean(memory):
    error = analysis.standard_error(autoregression(200_000, memory)).item()
    assert error == pytest.approx(1 / (1 - memory) / 200_000**0.5, rel=0.06)


def test_lms_covariance_is_half_the_noise_variance():
    x = torch.randn(200_000, 3, generator=seeded(), dtype=torch.float64) * tensor([1, 2, 0.5])
    phi, y = x[:, :2], x[:, :2] @ tensor([1, -1]) + x[:, 2]
    recursion = Recursion(
        lambda theta, row: row[:2] * (row[2] - row[:2] @ theta), torch.column_stack([phi, y])
    )
    result = recursion.asymptotics([0, 0])
    assert result.stable and result.point.tolist() == pytest.approx([1, -1], abs=0.01)
    torch.testing.assert_close(
        result.covariance, torch.eye(2).double() * 0.25 / 2, atol=0.008, rtol=0
    )
    step = result.step_size_for(0.04)
    measured = LMS(2, step).update(phi, y, history=True).weights[2000:].var(0)
    assert measured.tolist() == pytest.approx(result.error_bars(step).square().tolist(), rel=0.1)


def test_markov_noise_and_the_band_on_the_way():
    recursion = Recursion(lambda theta, x: x - theta - theta**3, 2 + autoregression(100_000, 0.6))
    runs = recursion.simulate([-1.0], 0.002, 1500, replicas=2000)[..., 0]
    result = recursion.asymptotics([0.0])
    assert result.covariance.item() == pytest.approx(6.25 / 8, rel=0.05)
    assert runs[1000:].var().item() == pytest.approx(0.002 * result.covariance.item(), rel=0.1)
    at, means, deviations = recursion.band([-1.0], 0.002, 1500)
    torch.testing.assert_close(runs[at.round().long()].mean(1), means[:, 0], atol=0.015, rtol=0)
    torch.testing.assert_close(
        runs[at.round().long()].std(1)[12:], deviations[12:, 0], atol=0, rtol=0.1
    )


def test_plot_and_an_unstable_point():
    recursion = Recursion(lambda theta, x: x + theta - theta**3, autoregression(2000, 0))
    assert len(recursion.plot([0.5], 0.01, 100).axes[0].lines) == 4
    result = recursion.asymptotics([0.1])
    assert not result.stable
    with pytest.raises(InputError, match="unstable"):
        result.error_bars(0.01)


@pytest.mark.parametrize("diffusion", [False, True])
@pytest.mark.slow
def test_agents_that_each_see_a_part_reach_the_whole_with_the_predicted_variance(diffusion):
    graph = networkx.path_graph(3)
    truth = tensor([1, -2, 3])
    eye = torch.eye(3).double()
    step = 0.01
    noise = torch.randn(50_000, 3, generator=seeded(), dtype=torch.float64)
    recursion = Recursion(lambda theta, x: eye * (truth + x - theta.diagonal()), noise)
    predicted = (
        recursion.with_consensus(graph, step).asymptotics(torch.zeros(3, 3)).error_bars(step)
    )
    theta, generator = torch.zeros(3, 3, 2000, dtype=torch.float64, requires_grad=True), seeded(1)
    add_consensus(optimizer := torch.optim.SGD([theta], lr=step), graph, diffusion=diffusion)
    for _ in range(2500):
        seen = truth[:, None] + torch.randn(3, 2000, generator=generator)
        theta.grad = eye[..., None] * (theta.detach() - seen)
        optimizer.step()
    torch.testing.assert_close(theta.mean(2), truth.expand(3, 3), atol=0.01, rtol=0)
    torch.testing.assert_close(theta.var(2), predicted.square(), atol=0, rtol=0.15)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("constant", [0.1, 1 / 3, 1e-15 / 7, 1e9 / 7])
def test_a_constant_column_adds_no_correlation(constant):
    noise = torch.randn(5000, 1, generator=seeded(), dtype=torch.float64)
    both = analysis.long_run_covariance(torch.cat([noise, torch.full_like(noise, constant)], 1))
    assert both.flatten().tolist() == pytest.approx(
        [analysis.long_run_covariance(noise).item(), 0, 0, 0]
    )
