"""Stepping through recorded data: what a policy sees, what it is scored on, and what it learns."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import torch

from support import assert_same_state, checkpoint, seeded
from torchsa import InputError, models
from torchsa.analysis.paired import Difference
from torchsa.core.policy import Likeliest
from torchsa.models import FunctionSimulator, Real, Recorded, SharedPolicy
from torchsa.models.rollout import rollout
from torchsa.models.simulators.replications import Replications
from torchsa.trainers import (
    PerturbationLoss,
    PerturbationSettings,
    compare_policies,
    train,
    tune_rule,
)

SMALL = PerturbationSettings(most_pairs=64, search_steps=50)


def sales(seed=0, sizes=np.geomspace(5, 5000, 40), periods=100):  # noqa: B008
    """Demand is a series' size, times 1 + offer, times a uniform number from 0.5 to 1.5."""
    draw = np.random.default_rng(seed)
    offer = 1.0 * (draw.random((len(sizes), periods)) < 0.3)
    return {
        "units": sizes[:, None] * (1 + offer) * draw.uniform(0.5, 1.5, offer.shape),
        "offer": offer,
    }


def step(stock, order, rng, week):
    net = stock + order - week.units
    return max(net, 0.0), max(net, -9 * net)


def shop(columns, start=0.0, **members):
    data = Recorded(columns, history=12, known="offer")
    return FunctionSimulator(step, start, actions=Real(0, 10**7), data=data, **members)


def rule(stock, rows, x=1.4):
    level = (rows["units"][:-1] / (1 + rows["offer"][:-1])).mean()
    return max(x * level * (1 + rows["offer"][-1]) - stock, 0.0)


def by_hand(columns, act, first=80, warm_up=32):
    """``[series, periods]``: the costs from the period `first` on, by a plain loop."""
    stocks, costs = np.zeros(len(columns["units"])), []
    for now in range(first - warm_up, columns["units"].shape[1]):
        rows = {name: values[:, now - 12 : now + 1].copy() for name, values in columns.items()}
        rows["units"][:, -1] = np.nan
        net = stocks + act(stocks.tolist(), rows) - columns["units"][:, now]
        stocks = net.clip(0)
        costs.append(np.maximum(net, -9 * net))
    return np.array(costs[warm_up:]).T


@pytest.fixture(scope="module")
def learned():
    return train(shop(sales()), settings=SMALL, iterations=1000)


def test_a_score_is_of_the_test_periods_and_does_not_shrink_with_more_runs():
    columns = sales()
    model = shop(columns)
    costs = by_hand(columns, model.controller(rule))
    score = model.evaluate(rule)
    assert score.value == pytest.approx(costs.mean())
    assert score.standard_error >= 0.999 * costs.mean(1).std(ddof=1) / 40**0.5
    assert model.evaluate(rule, runs=200).standard_error == pytest.approx(score.standard_error)
    each = model.evaluate_series(rule)
    assert [each[k].value for k in range(40)] == pytest.approx(costs.mean(1))
    blocks = costs[7].reshape(4, 5).mean(1)
    assert each[7].standard_error == pytest.approx(blocks.std(ddof=1) / 2)


def test_series_that_begin_late_or_end_early_count_by_their_periods():
    costs = np.random.default_rng(0).random((3, 100))
    costs[1, :85] = costs[2, 91:] = np.nan
    data = Recorded({"cost": costs}, history=2)
    model = FunctionSimulator(lambda s, a, rng, row: (s, row.cost), 0, num_actions=2, data=data)
    counted = np.concatenate([costs[0, 80:], costs[1, 87:], costs[2, 80:91]])
    assert model.evaluate(lambda state, rows: 0).value == pytest.approx(counted.mean())


@pytest.mark.parametrize(("series", "common"), [(1, 0), (1, 3), (0, 3), (0, 0)])
def test_the_error_is_true_whether_series_or_periods_differ(series, common):
    draw = np.random.default_rng(0)
    tables = (
        series * draw.normal(size=(30, 1))
        + common * draw.normal(size=8)
        + draw.normal(size=(30, 8))
        for _ in range(1000)
    )
    means, errors = np.array(list(map(Difference.of_cells, tables))).T
    assert 0.92 < np.sqrt(np.mean(errors**2)) / means.std() < 1.25


@pytest.mark.slow
def test_nothing_is_learned_from_the_test_periods():
    columns = sales()
    other = {"units": columns["units"].copy(), "offer": columns["offer"].copy()}
    other["units"][:, 80:] *= 1e-4
    other["offer"][:, 80:] *= 2
    first, second = (train(shop(each), settings=SMALL, iterations=100) for each in (columns, other))
    assert_same_state(dict(first.policy.state_dict()), dict(second.policy.state_dict()))
    assert first.training_value == second.training_value and first.value != second.value
    other["units"][:, 68:] *= 1e-4
    tuned = tune_rule(shop(other), lambda s, r, x: rule(s, r, x / 5), 5, integers=True, seconds=3)
    assert tuned.x == 7
    first, second = (shop(each).rough_runs(rule, 0, 16, 128).costs for each in (columns, other))
    assert first.equal(second)


def test_no_policy_sees_the_present_of_a_column_that_is_not_known(learned):
    def peeking(stock, rows):
        return rows["units"][-1]

    with pytest.raises(InputError, match="the rule gave nan"):
        shop(sales()).evaluate(peeking)
    rows = {name: values[:, :13].copy() for name, values in sales().items()}
    before = learned.act([0.0] * 40, rows)
    rows["units"][:, -1] *= 9
    assert learned.act([0.0] * 40, rows) == before


def test_one_policy_serves_series_of_any_size_and_new_ones(learned):
    assert learned.value == pytest.approx(by_hand(sales(), learned.act).mean(), rel=1e-4)
    for sizes in np.geomspace(3, 9, 50), np.geomspace(3000, 9000, 50), np.geomspace(1e5, 1e6, 50):
        new = sales(1, sizes)
        least = 0.45 * (sizes[:, None] * (1 + new["offer"][:, 80:])).mean()  # if sizes were known
        informed = by_hand(new, shop(new).controller(rule)).mean()  # it knows how the data are made
        margin = 1.3 if sizes[0] < 5 else 1.2  # the smallest weigh least in training
        assert least < by_hand(new, learned.act).mean() < margin * informed
    scores = compare_policies(
        shop(sales(2)), {"low": lambda s, r: rule(s, r, 1.0), "ours": learned}
    )
    assert scores["ours"].difference < -3 * scores["ours"].difference_error


def trade(state, position, rng, day):
    return state, position * day.change


@pytest.mark.filterwarnings("ignore:the policy does much better")
@pytest.mark.slow
def test_pure_noise_shows_no_profit():
    results = []
    for seed in range(4):
        data = Recorded({"change": np.random.default_rng(seed).normal(size=400)}, history=30)
        model = FunctionSimulator(trade, 0, actions=Real(-1, 1), data=data, maximize=True)
        results.append(train(model, settings=SMALL, iterations=100))
    error = np.hypot.reduce([result.standard_error for result in results])
    assert abs(sum(result.value for result in results)) < 3 * error
    assert sum(result.training_value for result in results) > 4 * error


@pytest.mark.slow
def test_a_change_in_the_data_is_reported_and_stops_training_early():
    change = np.r_[np.ones(272), -np.ones(128)] + np.random.default_rng(0).normal(size=400)
    data = Recorded({"change": change}, history=0)
    model = FunctionSimulator(trade, 0, actions=Real(-1, 1), data=data, maximize=True)
    with pytest.warns(UserWarning, match="much better on the training periods"):
        result = train(model, settings=PerturbationSettings(most_pairs=16, horizon=8))
    assert result.stopped == "converged" and result.iterations < 2000


def chain_step(state, action, rng, day):
    stock, depot = state
    net = stock + action[1] - day.units
    return (np.maximum(net, 0), depot + action[0] - action[1].sum()), np.abs(net).sum() + depot / 10


def chain():
    columns = sales(sizes=np.array([5.0, 20, 80])) | {
        "weekday": np.tile(np.arange(100) % 7, (3, 1))
    }
    data = Recorded(columns, history=5, known=["offer", "weekday"])
    actions = Real(0, 999), Real(0, 999, 3, max_sum=lambda state: max(state[1], 0.0))

    def start(rng, rows):
        return rows["units"][:, -2], 50.0

    return FunctionSimulator(chain_step, start, actions=actions, parts=3, data=data)


@pytest.mark.parametrize("build", [lambda: shop(sales()), chain])
def test_the_compiled_loop_equals_torch_and_keeps_to_the_training_periods(build, monkeypatch):
    model = build()
    policy = SharedPolicy(model, seed=0)
    PerturbationLoss(model, SMALL, seed=0)(policy)
    assert policy.multipliers.min() == 0 == policy.divisors[0]
    count = sum(param.numel() for param in policy.parameters())

    def run():
        runs = Replications(model, Likeliest(policy), 1, 64, model.reset(32, seeded()))
        runs.moves = 0.02 * torch.randn(32, count, generator=seeded())
        return runs.run(70), runs.states

    with monkeypatch.context() as patch:
        patch.setattr(rollout, "run_stepwise", None)
        compiled = run()
    monkeypatch.setattr(rollout, "suits_shared", lambda *_: False)
    torch.testing.assert_close(run(), compiled, rtol=1e-3, atol=0.1)
    assert (compiled[1][:, -3] % 100 < 68).all()


def test_parts_step_through_their_series_at_once_from_an_opening_stock():
    model = chain()
    units = sales(sizes=np.array([5.0, 20, 80]))["units"]
    stock, costs = units[:, 47], []
    for day in range(48, 100):
        costs.append(np.abs(stock - units[:, day]).sum() + 5)
        stock = np.maximum(stock - units[:, day], 0)

    def idle(state, rows):
        return 0.0, np.zeros(3)

    assert model.evaluate(idle).value == pytest.approx(np.mean(costs[32:]))
    assert pickle.loads(pickle.dumps(model)).evaluate(idle) == model.evaluate(idle)
    first = model.reset(5, seeded())
    assert first[:, :3].tolist() == units[:, first[:, -3].long() - 1].T.tolist()
    assert model.parts.names[-1] == "weekday from 0 to 6"


@pytest.mark.slow
def test_a_run_resumes_but_not_on_other_data(tmp_path, no_pictures):
    options = {"settings": SMALL, "iterations": 210}
    whole = train(shop(sales()), **options, logdir=tmp_path / "whole")
    train(shop(sales()), settings=SMALL, iterations=105, logdir=tmp_path / "parts")
    with pytest.raises(InputError, match="checksum"):
        train(shop(sales(1)), **options, logdir=tmp_path / "parts", resume=True)
    train(shop(sales()), **options, logdir=tmp_path / "parts", resume=True)
    assert_same_state(*(checkpoint(tmp_path / name)["state"] for name in ("whole", "parts")))
    saved = models.load(tmp_path / "parts" / "policy.pt")
    assert shop(sales()).evaluate(saved).value == whole.value


@pytest.mark.slow
def test_a_limit_is_kept_on_recorded_data():
    def counting(stock, order, rng, week):
        net = stock + order - week.units
        return max(net, 0.0), (max(net, 0.0), max(-net, 0.0))

    data = Recorded({"units": np.random.default_rng(0).uniform(50, 150, (20, 200))}, history=0)
    model = FunctionSimulator(counting, 0.0, actions=Real(0, 999), data=data, limits=[2])
    result = train(model, settings=PerturbationSettings(most_pairs=32, horizon=16), iterations=1000)
    assert result.feasible and result.constraints[0] == pytest.approx(2, abs=0.6)
    assert result.value == pytest.approx(80**2 / 200, rel=0.1)  # the level is 130


@pytest.mark.slow
def test_the_command_starts_from_a_rule_and_draws(cli, tmp_path, monkeypatch, short_lessons):
    pd.DataFrame(sales()["units"].T).add_prefix("p").to_csv("sales.csv", index=False)
    (tmp_path / "grocer.py").write_text(
        "from torchsa.models import *\n"
        "def step(stock, order, rng, week):\n"
        "    net = stock + order - week.units\n"
        "    return max(net, 0.0), max(net, -9 * net)\n"
        "def today(stock, rows):\n"
        "    return max(rows['units'][:-1].mean() - stock, 0.0)\n"
        "data = Recorded('sales.csv', wide='units')\n"
        "model = FunctionSimulator(step, 0.0, actions=Real(0, 1e5), data=data)\n"
    )
    monkeypatch.setattr(sys, "path", list(sys.path))
    flags = "--rule=grocer:today", "--iterations=100", "--logdir=run"
    report = cli.json("train", "grocer:model", *flags)
    assert report["saving"] > 2 * report["saving_error"] and report["training_value"] > 0
    header = (tmp_path / "run" / "decisions.csv").read_text().splitlines()[0]
    assert header == "stock,mean units,last units,order,share of visits"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: shop(sales(), discount=0.9), "leave discount out"),
        (lambda: shop(sales(), parts=3), "one series for each part"),
        (lambda: shop(sales()).evaluate(lambda stock: 0.0), r"rule\(state, rows\)"),
        (lambda: shop(sales()).controller(rule)([0.0]), "the states and their rows"),
        (lambda: shop(sales()).controller(rule)([0.0], sales()), r"an array \[1, 13\]"),
        (lambda: FunctionSimulator(step, 0.0, num_actions=2, data=sales()), "must be a Recorded"),
        (
            lambda: FunctionSimulator(lambda s, a, rng: (s, 0), 0, num_actions=2, data=sales()),
            "the present row",
        ),
    ],
)
def test_mistakes_are_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


@pytest.mark.filterwarnings("ignore:the policy does much better")
def test_the_test_periods_do_not_choose_between_the_rule_and_the_policy(short_lessons):
    data = Recorded({"change": np.r_[np.ones(320), -np.ones(80)]}, history=0)
    model = FunctionSimulator(trade, 0, actions=Real(-1, 1), data=data, maximize=True)
    result = train(model, start=lambda state, rows: 0.0, settings=SMALL, iterations=100)
    assert result.saving == result.value == pytest.approx(-1)
