"""Distilled rules: their code against their `act`, and their cost against the optimum."""

import ast
import enum
from typing import NamedTuple

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from limited import LIMITED
from torchsa import InputError
from torchsa.models import Choice, FunctionSimulator, Integer, Real, Recorded, problems
from torchsa.trainers import compare_policies, distill, train
from torchsa.trainers.shipping.forms import Identifiers
from torchsa.trainers.shipping.trees import Examples, grow

pytestmark = pytest.mark.usefixtures("rough_scores", "few_rows")


@pytest.fixture
def few_rows(monkeypatch, request):
    if "optimum" not in request.node.name:
        monkeypatch.setattr("torchsa.trainers.shipping.mistakes._ROWS", 2048)
        monkeypatch.setattr("torchsa.trainers.shipping.mistakes._DEAR_ROWS", 256)
        monkeypatch.setattr("torchsa.trainers.shipping.mistakes._WARM_UP", 128)


def rule_in(code):
    assert not any(isinstance(n, ast.Import | ast.ImportFrom) for n in ast.walk(ast.parse(code)))
    names = {}
    exec(code, names)
    return names["rule"]


def test_a_clipped_line_is_found_exactly():
    features = np.random.default_rng(0).integers(20, size=(500, 3)).astype(float)
    targets = (17 - features[:, 0] - features[:, 2]).clip(0, 5)
    tree = grow(Examples(features, targets, np.ones(500), whole=True), 1, linear=True)
    assert tree(torch.from_numpy(features), True).tolist() == targets.tolist()
    assert [feature for feature, _ in tree.slopes] == [0, 2]


@pytest.mark.slow
def test_the_leaves_go_where_mistakes_cost_most():
    """The action follows both entries, but hardly matters unless the first is 1."""

    def step(state, action, rng):
        wrong = (action == "on") != (state[1] if state[0] else state[2])
        return (rng.random() < 0.2, rng.random() < 0.5, rng.random() < 0.5), wrong * (
            0.01 + state[0]
        )

    problem = FunctionSimulator(step, (False,) * 3, actions=Choice(["off", "on"]))
    found = distill(problem, lambda s: ("off", "on")[s[1] if s[0] else s[2]], max_leaf_nodes=2)
    assert found.difference == pytest.approx(0.8 * 0.01 / 2, abs=4 * found.difference_error)


def test_the_threshold_and_the_mask_of_criss_cross():
    network = problems.CrissCross(safety_stock=2)
    found = distill(network, network.rule, max_leaf_nodes=4)
    states = torch.cartesian_prod(*[torch.arange(6.0)] * 3)
    rule = rule_in(found.code)
    assert [rule(state) for state in states] == network.rule(states).tolist()
    assert "class_1_jobs <= 1" in found.code and found.difference == 0


@pytest.mark.slow
def test_a_roster_is_one_chain_and_its_limits_are_judged():
    problem = LIMITED["twelve"].simulator()
    roster = [5, 6, 7, 8, 10, 9, 7, 8, 9, 6, 6, 4]
    found = distill(problem, lambda hour: roster[hour], max_leaf_nodes=12)
    assert list(map(rule_in(found.code), range(12))) == roster and found.feasible
    assert found.code.count("\n    elif") == 9 and "round" not in found.code
    with pytest.warns(UserWarning, match=r"late\[4\] is .* more leaves"):
        assert not distill(problem, lambda hour: roster[hour], max_leaf_nodes=1).feasible


class Weather(enum.Enum):
    DRY = "dry"
    WET = "wet"


class Farm(NamedTuple):
    weather: Weather
    notes: dict


HOSTILE = "\nimport os #'\""


@pytest.mark.filterwarnings("ignore:step runs in Python")
@pytest.mark.slow
def test_any_state_and_action_keep_their_form_and_names_stay_text():
    def step(farm, action, rng):
        weather = [Weather.DRY, Weather.WET][rng.integers(2)]
        notes = {HOSTILE: rng.integers(9), "min": ["a", HOSTILE][rng.integers(2)]}
        return Farm(weather, notes), 1.0 * (action != today(farm))

    def today(farm):
        crop = HOSTILE if farm.weather is Weather.WET else "rye"
        return {
            "crop": crop,
            "class": 3 + farm.notes[HOSTILE],
            "lot": 12 * (farm.notes["min"] == "a"),
        }

    actions = {
        "crop": Choice(["rye", HOSTILE]),
        "class": Integer(3, 11),
        "lot": Choice([0, 12, 18]),
    }
    problem = FunctionSimulator(step, Farm(Weather.DRY, {HOSTILE: 0, "min": "a"}), actions=actions)
    found = distill(problem, today, max_leaf_nodes=2)
    farms = [
        Farm(w, {HOSTILE: k, "min": m}) for w in Weather for k in range(9) for m in ("a", HOSTILE)
    ]
    assert list(map(rule_in(found.code), farms)) == found.act(farms) == list(map(today, farms))


@pytest.mark.slow
def test_a_bound_that_follows_the_state_is_written_out():
    def step(stock, order, rng):
        left = stock + order - rng.poisson(4)
        return max(left, 0), max(0.1 * left, -3 * left)

    problem = FunctionSimulator(step, 0, actions=Integer(0, lambda stock: 9 - stock))
    found = distill(problem, lambda stock: min(9 - stock, 7 if stock % 2 else 9), max_leaf_nodes=1)
    rule = rule_in(found.code)
    assert [rule(stock) for stock in range(10)] == found.act(list(range(10)))
    assert compare_policies(problem, {"code": rule, "act": found})["act"].difference == 0


@pytest.mark.slow
def test_a_rule_on_recorded_data_reads_its_rows():
    sales = np.random.default_rng(0).poisson(np.arange(2, 22)[:, None], (20, 80))

    def step(stock, order, rng, row):
        left = stock + order - row.sales
        return max(left, 0.0), max(left, -4 * left)

    def today(stock, rows):
        return max(1.5 * rows["sales"][:-1].mean() - stock, 0)

    data = Recorded({"sales": sales}, history=4)
    problem = FunctionSimulator(step, 0.0, actions=Real(0, 50), data=data)
    found = distill(problem, today, max_leaf_nodes=1)
    assert abs(found.difference) < 0.01 * found.value and "1.5 * mean_sales" in found.code
    assert problem.evaluate(rule_in(found.code)).value == pytest.approx(found.value, rel=1e-6)


def test_a_finite_model():
    mdp = problems.inventory()
    found = distill(mdp, mdp.solve().policy, max_leaf_nodes=3)
    states = range(mdp.num_states)
    assert found.value == pytest.approx(mdp.solve().value, rel=1e-3)
    assert list(map(rule_in(found.code), states)) == found.act(list(states)).tolist()


@pytest.mark.usefixtures("few_phantoms")
@pytest.mark.slow
def test_six_leaves_are_near_the_optimum_of_lost_sales():
    """The optimum is 4.40 (Zipkin, 2008), and the built-in rule is 0.2% above it."""
    shop = problems.LostSales()
    found = distill(shop, train(shop, iterations=100), max_leaf_nodes=6)
    table = compare_policies(shop, {"capped": shop.rule, "tree": found}, runs=4000)
    assert table["tree"].difference < 0.004 * 4.40 and found.code.count("return") <= 6


@given(st.lists(st.text(max_size=8), max_size=6))
def test_names_become_distinct_identifiers(names):
    made = list(map(Identifiers("min"), names))
    assert len({"min", *made}) == len(names) + 1
    assert all(isinstance(ast.parse(name).body[0].value, ast.Name) for name in made)


def test_too_many_decisions_are_refused():
    wide = FunctionSimulator(lambda s, a, rng: (s, a.sum()), 0.0, actions=Real(0, 1, shape=50))
    with pytest.raises(InputError, match="tune_rule"):
        distill(wide, lambda state: np.zeros(50))
