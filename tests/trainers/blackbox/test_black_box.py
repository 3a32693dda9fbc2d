import numpy as np
import pytest
import torch

from support import events
from torchsa import InputError
from torchsa.trainers import find_root, minimize

CURVATURES = np.linspace(0.1, 1, 20)


def noisy(function, deviation, seed=0):
    random = np.random.default_rng(seed)
    return lambda x: function(x) + deviation * random.normal(size=np.shape(function(x)))


@pytest.mark.parametrize("scale", [0.001, 1, 1000])
def test_noisy_quadratic_in_any_unit(scale):
    def bowl(x):
        return scale * CURVATURES @ x**2 / 2

    result = minimize(noisy(bowl, 0.1 * scale, 7), np.ones(20), 4000, seed=7)
    assert bowl(result.x) < 0.001 * bowl(np.ones(20)) and isinstance(result.x, np.ndarray)


@pytest.mark.parametrize("scale", [0.001, 1000])
def test_noise_free_square(scale):
    result = minimize(lambda x: scale * x.square(), torch.tensor(2.0), 200)
    assert result.x.abs() < 1e-5 and result.x.dtype == torch.float32 and result.x.shape == ()


def test_rosenbrock_valley():
    result = minimize(
        lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, np.array([-1.2, 1])
    )
    assert result.x == pytest.approx([1, 1], abs=1e-4)


def test_flat_objective_stays_put():
    assert minimize(lambda x: 3, [1.0, 2.0], 500).x.tolist() == [1, 2]


def test_bounds_hold_for_every_point():
    seen = []
    result = minimize(
        lambda x: seen.append(x.tolist()) or x.sqrt().sum(),
        [0.01, 0.5],
        300,
        bounds=([0, 0.5], [1, 0.5]),
    )
    assert all(0 <= a <= 1 and b == 0.5 for a, b in seen)
    assert result.x.tolist() == pytest.approx([0, 0.5], abs=1e-6)


@pytest.mark.parametrize("budget", [4, 10, 11, 57])
def test_keeps_to_its_budget(budget):
    calls = []
    result = minimize(lambda x: calls.append(x) or x.square().sum(), [1.0] * 5, budget)
    assert budget - 4 < len(calls) == result.evaluations <= budget


def test_resumes_identically_and_logs(tmp_path):
    def objective(x, seed):
        return ((x - np.random.default_rng(seed).normal(3, 1, 2)) ** 2).sum(-1)

    options = {"common_random_numbers": True, "batched": True}
    minimize(objective, np.zeros(2), 130, logdir=tmp_path, **options)
    resumed = minimize(objective, np.zeros(2), 3000, logdir=tmp_path, resume=True, **options)
    assert (resumed.x == minimize(objective, np.zeros(2), 3000, **options).x).all()
    assert resumed.x == pytest.approx([3, 3], abs=0.2)
    assert events(tmp_path).Scalars("minimize/evaluations")[-1].value == resumed.evaluations


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (lambda x: np.nan, {}, "NaN"),
        (lambda x: x, {}, "one number"),
        (torch.sum, {"bounds": (2, 3)}, "outside its bounds"),
        (torch.sum, {"bounds": [(0, 2)] * 7}, "for each coordinate"),
        (torch.sum, {"evaluations": 2}, "at least 4"),
    ],
)
def test_mistakes(objective, options, message):
    start = torch.ones(3)
    with pytest.raises(InputError, match=message):
        minimize(objective, start, **options)
    assert start.tolist() == [1, 1, 1]


def test_root_of_a_rotated_system_in_small_units():
    matrix = 1e-3 * np.array([[1.0, 3], [-2, -1]])
    result = find_root(noisy(lambda x: matrix @ (x - [5, -2]), 1e-3), np.zeros(2), 3000)
    assert result.x == pytest.approx([5, -2], abs=0.06) and result.evaluations == 3000


def test_root_finds_a_quantile_from_yes_or_no():
    random = np.random.default_rng(0)
    result = find_root(lambda x: float(random.normal(50, 10) <= x) - 0.9, np.array(0.0), 8000)
    assert result.x == pytest.approx(62.8155, abs=1.0)  # 4.5 standard errors


def test_bounds_may_be_scipys_pairs_unless_that_is_ambiguous():
    for bounds in [(0, 1), (0, 1)], [[0, 0], [1, 1]], [(0, 1)] * 3:
        start = [0.5] * len(bounds)
        found = minimize(lambda x: (x - 3).square().sum(), start, 300, bounds=bounds)
        assert found.x.tolist() == pytest.approx([1] * len(bounds), abs=0.01)
    with pytest.raises(InputError, match="one pair for each coordinate"):
        minimize(sum, [50, 1000], bounds=[(10, 300), (500, 5000)])
