"""Declared decisions: what `step` gets, what a rule may give, and what is refused."""

import collections

import numpy as np
import pytest
import torch
from gymnasium import spaces
from hypothesis import given, settings
from hypothesis import strategies as st
from systems import best_of, newsstands, prizes, yard
from torch.distributions import Normal

from torchsa import InputError, ScoreFunction
from torchsa.actions import Product
from torchsa.actions.decoding import decode, table_of
from torchsa.models import Choice, FunctionSimulator, Integer, MultiBinary, Real, SharedPolicy
from torchsa.trainers import train

pytestmark = pytest.mark.filterwarnings("ignore:.*runs in Python")
numbers = st.one_of(st.floats(-20, 20), st.integers(-3, 3).map(float))
rows = st.lists(numbers, min_size=6, max_size=6).map(np.array)


def decoded(decision, scores):
    """By torch, after checking that the compiled loop agrees."""
    space = Product({"action": decision})
    action = space.decode(torch.tensor(scores)[None], None)[0].numpy()
    compiled = np.empty_like(action)
    assert decode(table_of(space), scores.copy(), space.constants.numpy(), compiled, 0 * scores)
    np.testing.assert_allclose(compiled, action, atol=1e-10)
    return action


@settings(max_examples=200)
@given(rows, rows, rows, st.floats(0, 30), st.sampled_from([Real, Integer]))
def test_amounts_keep_their_bounds_and_budget_and_waste_none_of_it(scores, low, span, spare, kind):
    high = low + np.abs(span) + 1
    least, most = (low, high) if kind is Real else (np.ceil(low), np.floor(high))
    budget = least.sum() + spare + 1e-9
    action = decoded(kind(low, high, max_sum=budget), scores)
    assert (action >= least).all() and (action <= most).all() and action.sum() <= budget
    wanted = scores.clip(least, most)
    if kind is Integer:
        assert not (action % 1).any()
        wanted = np.floor(wanted + 0.5)
        budget = np.floor(budget)
    assert (action <= wanted + 1e-9).all()
    assert action.sum() == pytest.approx(min(wanted.sum(), budget), abs=1e-8)


@settings(max_examples=100)
@given(rows, st.integers(0, 7))
def test_flags_are_the_best_that_the_budget_allows(scores, budget):
    action = decoded(MultiBinary(6, max_sum=budget), scores)
    best = best_of(scores, lambda row: row.sum() <= budget)
    assert action.sum() <= budget and action @ scores == pytest.approx(best @ scores)


@given(rows)
def test_each_entry_of_a_choice_takes_its_highest_score(scores):
    assert decoded(Choice(3, shape=2), scores).tolist() == scores.reshape(2, 3).argmax(1).tolist()


def test_a_budget_cuts_in_proportion_and_whole_units_go_to_the_largest_remainders():
    scores = np.array([7.0, 2.0, 1.0])
    assert decoded(Real(0, 9, 3, max_sum=5), scores) == pytest.approx([3.5, 1, 0.5])
    assert decoded(Integer(0, 9, 3, max_sum=4), scores).tolist() == [3, 1, 0]


class Scores(torch.nn.Module):
    def __init__(self, size):
        super().__init__()
        self.scores = torch.nn.Parameter(torch.linspace(3, -3, size).roll(1))

    def forward(self, observations):
        return Normal(self.scores.expand(len(observations), -1), 1)


def recording(actions, **members):
    """A model in Python, and the actions that its step has been given."""
    seen = []

    def step(state, action, rng):
        seen.append(action)
        return state, 0.0

    return FunctionSimulator(step, 0.0, actions=actions, **members), seen


@pytest.mark.parametrize(
    "space",
    [
        spaces.Discrete(3, start=-1),
        spaces.MultiBinary((2, 2)),
        spaces.MultiDiscrete([2, 3], start=[1, 0]),
        spaces.MultiDiscrete([3, 3]),
        spaces.Box(0.1, 0.7, (2,)),
        spaces.Box(-2, 2, (2,), np.int32),
        spaces.Dict(a=spaces.Discrete(2), b=spaces.Tuple([spaces.Box(0, 1, (1,))] * 2)),
    ],
    ids=repr,
)
def test_step_gets_members_of_a_gymnasium_space(space):
    _, seen = recording(space)
    assert all(map(space.contains, seen)) and len(set(map(repr, seen))) > 1


def test_single_numbers_are_read_into_the_spaces_that_have_probabilities():
    Pair = collections.namedtuple("Pair", "mode order")
    model, seen = recording(Pair(Choice(["wait", "go"]), Integer(5, 7)))
    assert model.num_actions == (2, 3) and model.parts is None
    assert set(seen) == {Pair(mode, order) for mode in ("wait", "go") for order in (5, 6, 7)}
    assert model.controller(lambda state: ("go", 6))([0.0]) == [Pair("go", 6)]
    model, _ = recording({"price": Real(1, 2), "speed": Real(0, None)})
    assert model.action_size == 2 and model.action_names == ["price", "speed"]
    assert model.controller(lambda state: {"price": 3, "speed": 9})([0.0]) == [
        {"price": 2.0, "speed": 9.0}
    ]


@pytest.mark.slow
def test_listed_values_are_learned_and_drawn_as_themselves(tmp_path, few_phantoms, rough_scores):
    def step(level, crates, rng):
        return 1 - level, abs(crates - 12 - 12 * level)

    model = FunctionSimulator(step, 0, actions=Choice([0, 12, 18, 24]), discount=0.5)
    result = train(model, iterations=20, logdir=tmp_path)
    assert result.act([0, 1]) == [12, 24] and model.compiled_step
    lines = (tmp_path / "decisions.csv").read_text().splitlines()
    assert sorted(line.rsplit(",", 1)[0] for line in lines[1:]) == ["0,12", "1,24"]


@pytest.mark.slow
def test_any_module_that_gives_scores_is_a_policy_and_step_never_sees_a_wrong_action(rough_scores):
    model = yard([2, 3, 4, 5, 7])  # its step asserts every bound
    module = Scores(model.action_space.score_size)
    assert model.compiled_system and np.isfinite(model.evaluate(module).value)
    (action,) = model.controller(module)([model.simulator._start(None)._replace(depot=1.0)])
    assert action["mode"] == "plain" and action["shift"] == 0 and action["visit"] == 0
    assert action["ship"].sum() == pytest.approx(1) and action["crates"].dtype == np.int64
    with pytest.raises(InputError, match=r"scores of shape \[n, 26\]"):
        model.evaluate(Scores(3))


@pytest.mark.parametrize(
    ("actions", "choice", "message"),
    [
        (Integer(0, 5, shape=2), [1, 6], "chose 6, where the whole numbers from 0 to 5"),
        (Integer(0, 5, shape=2), [1, 0.5], "chose 0.5"),
        (Integer(0, lambda state: 2), 3, "from 0 to 2"),
        (Real(0, 5, shape=2, max_sum=4), [3, 3], "sum to 6, where max_sum is 4"),
        (MultiBinary(3, max_sum=1), [1, 1, 0], "sum to 2"),
        (Choice(3, shape=2), [0, 3], "from 0 to 2"),
        (Choice(["a", "b"]), "c", "one of"),
        (Real(0, 5, shape=2), [1, 2, 3], "shape"),
        (Real(0, 5, shape=2), [1, np.nan], "finite"),
    ],
)
def test_a_rule_that_leaves_the_decisions_is_refused(actions, choice, message):
    model, _ = recording(actions)
    with pytest.raises(InputError, match=message):
        model.controller(lambda state: choice)([0.0])


def test_a_mask_binds_a_rule_and_flags():
    with pytest.raises(InputError, match="mask forbids"):
        prizes().evaluate(lambda state: 0, runs=2)
    _, seen = recording(MultiBinary(3), action_mask=lambda state: (True, False, True))
    assert np.max(seen, 0).tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(2, 1), "no value from low, 2, to high, 1"),
        (lambda: Integer(0.2, 0.8), "no value"),
        (lambda: Real(0, np.nan), "NaN"),
        (lambda: Real(0, [1, 2], shape=3), "shape"),
        (lambda: Real(1, 2, shape=3, max_sum=2), "sum to at least 3"),
        (lambda: Real(None, 2, shape=3, max_sum=2), "finite low"),
        (lambda: Real(0, 1, shape=0), "shape"),
        (lambda: Real(0, 1, shape=10**9), "smaller shape"),
        (lambda: Real("a", 1), "low"),
        (lambda: Choice("ab"), "a count, or a list"),
        (lambda: Choice([]), "Choice"),
        (lambda: Choice([1, "a"]), "all names or all numbers"),
        (lambda: Choice([1, 1]), "twice"),
        (lambda: recording(3), "actions must be"),
        (lambda: recording(Real(0, 1), num_actions=2), "give actions"),
        (lambda: recording(Real(0, 1), action_mask=lambda s: [1]), "lone Choice"),
        (lambda: recording(Real(1, lambda s: 0)), "no value from low, 1, to high, 0"),
        (lambda: recording(Real(0, lambda s: [1, 2], shape=3)), "gave 2 numbers"),
        (lambda: recording(Choice(4), parts=4), "no array in the state"),
        (lambda: recording(Choice(4), static_features={"a": [1]}), "say how many"),
        (lambda: recording(Choice(4), parts=4, static_features={"a": [1]}), "each of 4 parts"),
        (lambda: recording(Choice(2), parts=2, static_features={"a": [1, np.nan]}), "finite|NaN"),
        (lambda: SharedPolicy(recording(Choice(2))[0]), "use a DecisionPolicy"),
        (lambda: train(newsstands([2, 3, 4]), algorithm=ScoreFunction()), "leave algorithm out"),
    ],
)
def test_bad_declarations_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()


def test_bounds_that_cross_in_a_late_state_are_reported_from_the_compiled_loop():
    def step(age, amount, rng):
        return age + 1, amount

    model = FunctionSimulator(step, 0, actions=Real(0, lambda age: 300.0 - age))
    policy = SharedPolicy(model)
    policy.own_normalizer.update(torch.arange(9.0))
    with pytest.raises(InputError, match="action has no value from low, 0, to high, -1"):
        model.evaluate(policy, runs=2)
