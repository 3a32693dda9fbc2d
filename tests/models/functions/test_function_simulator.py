"""Plain functions as simulators: every form of state, both routes, and users' mistakes."""

import collections
import functools
import random
import warnings
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import assert_same_state, checkpoint, seeded
from torchsa import InputError
from torchsa.models import FiniteMDP, FunctionSimulator, Simulation, load
from torchsa.models.functions.values.groups import layout_of
from torchsa.models.functions.values.layouts import packed
from torchsa.trainers import train

pytestmark = pytest.mark.filterwarnings("error:.*runs in Python")

HOLDING = [0, 1, 2, 3, 4, 5, 6]
PRICES = {"order": 8, "shortage": 9.0}
Stock = collections.namedtuple("Stock", ["units", "tip"])


def charge(net, order):
    return PRICES["order"] * (order > 0) + (HOLDING[net] if net >= 0 else -PRICES["shortage"] * net)


def shop(stock, order, rng):
    net = stock + order - rng.integers(4)
    return max(net, 0), charge(net, order)


def allowed(stock):
    return [stock + order <= 6 for order in range(7)]


def reorder(stock):
    return 5 - stock if stock < 2 else 0


@functools.cache
def shop_model():
    moves, costs = np.zeros((7, 7, 7)), np.zeros((7, 7))
    mask = np.array([allowed(stock) for stock in range(7)])
    for stock, order in np.argwhere(mask):
        for net in stock + order - np.arange(4):
            moves[order, stock, max(net, 0)] += 0.25
            costs[stock, order] += charge(net, order) / 4
    return FiniteMDP(moves, costs, mask=mask)


def exact(rule):
    return shop_model().evaluate(lambda stocks: [rule(int(stock)) for stock in stocks]).value


def assert_close(score, truth):
    assert abs(score.value - truth) < 4 * score.standard_error < 0.04 * abs(truth)


def as_named(state, order, rng):
    units, cost = shop(state.units, order, rng)
    return Stock(units, 0.5), cost


def as_dict(state, order, rng):
    state["units"], cost = shop(state["units"], order, rng)
    state["tip"] = 0.5
    return state, cost


def as_new_dict(state, order, rng):
    units, cost = shop(state["units"], order, rng)
    return {"tip": 1, "units": units}, cost


def in_place(state, order, rng):
    state[0], cost = shop(state[0], order, rng)
    return state, cost


def nested(state, order, rng):
    shelves, tip = state
    shelves[0, 0], cost = shop(shelves[0, 0], order, rng)
    return (shelves, not tip), cost


@pytest.mark.parametrize(
    ("step", "start", "units", "names"),
    [
        (shop, 0, lambda s: s, ["stock"]),
        (as_named, Stock(0, 0), lambda s: s.units, ["units", "tip"]),
        (as_dict, {"units": 0, "tip": 0}, lambda s: s["units"], ["units", "tip"]),
        (as_new_dict, {"units": 0, "tip": 0}, lambda s: s["units"], ["units", "tip"]),
        (in_place, [0, 0], lambda s: s[0], ["state[0]", "state[1]"]),
        (in_place, np.zeros(1, np.int32), lambda s: s[0], ["state[0]"]),
        (nested, (np.zeros((1, 1), int), True), lambda s: s[0][0, 0], ["shelves[0, 0]", "tip"]),
    ],
)
@pytest.mark.slow
def test_every_form_of_state_is_compiled_and_keeps_its_whole_numbers(step, start, units, names):
    model = FunctionSimulator(step, start, num_actions=7, action_mask=mask_of(step))
    assert model.compiled_step and model.observation_names == names
    assert_close(model.evaluate(lambda state: reorder(units(state)), runs=100), exact(reorder))
    assert model.controller(lambda state: reorder(units(state)))([start, start]).tolist() == [5, 5]


def mask_of(step):
    if step is shop:
        return allowed
    if step is nested:
        return lambda state: allowed(state[0][0, 0])
    if step in (as_dict, as_new_dict):
        return lambda state: allowed(state["units"])
    return lambda state: allowed(state[0])


VALUES = st.recursive(
    st.booleans() | st.integers(-(2**53), 2**53) | st.floats(allow_nan=False),
    lambda inner: (
        st.lists(inner, min_size=1, max_size=3)
        | st.tuples(inner, inner)
        | st.dictionaries(st.text(max_size=2), inner, min_size=1, max_size=3)
    ),
    max_leaves=8,
)


@given(VALUES)
def test_a_state_comes_back_from_its_row_with_its_types(value):
    layout = layout_of(value, "it")
    row = np.array(packed(layout, value), float).tolist()
    assert repr(layout.value(row)) == repr(value)
    assert len(layout.names("")) == len(row)


@pytest.mark.usefixtures("no_pictures", "few_phantoms")
@pytest.mark.slow
def test_training_finds_the_optimum_resumes_exactly_and_saves(tmp_path):
    def model():
        return FunctionSimulator(shop, 0, num_actions=7, action_mask=allowed)

    result = train(model(), iterations=24, logdir=tmp_path / "whole")
    truth = exact(lambda stock: result.act([stock]).item())
    assert truth == pytest.approx(shop_model().solve().value, rel=2e-3)
    assert_close(result, truth)
    stocks = list(range(7))
    assert model().controller(load(tmp_path / "whole/policy.pt"))(stocks).equal(result.act(stocks))
    train(model(), iterations=3, logdir=tmp_path / "parts")
    train(model(), iterations=6, logdir=tmp_path / "parts", resume=True)
    train(model(), iterations=6, logdir=tmp_path / "six")
    assert_same_state(*(checkpoint(tmp_path / name)["state"] for name in ("parts", "six")))


def test_what_numba_cannot_compile_runs_in_python_with_one_message():
    def step(stock, order, rng):
        stock, cost = shop(stock, order, rng)
        return stock, float(Fraction(cost))

    with pytest.warns(
        UserWarning, match=r"line \d+ of test_function.*Fraction\(cost\).*a second"
    ) as seen:
        model = FunctionSimulator(step, 0, num_actions=7, action_mask=allowed)
        score = model.evaluate(reorder, runs=20)
    assert len(seen) == 1 and model.compiled_step is None
    assert_close(score, exact(reorder))


@pytest.mark.parametrize("route", [float, lambda x: float(Fraction(x))])
def test_phantoms_share_each_steps_numbers_whatever_they_drew_before(route):
    def step(state, action, rng):
        first = rng.random()
        for _ in range(3 * action):
            rng.random()
        return state + action, route(first)

    with warnings.catch_warnings(action="ignore"):
        model = FunctionSimulator(step, 0, num_actions=2)
    path = model.sampler(lambda state: state % 2, seed=0, chains=4).sample(1)
    costs = path.branch(torch.arange(4), torch.tensor([[0, 1]] * 4), 5).costs[0]
    assert costs[:, 0].equal(costs[:, 1]) and len(costs[:, 0].unique()) == 4


def test_a_changed_value_from_outside_is_compiled_again(monkeypatch):
    @dataclass
    class Plant:
        rent: float

        def cost(self):
            return self.rent + HOLDING[1]

        def step(self, state, action, rng):
            return state, self.cost() + extra

    extra = 100
    plant = Plant(10.0)
    model = FunctionSimulator(plant.step, 0, num_actions=1)
    sampler = model.sampler(lambda state: 0)
    assert sampler.sample(1).costs.item() == 111
    extra = 200
    plant.rent = 20.0
    monkeypatch.setitem(globals(), "HOLDING", [0, 2])
    assert sampler.sample(1).costs.item() == 222 and model.compiled_step
    HOLDING[1] = 3
    assert model.evaluate(lambda state: 0, runs=2).value == pytest.approx(223)


@pytest.mark.slow
def test_members_take_one_state():
    def step(state, speeds, rng, price):
        wait = rng.exponential(1 / (1 + sum(speeds)))
        return state + 1, (price * wait, 1), state == 2

    model = FunctionSimulator(
        functools.partial(step, price=6),
        lambda rng: rng.integers(2),
        num_actions=(2, 3),
        duration=lambda state, speeds, rng: rng.exponential(1 / (1 + sum(speeds))),
        observe=lambda state: {"late": state > 0},
        limits=[9],
        maximize=True,
        discount=1,
    )
    score = model.evaluate(lambda seen: (1, 2) if seen["late"] else (0, 0), runs=20_000)
    assert_close(score, 6 * (0.5 + 2 / 4))
    assert score.constraints[0] == pytest.approx(2.5, abs=0.02)
    path = model.sampler(lambda seen: (1, 0), seed=0, chains=5).sample(3)
    torch.testing.assert_close(path.costs, -6 * path.durations)
    assert not model.markov and model.observation_names == ["late"]
    assert Simulation(model, discount=0.5).discount == 0.5


@pytest.mark.usefixtures("rough_scores")
def test_numbered_states_get_a_table():
    model = FunctionSimulator(shop, 0, num_actions=7, num_states=7, action_mask=allowed)
    result = train(model, iterations=2, batch_steps=256)
    assert "TabularPolicy" in result.method and result.act([6]).tolist() == [0]


@pytest.mark.parametrize(
    "step", [lambda x, u, rng: (x + u, x * x), lambda x, u, rng: (x + u[0], x * x)]
)
def test_one_real_action_is_a_number_or_an_array_and_widens_the_state(step):
    model = FunctionSimulator(
        step, 1, action_size=1, action_bounds=(-1, 1), time_limit=3, discount=1
    )
    assert model.evaluate(lambda x: -x / 2, runs=2).value == 1 + 1 / 4 + 1 / 16


def test_an_error_in_compiled_code_is_pythons_own_with_its_line():
    def step(day, action, rng):
        return day + 1, HOLDING[day // 50] + rng.random()

    model = FunctionSimulator(step, 0, num_actions=2)
    assert model.compiled_step
    message = r"IndexError at line \d+ of test_f.*HOLDING\[day // 50\].*state 350 and the action 1"
    with pytest.raises(IndexError, match=message) as caught:
        model.evaluate(lambda day: 1)
    assert isinstance(caught.value, InputError)
    with pytest.raises(IndexError, match="state 350 and the action 0"):
        model.step(torch.tensor([[350.0]]).double(), torch.tensor([0]), model.noise(1, seeded()))


def test_a_whole_number_that_turns_real_late_is_not_rounded():
    model = FunctionSimulator(lambda x, u, rng: (x + (1 if x < 90 else 0.5), 0), 0, num_actions=1)
    with pytest.raises(InputError, match="90.5 for the next state.*make it a float"):
        model.evaluate(lambda x: 0)


OWN = np.random.default_rng(0)
DAYS = [0]


def counts_days(state, action, rng):
    DAYS[0] += 1
    return state, DAYS[0] % 7


@pytest.mark.parametrize(
    ("step", "members", "message"),
    [
        (lambda s, a, rng: (s, random.random()), {}, "draws from random.random at line.*rng"),
        (lambda s, a, rng: (s, np.random.rand() if s else 0), {}, "draws from np.random.rand"),
        (lambda s, a, rng: (s, OWN.random()), {}, "draws from OWN.random"),
        (lambda s, a, rng: (s, torch.rand(()).item()), {}, "draws from torch"),
        (lambda s, a, rng: (s, np.random.default_rng().random()), {}, "generator of its own"),
        (counts_days, {}, "changes DAYS outside its state"),
        (lambda s, a, rng: s, {}, r"must return \(next_state, cost\)"),
        (lambda s, a, rng: ((s, s), 0), {}, r"\(0, 0\) where a number belongs"),
        (lambda s, a, rng: (0, s), {"start": (0, 0)}, r"next state has 0.*\(next_state, cost\)"),
        (lambda s, a, rng: (s, float("nan")), {}, "nan for the cost, given the state 0"),
        (lambda s, a, rng: (s, 1 / s), {}, "ZeroDivisionError at line.*the state 0"),
        (shop, {"maximise": True}, "spell it maximize"),
        (shop, {"action_mask": lambda s: [True]}, "must give 2 flags"),
        (shop, {"start": {1, 2}}, "must be made of numbers"),
        (lambda s, a, rng: (s, 0), {"duration": lambda s, a, rng: -1}, "at least 0"),
    ],
)
def test_mistakes_are_named_at_the_start(step, members, message):
    before = torch.get_rng_state()
    with pytest.raises(InputError, match=message):
        FunctionSimulator(step, **{"start": 0, "num_actions": 2} | members)
    assert torch.get_rng_state().equal(before)


def test_a_function_that_borrows_a_librarys_name_is_still_the_users():
    def borrowing(cost):
        names = {"__name__": "numpy", "cost": cost}
        return FunctionSimulator(eval("lambda s, a, rng: (s, cost)", names), 0, num_actions=1)

    assert [
        borrowing(cost).evaluate(lambda s: 0, runs=2).value for cost in (1, 2)
    ] == pytest.approx([1, 2])


def test_a_random_rule_is_not_remembered():
    model = FunctionSimulator(lambda s, a, rng: (s, a), 0, num_actions=2, time_limit=1)
    coin = random.Random(0)
    assert_close(model.evaluate(lambda state: coin.randrange(2), runs=20_000), 0.5)
