"""Comparing and tuning rules, against exact values and enumeration."""

import itertools
import json

import gymnasium
import numpy as np
import pytest
import torch

from support import Toy
from torchsa import InputError
from torchsa.models import FiniteMDP, FunctionSimulator, problems
from torchsa.trainers import compare_policies, tune_rule

SHOP = """
from torchsa.models import FunctionSimulator


def step(stock, order, rng):
    net = min(stock + order, 12) - rng.integers(4)
    return max(net, 0), 8 * (order > 0) + max(net, -9 * net)


def today(stock):
    return 3 if stock < 3 else 0


model = FunctionSimulator(step, 0, num_actions=13)
"""


@pytest.fixture(scope="module")
def shop():
    names = {}
    exec(SHOP, names)
    return names["model"]


def exact(rule):
    moves, costs = np.zeros((1, 13, 13)), np.zeros((13, 1))
    for stock, demand in itertools.product(range(13), range(4)):
        net = min(stock + rule(stock), 12) - demand
        moves[0, stock, max(net, 0)] += 0.25
        costs[stock] += (8 * (rule(stock) > 0) + max(net, -9 * net)) / 4
    return FiniteMDP(moves, costs).solve().value


def s_and_s(stock, x):
    low, high = x
    return max(high - stock, 0) if stock <= low else 0


@pytest.mark.usefixtures("rough_scores")
def test_tuning_is_not_lured_by_a_queue_that_grows_slowly():
    """Either server is too slow alone, so turning every job away is best, at 0.5 × 150."""

    def step(jobs, route, rng):
        if rng.random() < 0.5:
            return jobs + (route < 2), jobs + 150 * (route == 2)
        return max(jobs - (rng.random() < (0.3 if route else 0.8)), 0), jobs

    queue = FunctionSimulator(step, 0, num_actions=3)
    result = tune_rule(queue, lambda jobs, x: x, 1, bounds=(0, 2), integers=True, seconds=5)
    assert result.x == 2 and result.settled and result.value == pytest.approx(75, rel=0.02)


def test_errors_of_differences_are_true_and_small(shop):
    rules = {
        "a": lambda stock: s_and_s(stock, (1, 6)),
        "b": lambda stock: 6 - stock if stock < 1 else 0,
    }
    truth = exact(rules["b"]) - exact(rules["a"])
    results = [compare_policies(shop, rules, seed=seed, runs=30)["b"] for seed in range(40)]
    misses = np.array([(each.difference - truth) / each.difference_error for each in results])
    assert abs(misses.mean()) < 4 / 40**0.5 and 0.65 < misses.std() < 1.45
    same = compare_policies(shop, {"a": rules["a"], "again": rules["a"]}, runs=30)
    assert (
        same["again"].difference == same["again"].difference_error == 0 < same["a"].standard_error
    )


def test_differences_keep_the_problems_sign_and_print():
    noisy = Toy(lambda x, u, w: (x, u + 100 * w), num_actions=2, maximize=True, time_limit=1)
    result = compare_policies(noisy, {"idle": lambda x: 0 * x, "busy": lambda x: 0 * x + 1})
    assert result["busy"].difference == pytest.approx(1, abs=1e-5)
    header, idle, busy = str(result).splitlines()
    assert "reward" in header and "±" in idle and busy.startswith("busy") and "+1" in busy


def test_finite_models_and_environments_are_compared():
    mdp = problems.two_state()
    exactly = compare_policies(mdp, {"best": mdp.solve().policy, "first": lambda x: 0 * x})
    assert exactly["first"].difference == mdp.evaluate(lambda x: 0 * x).value - mdp.solve().value
    assert exactly["first"].difference_error == 0
    rules = dict.fromkeys("ab", lambda seen: (seen[:, 2] > 0).long())
    live = compare_policies(gymnasium.make("CartPole-v1"), rules, runs=4)
    assert live["b"].difference_error == 0 < live["b"].standard_error


@pytest.mark.parametrize(("x0", "bounds"), [([-4, 0], (None, 12)), ([12, 12], (0, 12))])
def test_tuning_finds_the_best_of_all_pairs_from_a_plateau(shop, x0, bounds):
    best = min(exact(lambda s, x=x: s_and_s(s, x)) for x in itertools.combinations(range(10), 2))
    result = tune_rule(shop, s_and_s, x0, bounds=bounds, integers=[0, 1])
    x = result.x.tolist()
    assert exact(lambda stock: s_and_s(stock, x)) == pytest.approx(best, rel=2e-3)
    assert abs(result.value - best) < 4 * result.standard_error
    assert result.act([0, 9]).tolist() == [x[1], 0] and type(x[0]) is int


@pytest.mark.usefixtures("rough_scores")
@pytest.mark.slow
def test_a_cap_that_never_binds_is_brought_to_where_it_does():
    def step(state, order, rng):
        net = state[0] - rng.poisson(5)
        return (max(net, 0) + state[1], order), max(net, -4 * net)

    def capped(state, x):
        return max(min(x[0] - sum(state), x[1], 15), 0)

    shop = FunctionSimulator(step, (0, 0), num_actions=16)
    assert tune_rule(shop, capped, [15, 900], integers=True).x.tolist() == [17, 5]


def newsvendor(**members):
    def step(x, order, w):
        net = order[:, 0] - 1000 * w
        cost = net.maximum(-3 * net)
        return x, torch.stack([cost, order[:, 0]], 1) if members else cost

    return Toy(step, num_actions=None, action_size=1, time_limit=1, **members)


@pytest.mark.parametrize(("members", "best"), [({}, 750), ({"limits": [400]}, 400)])
def test_named_real_parameters_in_any_units_and_within_limits(members, best):
    result = tune_rule(newsvendor(**members), lambda x, p: x + p["order"], {"order": 0.0})
    assert result.x["order"] == pytest.approx(best, rel=0.03) and result.feasible


def test_points_that_a_rule_cannot_take_are_passed_over_aloud():
    mdp = problems.two_state()
    with pytest.warns(UserWarning, match="passed over, since the rule chose"):
        result = tune_rule(mdp, lambda states, x: x[states], [2, 2], integers=True)
    assert result.value == pytest.approx(mdp.solve().value) and result.stopped == "converged"


@pytest.mark.parametrize(
    ("x0", "options", "message"),
    [
        ({"s": 1}, {"integers": ["S"]}, "names 'S', but x0 has s"),
        ([0.5], {"integers": [0]}, "round it"),
        ([3], {"bounds": (0, 2)}, "outside its bounds"),
        ([7], {}, "the rule chose 7"),
    ],
)
def test_bad_starts_are_refused(x0, options, message):
    with pytest.raises(InputError, match=message):
        tune_rule(problems.two_state(), lambda states, x: 0 * states + x, x0, **options)


@pytest.mark.usefixtures("few_phantoms", "short_lessons")
@pytest.mark.slow
def test_the_command_starts_from_a_rule_and_reports_the_saving(cli, tmp_path, monkeypatch):
    (tmp_path / "corner_shop.py").write_text(SHOP)
    monkeypatch.syspath_prepend(tmp_path)
    command = "train", "corner_shop:model", "--logdir", "run", "--iterations"
    report = json.loads(cli(*command, 12, "--rule", "corner_shop:today", "--json").out)
    today = exact(lambda stock: 3 if stock < 3 else 0)
    assert report["start_value"] == pytest.approx(today, rel=0.01)
    assert report["saving"] == pytest.approx(report["start_value"] - report["value"])
    assert report["saving"] > 20 * report["saving_error"] > 0
    assert (tmp_path / "run/decisions.csv").read_text().startswith("stock,order,")
    assert "pass it again" in cli.error(*command, 13, "--resume")
