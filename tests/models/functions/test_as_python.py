"""Compiled code gives what the user's Python gives, also in states that the trial never met."""

import enum
import math
import subprocess
import sys
import types
import warnings
from fractions import Fraction
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchsa import InputError
from torchsa.models import FunctionSimulator
from torchsa.trainers import train

pytestmark = pytest.mark.filterwarnings("error:.*runs in Python")

STEPS = 70
A, B = [1, 2, 3], [4]


def episode(step, start=0, steps=STEPS, **members):
    members = members or {"num_actions": 1}
    return FunctionSimulator(step, start, time_limit=steps, discount=1, **members)


def total(model, runs=2):
    return model.evaluate(lambda state: 0, runs=runs).value


def in_python(step, state=0, steps=STEPS):
    costs = []
    for _ in range(steps):
        state, cost = step(state, 0, None)
        costs.append(cost)
    return sum(costs)


def cut_in_a_list(t, action, rng):
    costs = [0, 0]
    if t == 60:
        costs[1] += 0.75
    return t + 1, costs[1]


@pytest.mark.parametrize(
    ("step", "truth", "members"),
    [
        (cut_in_a_list, 0.75, {}),
        (cut_in_a_list, 0.75, {"action_size": 1}),
        (lambda t, a, rng: (t + 1, 1000 * min(1, 2 ** (55 - t))), 56_999.94, {}),
        (lambda t, a, rng: (t + 1, min(2**t, 1024)), 62_463, {}),
        (lambda t, a, rng: (t + 1, min(1 << t, 1024)), 62_463, {"action_size": 1}),
        (lambda t, a, rng: (t + 1, sum(A + B) if t == 60 else 0), 10, {}),
        (lambda t, a, rng: (t + 1, (A * 2)[1] if t == 60 else 0), 2, {}),
    ],
)
def test_where_compiled_code_differs_python_carries_on(step, truth, members):
    model = episode(step, **members)
    assert model.compiled_step
    with pytest.warns(UserWarning, match=r"runs in Python from here.*given the state (56|6\d)"):
        assert total(model) == pytest.approx(truth, abs=0.01)
    assert model.compiled_step is None and total(model) == pytest.approx(truth, abs=0.01)


def halved(state, action, rng):
    state["t"] += 1
    if state["t"] == 60:
        state["stock"] *= 0.5
    return state, state["stock"]


def counted(state, action, rng):
    state["t"] += 1
    if state["t"] >= 60:
        state["stock"] += 1
    return state, state["stock"]


def unset(t, action, rng):
    if t < 60:
        cost = 1.0
    elif t > 65:
        cost = 2.0
    return t + 1, cost


def factorial(n):
    return 1 if n == 0 else n * factorial(n - 1)


@pytest.mark.parametrize(
    ("step", "start", "error", "message"),
    [
        (halved, {"t": 0, "stock": 5}, InputError, "2.5 for the next state.stock.*a float"),
        (counted, {"t": 0, "stock": False}, InputError, "2 for the next state.stock.*a float"),
        (unset, 0, UnboundLocalError, "the state 60"),
        (lambda t, a, rng: (t + 1, max(0.0, math.sqrt(60 - t))), 0, ValueError, "state 61.*domain"),
        (lambda t, a, rng: (t + 1, max(0.0, math.log(abs(60 - t)))), 0, ValueError, "state 60"),
        (lambda t, a, rng: (t + 1, factorial(min(3, 60 - t))), 0, RecursionError, "state 61"),
    ],
)
def test_pythons_error_is_raised_each_time(step, start, error, message):
    model = episode(step, start)
    assert model.compiled_step
    for _ in range(2):
        with pytest.raises(error, match=message):
            total(model)


def test_a_rare_branch_is_checked_though_its_state_is_usual():
    def step(state, action, rng):
        costs = [0, 0]
        if rng.random() < 1e-4:
            costs[0] += 0.5
        return state, costs[0]

    model = episode(step, steps=100)
    with pytest.warns(UserWarning, match="gives 0 for the cost, and Python 0.5"):
        assert total(model, runs=500) > 0


@pytest.mark.slow
def test_the_end_of_a_long_run_is_checked():
    model = episode(lambda t, a, rng: (t + 1, max(0.0, math.sqrt(4998 - t))), steps=5000)
    with pytest.raises(ValueError, match="the state 4999"):
        total(model)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures", "few_phantoms", "rough_scores")
def test_training_carries_on_in_python():
    def step(t, action, rng):
        return (t + 1) % 60, action + min(1, 2 ** (55 - t))

    with pytest.warns(UserWarning, match="from here on") as seen:
        result = train(FunctionSimulator(step, 0, num_actions=2), iterations=4)
    assert sum("runs in Python" in str(each.message) for each in seen) == 1
    assert result.value == pytest.approx((57 - 1 / 16) / 60, abs=1e-3)


COUNTS = {"failures": 0}
TALLY = [0]


def counts_in_a_dict(t, action, rng):
    if t >= 60:
        COUNTS["failures"] += 1
    return t + 1, COUNTS["failures"]


def counts_in_a_list(t, action, rng):
    if t == 60:
        TALLY[0] += 1
    return t + 1, TALLY[0]


@pytest.mark.parametrize(
    ("step", "name"), [(counts_in_a_dict, "COUNTS"), (counts_in_a_list, "TALLY")]
)
def test_a_late_change_outside_the_state_is_refused(step, name):
    with pytest.warns(UserWarning, match=f"runs in Python.*{name}"):
        model = episode(step)
    with pytest.raises(InputError, match=f"the state 60.*changes {name} outside its state"):
        total(model)


@pytest.mark.slow
def test_ctrl_c_stops_an_endless_loop():
    program = """
import signal, threading, os
from torchsa.models import FunctionSimulator

def step(t, action, rng):
    level = 1.0
    while t > 60 and level > 0:
        level = rng.random() + 1
    return t + 1, level

model = FunctionSimulator(step, 0, num_actions=1, time_limit=70)
assert model.compiled_step
signal.signal(signal.SIGALRM, signal.default_int_handler)
signal.alarm(3)
model.evaluate(lambda t: 0)
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, timeout=120)
    assert done.stderr.decode().splitlines()[-1] == "KeyboardInterrupt"


TERMS = st.recursive(
    st.sampled_from(["t", "x", "(60 - t)", "2", "0.5", "-3", "(t > 57)", "len(A + B * 3)"]),
    lambda inner: st.builds(
        str.format,
        st.sampled_from(
            [
                *("({} + {})", "({} - {})", "({} * {})", "({} // (1 + abs({})))", "min({}, {})"),
                *("max({}, {})", "({} if t < 55 else {})", "(min(9, 2**t) * {} % 7 + {})"),
                *("min({}, 3 ** min(1, 58 - t) + {})", "max({}, math.sqrt(65 - t + abs({})))"),
            ]
        ),
        inner,
        inner,
    ),
    max_leaves=5,
)
RARE = st.sampled_from(["t == 61", "t > 66", "t % 29 == 27 and t > 50", "False"])
STEP = """
def step(state, action, rng):
    t, x = state
    parts = [1, 2]
    if {rare}:
        parts[0] += {change}
    return (t + 1, float(min(max({reached}, -99), 99))), parts[0] + {cost}
"""


@pytest.mark.slow
@settings(max_examples=60)
@given(RARE, TERMS, TERMS, TERMS)
def test_random_step_functions_give_pythons_total_or_its_error(rare, change, reached, cost):
    names = {"math": math, "A": A, "B": B}
    exec(STEP.format(rare=rare, change=change, reached=reached, cost=cost), names)
    with warnings.catch_warnings(action="ignore"):
        try:
            truth = in_python(names["step"], (0, 1.0))
        except ValueError:
            with pytest.raises(ValueError, match="domain"):
                total(episode(names["step"], (0, 1.0)))
        else:
            assert total(episode(names["step"], (0, 1.0))) == pytest.approx(truth, 1e-9, 1e-9)


def from_step_60(level):
    return lambda t: level * (t >= 60)


def charged(t, action, rng, charge):
    return t + 1, charge(t)


def test_a_new_model_never_gets_an_old_ones_code():
    models = [episode(partial(charged, charge=from_step_60(level))) for level in (1, 2, 1)]
    assert [total(model) for model in models] == [10, 20, 10]
    first, second, third = (model.compiled_step.addresses for model in models)
    assert first == third != second


def test_a_change_at_any_depth_is_compiled_again():
    class Shop:
        demand = staticmethod(from_step_60(1.0))
        config = types.SimpleNamespace(net=types.SimpleNamespace(cost=[[[[0.0]]]]))

        def __init__(self):
            self.prices = {"rent": 0.0}

        @property
        def rent(self):
            return self.prices["rent"]

        def step(self, t, action, rng):
            return t + 1, self.demand(t) + self.config.net.cost[0][0][0][0] + self.rent

    shop = Shop()
    model = episode(shop.step)
    totals = [total(model)]
    shop.demand = from_step_60(2.0)
    totals.append(total(model))
    shop.config.net.cost[0][0][0][0] = 1.0
    totals.append(total(model))
    shop.prices["rent"] = 10.0
    assert [*totals, total(model)] == [10, 20, 90, 790] and model.compiled_step


def test_a_duration_in_python_draws_the_same_numbers_as_the_step():
    with pytest.warns(UserWarning, match="duration runs in Python"):
        model = FunctionSimulator(
            lambda s, a, rng: (s, rng.random()),
            0,
            num_actions=1,
            duration=lambda s, a, rng: float(Fraction(rng.random())),
        )
    path = model.sampler(lambda state: 0, seed=0).sample(5)
    assert path.costs.equal(path.durations)


def test_draws_that_numpy_takes_stay_compiled():
    thirds = np.full(3, 1 / 3, np.float32)

    def step(t, action, rng):
        rare = min(rng.pareto(0.005), 1.0) + rng.integers(2**62) % 2 + float(action == 1)
        return t + 1, rng.choice(3, p=thirds) + rng.dirichlet((1.0, 0.0, 3.0))[0] + rare

    score = episode(step).evaluate(lambda t: 0, runs=2000)
    capped = (2**0.995 - 1) / 0.995
    assert abs(score.value - STEPS * (1 + 0.25 + capped + 0.5)) < 4 * score.standard_error < 1


Mode = enum.Enum("Mode", "A B")
PRICES = pd.Series([1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    "step",
    [
        lambda t, a, rng: (t + 1, Mode.B.value),
        lambda t, a, rng: (t + 1, PRICES.values[t % 3]),
    ],
)
def test_attributes_of_enums_and_of_installed_classes_compile(step):
    assert total(episode(step)) == in_python(step)


def test_a_call_of_pandas_is_named_as_the_obstacle():
    with pytest.warns(UserWarning, match="runs in Python, because(?!.*outside its state)"):
        assert total(episode(lambda t, a, rng: (t + 1, 1.0 + pd.isna(t)))) == STEPS
