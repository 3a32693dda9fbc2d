"""States and results as people write them: enums, labels, dataclasses, deques, and None."""

import collections
import enum
import math
from dataclasses import dataclass, field

import numpy as np
import pytest

from torchsa import InputError
from torchsa.models import FunctionSimulator, load
from torchsa.trainers import LookaheadSettings, train

pytestmark = pytest.mark.filterwarnings("error:.*runs in Python", "ignore:.*its state holds")


class Level(enum.IntEnum):
    A = 3
    B = 7


class Colour(enum.Enum):
    A = "red"
    B = "blue"


def value(step, start, **members):
    model = FunctionSimulator(step, start, **{"num_actions": 1, "discount": 0.5} | members)
    return model.evaluate(lambda state: 0, runs=2).value


@pytest.mark.parametrize(
    ("a", "b", "start"),
    [
        (Level.A, Level.B, Level.A),
        (Colour.A, Colour.B, Colour.A),
        ("on", "off", "on"),
        (None, "off", None),
    ],
)
def test_step_gets_the_label_that_it_gave(a, b, start):
    def step(state, action, rng):
        if state is a:
            return b, 10.0
        return a, 0.0

    assert value(step, start) == pytest.approx(40 / 3, rel=1e-3)


def test_an_int_enum_is_a_number_too_and_may_follow_a_plain_start():
    def step(state, action, rng):
        state["level"] = Level.A if state["level"] is Level.B else Level.B
        return state, state["level"] + 1

    assert value(step, {"level": 0}) == pytest.approx((8 + 4 / 2) * 4 / 3, rel=1e-3)
    assert value(lambda s, a, rng: (s + 1, s), Level.A) == pytest.approx(8, rel=2e-3)


@dataclass
class Store:
    stock: int
    coming: collections.deque = field(default_factory=lambda: collections.deque([0, 0], 2))
    weather: str = "dry"

    def __post_init__(self):
        self.stock += 1


@dataclass(frozen=True, slots=True)
class Frozen:
    stock: int
    day: int


def test_dataclasses_and_deques():
    def step(store, order, rng):
        store.stock += store.coming[0]
        store.coming.append(order)
        store.weather = "wet" if store.weather == "dry" else "dry"
        return store, store.stock

    model = FunctionSimulator(step, Store(0), num_actions=3, time_limit=5, discount=1)
    assert model.observation_names == ["stock", "coming[0]", "coming[1]", "weather"]
    score = model.evaluate(lambda store: 2 * (store.weather == "dry"), runs=2)
    assert score.value == 1 + 1 + 3 + 3 + 5
    rising = value(lambda s, a, rng: (Frozen(s.stock + 1, s.day), s.stock), Frozen(0, 0))
    assert rising == pytest.approx(2, rel=2e-3)


def seasons(state, action, rng):
    day, season = state
    day = (day + 1) % 80
    return (day, f"season {day // 20}"), float(action != (season == "season 3"))


@pytest.mark.slow
@pytest.mark.usefixtures("few_phantoms", "rough_scores")
def test_a_label_that_appears_late_is_learned_resumed_and_saved(tmp_path):
    def model():
        return FunctionSimulator(seasons, (0, "season 0"), num_actions=2)

    settings = LookaheadSettings(chains=16, path_steps=80, horizon=2)
    train(model(), settings=settings, iterations=6, logdir=tmp_path)
    result = train(model(), settings=settings, iterations=12, logdir=tmp_path, resume=True)
    states = [(70, "season 3"), (50, "season 2")]
    assert result.value < 0.01 and result.act(states).tolist() == [1, 0]
    with pytest.warns(UserWarning, match="not yet given the label 'season 3'"):
        assert model().controller(load(tmp_path / "policy.pt"))(states).tolist() == [1, 0]
    assert (tmp_path / "policy.png").exists()
    assert "70,season 3,1," in (tmp_path / "decisions.csv").read_text()


@pytest.mark.slow
def test_the_table_of_decisions_shows_labels_as_text(tmp_path):
    def step(state, action, rng):
        return ((1, Colour.B), Level.B, "=on") if state[2] == "off" else start, 1.0

    start = (0, Colour.A), Level.A, "off"
    train(FunctionSimulator(step, start, num_actions=1), iterations=1, logdir=tmp_path)
    rows = (tmp_path / "decisions.csv").read_text().splitlines()[1:]
    assert sorted(row.split(",")[:4] for row in rows) == [
        ["0", "A", "A", "off"],
        ["1", "B", "B", "'=on"],
    ]


@pytest.mark.parametrize(
    ("step", "start", "truth"),
    [
        (lambda s, a, rng: (None, 5.0, True), 0, 5),
        (lambda s, a, rng: (None, 5.0, True) if s == 2 else (s + 1, 1.0, False), 0, 7),
        (lambda s, a, rng: (None, 5.0, True) if s[0] else ((1, 2.0), 1.0, False), (0, 0.0), 6),
        (lambda s, a, rng: (math.nan, 5.0, True) if s == 60 else (s + 1, 1.0, False), 0, 65),
    ],
)
def test_the_state_after_the_end_is_ignored(step, start, truth):
    assert value(step, start, discount=1) == truth


def renewed(state, action, rng):
    stores = state["stores"] + 1
    return {"depot": state["depot"] - 2, "stores": stores}, state["depot"] + stores.sum()


def in_place(state, action, rng):
    depot = state["depot"]
    before = state["stores"]
    state["depot"] -= 2
    state["stores"] = before + 2
    state["stores"][:] -= 1
    return state, depot + before.sum() + 2


def ending(state, action, rng):
    if state["depot"] < 0:
        return state, 0.0, True
    return (*renewed(state, action, rng), False)


@pytest.mark.parametrize("step", [renewed, in_place, pytest.param(ending, marks=pytest.mark.slow)])
def test_a_dict_of_numbers_and_arrays_is_compiled(step):
    assert value(step, {"depot": 9, "stores": np.zeros(2)}, time_limit=3, discount=1) == 33


@pytest.mark.slow
@pytest.mark.parametrize("start", [[0] * 500, (0,) * 100, [[0] * 20] * 25])
def test_long_states_are_compiled(start):
    assert value(lambda s, a, rng: (s, len(s)), start, time_limit=1) == len(start)


@pytest.mark.parametrize(
    ("step", "members", "message"),
    [
        (lambda s, a, rng: (s, 1.0, rng.poisson(3)), {}, "third value is the flag terminated"),
        (lambda s, a, rng: (s, 1.0, 0.5), {}, "third value is the flag terminated"),
        (lambda s, a, rng: (s, -math.inf if a > s else -1), {"maximize": True}, "action_mask"),
        (lambda s, a, rng: (None, 1.0), {}, "None where a number belongs"),
        (lambda s, a, rng: (Colour.A, 1.0), {"start": Level.A}, "a member of the enum Level"),
        (lambda s, a, rng: 1 / 0, {"start": np.zeros(100_001)}, "the limit is 100,000"),
        (lambda s, a, rng: 1 / 0, {"num_actions": 10**9}, "a Choice would need"),
    ],
)
def test_refusals(step, members, message):
    with pytest.raises(InputError, match=message) as caught:
        FunctionSimulator(step, **{"start": 0, "num_actions": 2} | members)
    assert "make it a float" not in str(caught.value)
