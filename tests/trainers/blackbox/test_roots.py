import signal

import numpy as np
import pytest
import torch

from support import noisy
from torchsa.trainers import find_root

pytestmark = pytest.mark.filterwarnings("error")


def test_root_of_a_rotated_system_in_small_units():
    matrix = 1e-3 * np.array([[1.0, 3], [-2, -1]])
    result = find_root(noisy(lambda x: matrix @ (x - [5, -2]), 1e-3), np.zeros(2), 3000)
    assert result.x == pytest.approx([5, -2], abs=0.06) and result.evaluations == 3000


def test_root_finds_a_quantile_from_yes_or_no():
    random = np.random.default_rng(0)
    result = find_root(lambda x: float(random.normal(50, 10) <= x) - 0.9, np.array(0.0), 8000)
    assert result.x == pytest.approx(62.8155, abs=1.0)  # 4.5 standard errors


@pytest.mark.parametrize(
    ("function", "start", "root"),
    [
        (lambda x: (x / 1e-9) ** 3 - 27, [1e-9], [3e-9]),
        (lambda x: (x / 1e-9) ** 3 - 27, [0.0], [3e-9]),
        (lambda x: (x / 1e9) ** 3 - 27, [1e9], [3e9]),
        (lambda x: x - 5, [1e-9], [5]),
        (lambda x: [1e9, 1e-9] * (x - [2, 3]), [1.0, 1.0], [2, 3]),
        (lambda x: x**2 - 4, [0.0], [2]),
        (lambda x: [x[0] ** 2 - 4, x[1] - x[0] ** 2], [0.0, 0.0], [2, 4]),
        (lambda x: x - 1, [1.0], [1]),
        (lambda x: x**2 - 4, [1000.0], [2]),
    ],
)
def test_units_and_flat_starts_do_not_matter(function, start, root):
    assert abs(find_root(function, np.array(start), 1000).x) == pytest.approx(root, rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("function", "start", "root"),
    [
        (lambda x: x**2 - 4, 0.0, 2),
        (lambda x: x - 5, 1e-9, 5),
        (lambda x: (x / 1e-9) ** 3 - 27, 1e-9, 3e-9),
    ],
)
def test_nor_do_they_under_noise(function, start, root):
    for seed in range(3):
        found = find_root(noisy(function, 0.1, seed), np.array(start), 800)
        assert abs(found.x) == pytest.approx(root, rel=0.01, abs=0)


@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.parametrize(
    ("function", "bounds"),
    [(lambda x: x**2 + 1, None), (lambda x: x - 9, (0, 5)), (lambda x: x - 5.05, (0, 5))],
)
def test_warns_where_there_is_no_root(function, bounds, noise):
    with pytest.warns(UserWarning, match="no root"):
        find_root(noisy(function, noise), np.ones(1), 800, bounds=bounds)


def test_far_start_does_not_linger():
    assert find_root(noisy(lambda x: x - 1e6, 1), np.ones(1), 800).x == pytest.approx(1e6, abs=0.3)


@pytest.mark.parametrize("evaluations", [300, 600, 800])
def test_far_start_does_not_hide_a_miss(evaluations):
    with pytest.warns(UserWarning, match="no root"):
        find_root(lambda x: np.exp(x) + 1, np.array([10.0]), evaluations)


def test_resumes_exactly(tmp_path):
    calls = []

    def rough(x):
        calls.append(x)
        if len(calls) == 150:
            signal.raise_signal(signal.SIGINT)
        return x**3 - 8 + np.random.default_rng(len(calls) % 600).normal()

    with pytest.raises(KeyboardInterrupt):
        find_root(rough, np.ones(1), 600, logdir=tmp_path)
    resumed = find_root(rough, np.ones(1), 600, logdir=tmp_path, resume=True)
    assert len(calls) == 600 and resumed.x == find_root(rough, np.ones(1), 600).x


def test_function_may_use_autograd():
    def slope(x):
        (x.requires_grad_() - 2).square().sum().backward()
        return x.grad

    assert find_root(slope, torch.zeros(2), 400).x.tolist() == pytest.approx([2, 2], abs=1e-3)
