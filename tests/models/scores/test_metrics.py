"""A step's info, against closed forms."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torchsa import InputError
from torchsa.models import FunctionSimulator, Integer, Recorded, SharedPolicy, Simulation, problems
from torchsa.models.scores.info import Info
from torchsa.trainers import compare_policies

pytestmark = pytest.mark.usefixtures("rough_scores")
MEANS = np.array([1.0, 4.0, 9.0])
DEMANDS = np.arange(60)
CHANCES = stats.poisson.pmf(DEMANDS, MEANS[:, None])
SOLD = CHANCES @ DEMANDS.clip(max=5)


def sell(day, stock, rng):
    demand = rng.poisson(MEANS[day])
    sold, asked = np.zeros(3), np.zeros(3)
    sold[day], asked[day] = min(stock, demand), demand
    info = {"demand": demand, "fill": (sold.sum(), demand), "by day": (sold, asked), "sold": sold}
    return (day + 1) % 3, 1.0 * stock, info


def five(day):
    return 5


@pytest.fixture(scope="module")
def shop():
    return FunctionSimulator(sell, 0, num_actions=12)


def within(metric, exact, errors=4):
    return np.all(np.abs(metric.value - exact) <= errors * metric.standard_error + 1e-9)


def test_means_ratios_groups_and_quantiles(shop):
    assert shop.compiled_step
    metrics = shop.evaluate(five).metrics
    assert within(metrics["demand"], MEANS.mean()) and metrics["demand"].standard_error < 0.02
    assert within(metrics["fill"], SOLD.sum() / MEANS.sum())
    assert within(metrics["by day"], SOLD / MEANS) and within(metrics["sold"], SOLD / 3)
    exact = CHANCES.mean(0).cumsum().searchsorted([0.5, 0.9, 0.99])
    assert metrics["demand"].quantile([0.5, 0.9, 0.99]).tolist() == exact.tolist()
    assert metrics["sold"].quantile(0.9).tolist() == [1, 5, 5]
    with pytest.raises(InputError, match="ratio"):
        metrics["fill"].quantile(0.5)
    with pytest.raises(InputError, match="from 0 to 1"):
        metrics["demand"].quantile(95)


class Drifting:
    """An autoregression, whose steps are far from independent. It reports a ratio of lognormals."""

    num_actions = 2

    def reset(self, n, generator):
        return torch.randn(n, 1, generator=generator)

    noise = reset

    def step(self, x, action, w):
        x = 0.8 * x + 0.6 * w
        return x, 0 * x, {"x": x[:, 0], "ratio": ((x[:, 0] / 2).exp(), (-x[:, 0] / 4).exp())}


@pytest.mark.slow
def test_the_errors_are_true():
    problem = Simulation(Drifting())
    scores = [problem.evaluate(lambda x: 0 * x[:, 0], seed=seed, runs=40) for seed in range(30)]
    xs, ratios = ([score.metrics[name] for score in scores] for name in ("x", "ratio"))
    deviates = [
        [x.value / x.standard_error for x in xs],
        [(ratio.value - np.exp(1 / 8 - 1 / 32)) / ratio.standard_error for ratio in ratios],
        [(x.quantile(0.9) - stats.norm.ppf(0.9)) / x.quantile_error(0.9) for x in xs[:30]],
    ]
    assert np.sqrt(np.mean(np.square(deviates), 1)) == pytest.approx(1, abs=0.4)


@pytest.mark.slow
def test_a_metric_that_drifts_is_flagged_and_leaves_the_cost_alone(monkeypatch):
    monkeypatch.setattr("torchsa.models.simulators.scoring._LONGEST_AVERAGE", 256)

    class Ageing(Drifting):
        def step(self, x, action, w):
            return x + 1, w, {"age": x[:, 0], "w": w[:, 0]}

    score = Simulation(Ageing()).evaluate(lambda x: 0 * x[:, 0])
    assert score.settled and score.metrics["w"].settled and not score.metrics["age"].settled
    assert "unsettled" in str(score)


def test_an_episodes_metric_is_its_total_and_the_flag_may_be_left_out():
    def step(tries, action, rng):
        if rng.random() < 0.25:
            return None, 1.0, True, {"tries": 1, "age": tries}
        return tries + 1, 1.0, {"age": tries, "tries": 1}

    with pytest.warns(UserWarning, match="runs in Python"):
        score = FunctionSimulator(step, 0, num_actions=2, discount=1).evaluate(lambda s: 0)
    assert score.metrics["tries"].value == score.value and within(score.metrics["tries"], 4)
    assert score.metrics["age"].quantile(0.35) == 1  # the ages of all steps are geometric too


def branches(state, action, rng):
    if state == 3:
        return 0, 1.0, False, dict(a=1, b=(1, 2))  # noqa: C408
    return state + 1, 2.0, False, {"b": (state * 0.5, True), "a": state * 1.5}


def changes(state, action, rng):
    info = {"a": 0.0, "b": (state, 2)}
    info["a"] += state
    return state + 1, 2.0, False, info


@pytest.mark.parametrize(("step", "a", "b"), [(branches, 5.5, 0.5), (changes, 6, 0.75)])
def test_the_forms_that_compile(step, a, b):
    problem = FunctionSimulator(step, 0, num_actions=2, time_limit=4, discount=1, maximize=True)
    metrics = problem.evaluate(lambda state: 0).metrics
    assert problem.compiled_step and (metrics["a"].value, metrics["b"].value) == (a, b)


@pytest.mark.slow
def test_parts_and_recorded_data_report_alike_on_both_back_ends():
    sales = np.random.default_rng(0).poisson(3, (4, 200))

    def step(stock, order, rng, row):
        sold = np.minimum(stock + order, row.sales)
        return (
            np.minimum(stock + order - sold, 9),
            1.0,
            {"fill": (sold, row.sales), "all": sold.sum()},
        )

    members = {"actions": Integer(0, 5, shape=4), "parts": 4, "limits": {"fill": (0.5, None)}}
    data = Recorded({"sales": sales}, history=2, test=0.25)
    system = FunctionSimulator(step, np.zeros(4, int), data=data, **members)
    everything = system.evaluate(lambda stock, rows: np.full(4, 5))
    assert everything.metrics["all"].quantile(1) == sales[:, 150:].sum(0).max()
    policy = SharedPolicy(system, seed=0)
    compiled = system.evaluate(policy)
    table = system.simulate(policy, 50)
    assert table["fill.denominator[1]"].tolist() == sales[1, 150:].tolist()
    again = system.simulate(policy, 100)["sales[1]"]
    assert again.tolist() == sales[1, 150:].tolist() * 2
    assert compiled.constraints[1] == pytest.approx(
        table["fill.numerator[1]"].sum() / sales[1, 150:].sum()
    )
    assert compiled.metrics["all"].value == pytest.approx(table["all"].mean())


def test_a_run_as_a_table(shop):
    table = pd.DataFrame(shop.simulate(five, 30, seed=1))
    assert list(table)[:5] == ["step", "day", "stock", "cost", "demand"]
    assert table.day.tolist() == [0, 1, 2] * 10 and (table.cost == 5).all()
    assert (table["fill.numerator"] == table.demand.clip(upper=5)).all() and table.demand.std() > 2
    assert (table.filter(like="sold[").sum(axis=1) == table["fill.numerator"]).all()
    assert table.equals(pd.DataFrame(shop.simulate(five, 30, seed=1)))


def test_tables_of_episodes_labels_and_finite_models():
    def step(state, cost, rng):
        return {"cost": "on"}, 2.0, {"cost": 7}

    with pytest.warns(UserWarning, match="runs in Python"):
        days = FunctionSimulator(step, {"cost": "off"}, num_actions=2, time_limit=2, discount=1)
    assert {key: x.tolist() for key, x in days.simulate(lambda s: 1, 3).items()} == {
        "step": [0, 1, 2],
        "episode": [0, 0, 1],
        "observation.cost": ["off", "on", "off"],
        "action.cost": [1, 1, 1],
        "cost": [2, 2, 2],
        "info.cost": [7, 7, 7],
    }
    mdp = problems.two_state(limit=0.5)
    table = mdp.simulate(mdp.solve().policy, 50_000)
    assert table["constraint 0"].mean() == pytest.approx(0.5, abs=0.02)


def test_limits_by_name(shop):
    limits = {"by day": (np.array([0.9, 0.9, 0.5]), None), "demand": (1, 4), "sold": [None, 2, 1]}
    limited = Simulation(shop, limits=limits)
    score = limited.evaluate(five)
    assert [(each.name, each.bound, each.is_floor, each.kept) for each in score.verdicts] == [
        ("by day[0]", 0.9, True, True),
        ("by day[1]", 0.9, True, True),  # 0.897, within its error
        ("by day[2]", 0.5, True, True),
        ("demand", 1, True, True),
        ("demand", 4, False, False),
        ("sold[1]", 2, False, True),
        ("sold[2]", 1, False, False),
    ]
    assert score.constraints[:3] == score.metrics["by day"].value.tolist() and not score.feasible
    path = limited.sampler(five, seed=0, chains=500).sample(60)
    exact = [*(limits["by day"][0] * MEANS - SOLD) / 3, -14 / 3, 14 / 3, *SOLD[1:] / 3]
    assert path.mean_costs()[1:].tolist() == pytest.approx(exact, abs=0.05)
    assert Simulation(limited).options() == limited.options()


@given(st.floats(-9, 9), st.floats(0.1, 9), st.floats(-9, 9), st.booleans())
def test_a_ratios_constraint_is_passed_where_its_bound_is(above, below, bound, is_floor):
    example = {"x": torch.zeros(1, 2), "r": (torch.tensor([above]), torch.tensor([below]))}
    info = Info(example, "step")
    (found,) = info.constraints({"r": (bound, None) if is_floor else bound})
    numbers = torch.cat([torch.zeros(1, 1), *info.rows(example, 1)], 1)[0].numpy()
    excess = numbers[list(found.places)] @ found.weights - found.level
    assert excess / below == pytest.approx((above / below - bound) * (-1) ** is_floor, abs=1e-4)


def test_scores_print_pickle_and_give_json(shop):
    table = compare_policies(shop, {"<b>five</b>": five, "nine": lambda day: 9})
    assert "by day[2]" in str(table) and "demand, 95% quantile" in repr(table["nine"])
    assert "&lt;b&gt;five" in table._repr_html_() and "<b>" not in table._repr_html_()
    assert pickle.loads(pickle.dumps(table["nine"])) == table["nine"] != table["<b>five</b>"]
    data = json.loads(json.dumps(table["nine"].as_data(), allow_nan=False))
    assert data["metrics"]["by day"]["value"] == table["nine"].metrics["by day"].value.tolist()


def test_a_ratio_of_nothing_is_not_silent():
    problem = FunctionSimulator(
        lambda s, a, rng: (s, 0.0, {"r": (0, a)}), 0, num_actions=2, limits={"r": 0.1}
    )
    with pytest.warns(UserWarning, match="denominator sums to 0"):
        score = problem.evaluate(lambda state: 0)
    assert score.feasible and json.dumps(score.as_data(), allow_nan=False)


@pytest.mark.parametrize(
    ("info", "limits", "message"),
    [
        (lambda s: {"late": s}, {"Late": 1}, "spell it 'late'"),
        (lambda s: {}, {"late": 1}, "no entries; return it in a dict"),
        (lambda s: {"late": s}, {"late": [0, 1]}, r"a tuple \(low, high\)"),
        (lambda s: {"late": s}, {"late": (2, 1)}, "allows no value"),
        (lambda s: {"late": s}, {"late": np.nan}, "allows no value"),
        (lambda s: {"late": "yes"}, None, "'yes' under 'late'"),
        (lambda s: {3: s}, None, "by name"),
        (lambda s: {"late": s} if s % 2 else {}, None, r"keys \['late'\]"),
        (lambda s: {"late": np.nan}, None, "nan for info.late"),
        (lambda s: {"late": (np.ones(2), np.ones(3))}, None, "the same groups"),
        (lambda s: {"late": np.ones(200_000)}, None, "fewer groups"),
    ],
)
@pytest.mark.filterwarnings("ignore:step runs in Python")
def test_mistakes(info, limits, message):
    with pytest.raises(InputError, match=message):
        FunctionSimulator(lambda s, a, rng: (s + 1, 0.0, info(s)), 0, num_actions=2, limits=limits)


def test_a_finite_model_takes_no_names():
    with pytest.raises(InputError, match="limits by name"):
        problems.two_state().__class__([[[1.0]]], [[1.0]], limits={"late": 1})
