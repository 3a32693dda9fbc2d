"""A plain function's model in other threads and processes, and in a run that outlives its code."""

import copy
import pickle
import random
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal

import numpy as np
import pytest

from torchsa import InputError
from torchsa.models import FunctionSimulator, GaussianPolicy
from torchsa.trainers import train, tune_rule
from torchsa.trainers.control.starting.scaling import fit_units

pytestmark = pytest.mark.usefixtures("no_pictures", "rough_scores", "few_phantoms")


def shop(penalty=4.0, **members):
    def step(stock, order, rng):
        net = stock + order - rng.integers(3)
        return min(max(net, 0), 3), max(net, -penalty * net)

    return FunctionSimulator(step, 0, num_actions=3, discount=0.5, **members)


def rule(stock):
    return max(2 - stock, 0)


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_model_and_a_result_can_be_copied(copied):
    model = shop()
    assert copied(model).evaluate(rule) == model.evaluate(rule)
    result = train(model, iterations=2)
    assert copied(result).act([0, 1, 2]).equal(result.act([0, 1, 2]))


@pytest.mark.filterwarnings("ignore:step runs in Python")
def test_a_model_that_cannot_be_copied_says_where_to_build_it():
    lock = threading.Lock()
    model = FunctionSimulator(lambda x, u, rng: (x, lock.locked()), 0, num_actions=1)
    with pytest.raises(InputError, match="in the worker"):
        pickle.dumps(model)


def test_a_steps_own_error_survives_pickling():
    with pytest.raises(IndexError) as caught:
        FunctionSimulator(lambda x, u, rng: (x, [1.0][u + 1]), 0, num_actions=2)
    error = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(error, IndexError) and isinstance(error, InputError)
    assert str(error) == str(caught.value)


@pytest.mark.filterwarnings("ignore:step runs in Python")
def test_threads_that_score_one_model_in_python_get_their_own_numbers(monkeypatch):
    def step(x, u, rng):
        return x, float(Decimal(rng.random())) + sum(rng.random() for _ in range(20))

    model = FunctionSimulator(step, 0, num_actions=1, discount=0.7)

    def value(seed):
        return model.evaluate(lambda x: 0, seed=seed).value

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(value, range(4))) == list(map(value, range(4)))


@pytest.mark.parametrize("change", [{"penalty": 0.01}, {"action_mask": lambda x: (1, 1, 0)}])
def test_resuming_on_a_changed_function_warns(change, tmp_path):
    train(shop(), iterations=1, logdir=tmp_path)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "the simulator has changed")
        train(shop(), iterations=2, logdir=tmp_path, resume=True)
    with pytest.warns(UserWarning, match="the simulator has changed"):
        train(shop(**change), iterations=3, logdir=tmp_path, resume=True)


@pytest.mark.parametrize("draw", [np.random.random, random.random, random.Random(0).random])
def test_a_rule_that_draws_cannot_be_tuned(draw):
    with pytest.raises(InputError, match="random policy"):
        tune_rule(shop(), lambda stock, x: int(draw() < x[0]), [0.5], bounds=(0, 1))


def test_the_scale_of_a_functions_real_actions_is_found():
    def step(x, order, rng):
        return x, abs(order - 20) + rng.random()

    policy = GaussianPolicy(1, 1, bounds=(0, 2000))
    model = FunctionSimulator(step, 0.0, action_size=1, action_bounds=(0, 2000))
    assert fit_units(policy, model, seed=0) > 0
    assert abs(policy.middle - 20) < policy.unit < 100


def test_an_end_that_the_trial_never_met_is_explained():
    def step(x, u, rng):
        if x > 300:
            return x, 0.0, True
        return x + 1, 1.0

    with warnings.catch_warnings(action="ignore"), pytest.raises(InputError, match="at every step"):
        FunctionSimulator(step, 0, num_actions=1).evaluate(lambda x: 0, runs=2)
