"""Small systems of like parts, whose optima are known exactly."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import stats

from torchsa.models import Choice, FunctionSimulator, Integer, MultiBinary, Real


def newsstands(means, extra=False, **members):
    """Each stand tops its stock up before the day's demand. What is left over keeps."""
    means = np.array(means, float)

    def step(stock, orders, rng):
        net = stock + orders - rng.poisson(means)
        cost = np.maximum(net, -9 * net).sum()
        return np.maximum(net, 0), cost

    def counting(stock, orders, rng):
        net = stock + orders - rng.poisson(means)
        left, lost = np.maximum(net, 0), np.maximum(-net, 0)
        return left, (float(left.sum()), float(lost.sum()))

    count = len(means)
    members = {"actions": Integer(0, 500, shape=count)} | members
    return FunctionSimulator(
        counting if extra else step,
        np.zeros(count, int),
        parts=count,
        static_features={"mean": means},
        **members,
    )


def newsstands_optimum(means):
    """The levels, and their cost."""
    demands = np.arange(200)[:, None]
    levels = stats.poisson.ppf(0.9, means)
    costs = np.maximum(levels - demands, 9 * (demands - levels))
    return levels.astype(int), (costs * stats.poisson.pmf(demands, means)).sum()


class Yard(NamedTuple):
    stock: np.ndarray
    coming: np.ndarray
    depot: float
    day: int


def yard(means):
    """Every kind of decision, with a budget and bounds that follow the state, and durations."""
    means = np.array(means, float)
    count = len(means)

    def step(state, action, rng):
        shipped = action["ship"]
        assert shipped.min() >= 0 and shipped.sum() <= state.depot
        assert action["crates"].sum() <= 3 + state.day and action["crates"].max() <= 2
        assert action["checks"].sum() <= 2 and 0 <= action["order"] <= 60 * count - state.depot
        net = state.stock + state.coming[:, 0] - means * rng.exponential()
        coming = np.empty((count, 2))
        coming[:, 0] = state.coming[:, 1]
        coming[:, 1] = shipped + action["crates"]
        cost = np.abs(net).sum() + (action["checks"] * means).sum() + net[action["visit"]]
        cost += action["shift"] + (action["mode"] == "rush")
        depot = state.depot - shipped.sum() + action["order"]
        return Yard(net.clip(-50, 50), coming, min(depot, 60.0 * count), (state.day + 1) % 3), cost

    actions = {
        "order": Real(0, lambda state: 60 * count - state.depot),
        "ship": Real(0, 30, shape=count, max_sum=lambda state: state.depot),
        "crates": Integer(0, 2, shape=count, max_sum=lambda state: 3 + state.day),
        "checks": MultiBinary(count, max_sum=2),
        "visit": Choice(count),
        "shift": Choice([0, 12, 18]),
        "mode": Choice(["plain", "rush"]),
    }
    return FunctionSimulator(
        step,
        Yard(np.zeros(count), np.zeros((count, 2)), 0.0, 0),
        actions=actions,
        parts=count,
        static_features={"mean": means},
        duration=lambda state, action, rng: 1.0 + action["checks"].sum(),
    )


def prizes(count=8, picks=3):
    """Pick some of `count` new prizes, one at a time, each at most once."""

    def start(rng):
        return {"worth": rng.random(count), "free": np.ones(count, np.int64)}

    def step(state, prize, rng):
        assert state["free"][prize]
        state["free"][prize] = 0
        return state, state["worth"][prize], state["free"].sum() <= count - picks

    return FunctionSimulator(
        step,
        start,
        actions=Choice(count),
        parts=count,
        action_mask=lambda state: state["free"] > 0,
        maximize=True,
        discount=1.0,
    )


def best_of(scores, allowed):
    """By enumeration: the allowed row of whole numbers with the highest total score."""
    rows = map(np.array, itertools.product([0, 1], repeat=len(scores)))
    return max((row for row in rows if allowed(row)), key=lambda row: row @ scores)
