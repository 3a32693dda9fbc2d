import math
import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from support import events, noisy
from torchsa import InputError
from torchsa.trainers import minimize

CURVATURES = np.linspace(0.1, 1, 20)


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
        (lambda x: np.nan, {}, "NaN.*inf"),
        (lambda x: -np.inf, {}, "finite"),
        (lambda x: np.inf, {}, "finite"),
        (torch.sum, {"evaluations": 10**6}, "-inf.*bounds"),
        (lambda x: None, {}, "real numbers"),
        (lambda: 0, {}, "one argument"),
        (torch.sum, {"method": "cma"}, "second-order"),
        (torch.sum, {"integers": [3]}, "position"),
        (torch.sum, {"workers": 0}, "workers"),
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


def test_bounds_may_be_scipys_pairs_unless_that_is_ambiguous():
    for bounds in [(0, 1), (0, 1)], [[0, 0], [1, 1]], [(0, 1)] * 3:
        start = [0.5] * len(bounds)
        found = minimize(lambda x: (x - 3).square().sum(), start, 300, bounds=bounds)
        assert found.x.tolist() == pytest.approx([1] * len(bounds), abs=0.01)
    with pytest.raises(InputError, match="one pair for each coordinate"):
        minimize(sum, [50, 1000], bounds=[(10, 300), (500, 5000)])


def test_bounds_that_read_both_ways_warn_and_others_do_not():
    def ends(bounds, start):
        return minimize(lambda x: -x.sum(), start, 300, bounds=bounds).x.tolist()

    for bounds in ((0, 5), (4, 10)), np.array([[0, 5], [4, 10]]):
        with pytest.warns(UserWarning, match="pair"):
            assert ends(bounds, [3, 8]) == [4, 10]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ends(([0, 5], [4, 10]), [3, 8]) == [4, 10]
        assert ends(((0, 5), (4, 10)), [4.5, 8]) == [5, 10]  # only as pairs is the start inside
        pairs = (0, 1), (0, 2), (None, 3)
        for bounds in pairs, np.array([[0, 1], [0, 2], [0, 3]]), optimize.Bounds(0, [1, 2, 3]):
            assert ends(bounds, [0.5] * 3) == [1, 2, 3]


def around(*best):
    return lambda x: ((x - best) ** 2).sum()


def walled(height):
    return lambda x: height if x.sum() > 3.2 else around(1, 2)(x)


HARD = {  # the function, its noise, the start, the bounds, and the most that may be left
    "far in a box": (lambda x: around(6)(x / 1e4), 0.1, [0], (0, 1e5), 0.01),
    "far, with no box": (lambda x: around(6)(x / 1e4), 0.1, [0], None, 0.01),
    "near, in a huge box": (
        lambda x: 1 - np.exp(-around(0.5, 1)(x)),
        0.01,
        [0, 0],
        (-1e9, 1e9),
        0.01,
    ),
    "one huge side": (around(0.5, 2), 0.01, [0, 0], ([0, 0], [1, 1e9]), 0.001),
    "from a corner": (around(1, -2), 0.5, [5, 5], (-5, 5), 0.02),
    "stairs": (lambda x: around(70, 30)(np.floor(x)), 0, [0, 0], (0, 100), 0),
    "one stair": (
        lambda x: around(3, 0.3)(np.array([x[0] // 1, x[1]])),
        0,
        [1, 0.9],
        ([1, 0], [5, 1]),
        1e-8,
    ),
    "penalty": (walled(1e10), 0.05, [0, 0], (-5, 5), 0.01),
    "inf": (walled(math.inf), 0.05, [0, 0], (-5, 5), 0.01),
    "at a wall": (
        lambda x: math.inf if x.sum() > 2 else around(1, 2)(x) - 0.5,
        0.05,
        [0, 0],
        None,
        0.05,
    ),
    "already best": (around(1, 2), 0.1, [1, 2], None, 0.002),
}


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_hard_landscapes(name):
    function, noise, start, bounds, allowed = HARD[name]
    for seed in range(2):
        objective = noisy(function, noise, seed)
        found = minimize(objective, np.array(start, float), 1500, bounds=bounds, seed=seed)
        assert function(found.x) <= allowed


def test_learns_a_turned_and_stretched_bowl_through_outliers():
    random = np.random.default_rng(0)
    root = np.geomspace(1, 30, 10)[:, None] * stats.ortho_group.rvs(10, random_state=0)

    def bowl(x):
        return np.sum((root @ x) ** 2) / np.sum(root.sum(1) ** 2)

    found = minimize(lambda x: bowl(x) + 1e-4 * random.standard_cauchy(), np.ones(10), 3000)
    assert bowl(found.x) < 1e-4


def test_thousand_dimensions():
    found = minimize(lambda x: (x * x).mean(1), np.ones(1000), 12000, batched=True)
    assert (found.x**2).mean() < 0.05


@pytest.mark.parametrize("seeded", [False, True])
def test_minimises_the_mean_and_not_the_median(seeded):
    """A newsvendor's best order is the 90% quantile of demand, 112.8; a median's would be 100."""
    random = np.random.default_rng(0)

    def cost(order, seed=random):
        left = order - np.random.default_rng(seed).normal(100, 10)
        return max(left, -9 * left)

    found = minimize(cost, np.array(60.0), 8000, common_random_numbers=seeded)
    assert found.x == pytest.approx(stats.norm.ppf(0.9, 100, 10), abs=3)


@pytest.mark.parametrize("method", ["second-order", "spsa"])
@pytest.mark.slow
def test_value_and_its_error_are_true_of_the_answer(method):
    """So few evaluations leave a search's own values far from the answer's."""
    function = around(1, 2)
    scores = []
    for seed in range(100 if method == "second-order" else 40):
        found = minimize(noisy(function, 1, seed), np.zeros(2), 160, seed=seed, method=method)
        scores.append((found.value - function(found.x)) / found.standard_error)
    assert abs(np.mean(scores)) < 3.5 / len(scores) ** 0.5
    assert np.std(scores) == pytest.approx(1.1, abs=0.3)  # Student's t, on about 15 values


def test_keeps_the_start_if_the_search_ends_worse():
    def needle(x):
        return -10.0 if not x.any() else around(1, 2)(x)

    found = minimize(noisy(needle, 0.1), np.zeros(2), 500, method="spsa")
    assert found.x.tolist() == [0, 0] and found.value == pytest.approx(-10, abs=0.1)


@pytest.mark.parametrize("method", ["second-order", "spsa"])
def test_names_and_whole_numbers(method):
    def cost(x):
        assert type(x["servers"]) is int and type(x["speed"]) is float and 1 <= x["servers"] <= 9
        return (x["servers"] - 6) ** 2 + (x["speed"] - 0.3) ** 2

    options = {"bounds": {"servers": (1, 9)}, "integers": ["servers"], "method": method}
    x = minimize(noisy(cost, 0.01), {"servers": 2, "speed": 1}, 1000, **options).x
    assert x == {"servers": 6, "speed": pytest.approx(0.3, abs=0.2)} and type(x["servers"]) is int


def test_whole_numbers_do_not_drown_real_ones():
    def cost(x):
        return 100 * (len(range(x[0])) - 3) ** 2 + (x[1] - 0.3) ** 2

    x = minimize(noisy(cost, 0.01), [1, 0.9], 1000, bounds=([1, 0], [5, 1]), integers=[0]).x
    assert x == [3, pytest.approx(0.3, abs=0.02)]


def test_switches():
    best = np.arange(10) % 2
    cost = noisy(lambda x: abs(x - best).sum(), 0.5)
    x = minimize(cost, np.zeros(10), 1000, bounds=(0, 1), integers=True).x
    assert x.tolist() == best.tolist() and x.dtype == np.int64


@given(
    sides=st.lists(
        st.tuples(st.integers(0, 3), st.integers(1, 50), st.booleans()), min_size=1, max_size=5
    ),
    budget=st.integers(4, 200),
    seeded=st.booleans(),
    scale=st.sampled_from([1e-200, 1, 1e200]),
)
def test_every_point_is_allowed_and_the_answer_is_no_worse(sides, budget, seeded, scale):
    below, above, whole = map(np.array, zip(*sides, strict=True))
    seen = []

    def cost(x, seed=None):
        seen.append(x)
        return scale * np.abs(x - 2.4).sum()

    options = {"bounds": (-below, above), "integers": np.flatnonzero(whole).tolist()}
    found = minimize(cost, np.zeros(len(sides)), budget, common_random_numbers=seeded, **options)
    points = np.array([*seen, found.x])
    assert len(seen) == found.evaluations == budget
    assert (points >= -below).all() and (points <= above).all() and not (points % 1)[:, whole].any()
    assert found.value == cost(found.x)
    assert budget < 16 or found.value <= cost(np.zeros(len(sides)))


def test_objective_may_use_autograd_or_need_it_off():
    weight = torch.zeros((), dtype=torch.float64, requires_grad=True)

    def after_a_step(rate):
        start = torch.ones((), dtype=torch.float64, requires_grad=True)
        (2 * start**2).backward()
        return (start - rate * start.grad) ** 2

    def written_in(x):
        weight.copy_(x)
        return (weight - 0.25) ** 2

    for objective in after_a_step, written_in:
        assert minimize(objective, 1.0, 300).x == pytest.approx(0.25)


def test_function_with_no_bottom_is_refused():
    with pytest.raises(InputError, match="without end"):
        minimize(np.sum, np.ones(2), 10**6)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("size", "integers", "noise", "evaluations"),
    [
        (6, [0, 2, 4], 0, 2000),
        (6, [0, 2, 4], 0.01, 2000),
        (6, True, 0, 1000),
        (30, list(range(0, 30, 2)), 0, 8000),
    ],
)
def test_a_whole_number_that_matters_little(size, integers, noise, evaluations, seed):
    weights, rng = np.logspace(0, 6, size), np.random.default_rng(seed)
    found = minimize(
        lambda x: weights @ x**2 + noise * rng.normal(),
        np.full(size, 2.0),
        evaluations,
        integers=integers,
        seed=seed,
    )
    assert weights @ found.x**2 < 1e-9 + noise


@pytest.mark.filterwarnings("ignore:.*calls at the answer")
@pytest.mark.parametrize("seed", range(10))
def test_calls_that_fail_now_and_then(seed):
    rng = np.random.default_rng(seed)

    def cost(x):
        value = 1 + ((x - [1, 2, 3]) ** 2).sum() + 0.1 * rng.normal()
        return math.inf if rng.random() < 0.02 else value

    found = minimize(cost, np.zeros(3), 2000, bounds=(-5, 5), seed=seed)
    assert found.x == pytest.approx([1, 2, 3], abs=0.1)
    assert abs(found.value - 1) < 4 * found.standard_error


def test_the_share_of_failed_calls_is_told():
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match=r"calls at the answer \(\d+%\) failed"):
        minimize(lambda x: math.inf if rng.random() < 0.15 else x @ x, np.ones(2), 2000)


@pytest.mark.parametrize(
    ("x0", "bounds", "message"),
    [
        ({"a": 3, "b": 2}, {"a": (0, 1), "b": (5, 9)}, "outside its bounds"),
        ({"a": 1, "b": 5}, {"a": (1, 1), "b": (5, 5)}, "fix every coordinate"),
    ],
)
def test_two_named_bounds_are_never_transposed(x0, bounds, message):
    with pytest.raises(InputError, match=message):
        minimize(lambda x: x["a"] + x["b"], x0, 40, bounds=bounds)
