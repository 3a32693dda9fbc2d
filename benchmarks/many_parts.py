"""Systems of many like parts, with generated data, each with a rule that knows its structure.

The first seven are of the kinds on which the defaults were chosen. The last three are not.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from torchsa.models import Choice, FunctionSimulator, Integer, MultiBinary, Real


class System(NamedTuple):
    step: Callable
    start: Any
    members: dict
    rule: Callable
    """``rule(state, x)``, whose parameters x are tuned from `x0` within the `bounds`."""
    rule_name: str
    x0: list | None = None
    bounds: tuple | None = None

    def model(self):
        return FunctionSimulator(self.step, self.start, **self.members)


class Chain(NamedTuple):
    shelf: np.ndarray
    on_road: np.ndarray
    warehouse: float
    inbound: np.ndarray


def stores(count=10):
    """A warehouse buys with a lead time of 3, and sends what it has to stores a day away."""
    draw = np.random.default_rng(1)
    demand, backlog = draw.uniform(4, 12, count), draw.uniform(5, 15, count)
    safety = stats.norm.ppf(backlog / (backlog + 1)) * 0.4 * demand * 3**0.5

    def step(chain, action, rng):
        bought, sent = action
        shelf = chain.shelf - rng.gamma(6.25, demand / 6.25)
        kept = max(chain.warehouse - sent.sum(), 0.0)
        cost = np.where(shelf > 0, shelf, -backlog * shelf).sum() + 0.4 * kept
        inbound = np.array([chain.inbound[1], bought])
        return Chain(shelf + chain.on_road, sent, kept + chain.inbound[0], inbound), cost

    def rule(chain, x):
        short = np.minimum(
            np.maximum(3 * demand + x[0] * safety - chain.shelf - chain.on_road, 0), 60
        )
        held = chain.shelf.sum() + chain.on_road.sum() + chain.warehouse + chain.inbound.sum()
        share = min(1.0, chain.warehouse / (short.sum() + 1e-9))
        return max(x[1] * demand.sum() - held, 0.0), share * short

    members = {
        "actions": (Real(0, 30 * count), Real(0, 60, count, lambda chain: chain.warehouse)),
        "parts": count,
        "static_features": {"demand": demand, "backlog": backlog},
    }
    start = Chain(np.zeros(count), np.zeros(count), 0.0, np.zeros(2))
    return System(step, start, members, rule, "echelon base stock", [1.0, 7.0], (0, 10))


def cross_dock(count=50):
    """All that arrives at a dock is shared out at once. Demands have a common factor."""
    draw = np.random.default_rng(2)
    demand = draw.uniform(3, 9, count)
    spread = demand * draw.uniform(0.2, 0.45, count)

    def step(chain, action, rng):
        bought, weights = action
        shocks = 0.6 * rng.standard_normal() + 0.8 * rng.standard_normal(count)
        shelf = chain.shelf - demand - spread * shocks
        sent = chain.warehouse * (weights + 1e-6) / (weights + 1e-6).sum()
        after = Chain(
            shelf + chain.on_road, sent, chain.inbound[0], np.array([chain.inbound[1], bought])
        )
        return after, np.where(shelf > 0, shelf, -7 * shelf).sum()

    def rule(chain, x):
        held = chain.shelf.sum() + chain.on_road.sum() + chain.warehouse + chain.inbound.sum()
        cover = (chain.shelf + chain.on_road - 3 * demand) / spread
        below, above = cover.min(), cover.max() + chain.warehouse / spread.sum()
        for _ in range(25):
            level = (below + above) / 2
            too_much = (np.maximum(level - cover, 0) * spread).sum() > chain.warehouse
            below, above = (below, level) if too_much else (level, above)
        return max(x[0] * demand.sum() - held, 0.0), np.maximum(above - cover, 0) * spread

    members = {
        "actions": (Real(0, 20 * count), Real(0, 40, count)),
        "parts": count,
        "static_features": {"demand": demand, "spread": spread},
    }
    start = Chain(np.zeros(count), np.zeros(count), 0.0, np.zeros(2))
    return System(step, start, members, rule, "equal risks of running out", [6.5], (5, 9))


def lorry(count=50):
    """Items share a delivery with a fixed charge."""
    draw = np.random.default_rng(3)
    demand = draw.uniform(0.3, 1.5, count)

    def step(stock, action, rng):
        goes, load = action
        stock = stock + goes * load - rng.poisson(demand)
        return stock, 100.0 * goes + np.where(stock > 0, 0.05 * stock, -1.0 * stock).sum()

    def rule(stock, x):
        room = np.rint(x[0] * demand + x[1] * demand**0.5).astype(np.int64) - stock
        return int(room.sum() > x[2] * demand.sum()), np.minimum(np.maximum(room, 0), 100)

    members = {
        "actions": (Choice(2), Integer(0, 100, count)),
        "parts": count,
        "static_features": {"demand": demand},
    }
    return System(step, np.zeros(count, int), members, rule, "(Q, S)", [8.0, 2.0, 8.0], (0, 20))


def crews(count=40):
    """Pumps silt up, and five crews can each clear one a day."""
    draw = np.random.default_rng(4)
    rate, loss, fee = (
        draw.uniform(0.2, 0.9, count),
        draw.uniform(0.3, 3, count),
        draw.uniform(3, 20, count),
    )

    def step(silt, cleared, rng):
        silt = np.where(cleared > 0, 0, silt)
        cost = (fee * cleared).sum() + (loss * silt).sum()
        return np.minimum(silt + (rng.random(count) < rate), 15), cost

    def rule(silt, x):
        index = loss * silt * (silt + 1) / (2 * rate) - fee
        cleared = np.zeros(count, np.int64)
        for pump in np.argsort(-index)[:5]:
            cleared[pump] = index[pump] > 0
        return cleared

    members = {
        "actions": MultiBinary(count, max_sum=5),
        "parts": count,
        "static_features": {"rate": rate, "loss": loss, "fee": fee},
    }
    return System(step, np.zeros(count, int), members, rule, "Whittle's index")


def routing(count=20):
    """A job a step joins one of the queues, at a load of 0.75."""
    speed = np.linspace(1, 12, count) / np.linspace(1, 12, count).sum() / 0.75

    def step(waiting, queue, rng):
        waiting[queue] += 1
        cost = float(waiting.sum())
        return np.maximum(waiting - (rng.random(count) < speed), 0), cost

    def rule(waiting, x):
        return int(np.argmin((waiting + x[0]) / speed))

    members = {"actions": Choice(count), "parts": count, "static_features": {"speed": speed}}
    return System(step, np.zeros(count, int), members, rule, "a tuned index", [1.0], (0.01, 2))


class Hold(NamedTuple):
    size: np.ndarray
    profit: np.ndarray
    ashore: np.ndarray
    space: float


def knapsack(count=50):
    """A hold is loaded from new crates in each episode."""

    def start(rng):
        return Hold(rng.uniform(0.05, 1, count), rng.random(count), np.ones(count), 6.0)

    def fits(hold):
        return (hold.ashore > 0) & (hold.size <= hold.space)

    def step(hold, crate, rng):
        hold.ashore[crate] = 0
        after = Hold(hold.size, hold.profit, hold.ashore, hold.space - hold.size[crate])
        return after, hold.profit[crate], not fits(after).any()

    def rule(hold, x):
        return int(np.argmax(np.where(fits(hold), hold.profit / hold.size, -1.0)))

    members = {"actions": Choice(count), "parts": count, "action_mask": fits}
    members |= {"maximize": True, "discount": 1.0, "time_limit": count}
    return System(step, start, members, rule, "profit over size")


class Booking(NamedTuple):
    seats: np.ndarray
    legs: np.ndarray
    fare: float
    day: int


def flights(count=16, days=150):
    """Requests for one leg or two. The share that pays four times as much grows."""
    capacity = np.random.default_rng(6).integers(6, 14, count)

    def request(seats, day, rng):
        legs = np.zeros(count, np.int64)
        legs[rng.integers(count)] = legs[rng.integers(count)] = 1
        fare = rng.uniform(30, 70) * legs.sum() * (4 if rng.random() < 0.6 * day / days else 1)
        return Booking(seats, legs, fare, day)

    def step(booking, accepts, rng):
        sells = accepts * (booking.seats >= booking.legs).all()
        return request(
            booking.seats - sells * booking.legs, booking.day + 1, rng
        ), sells * booking.fare

    def rule(booking, x):
        pressure = (days - booking.day) / days / (booking.seats + 0.5)
        return int(booking.fare > (booking.legs * x[0] * pressure ** x[1]).sum())

    members = {"actions": Choice(2), "parts": count, "maximize": True}
    members |= {"discount": 1.0, "time_limit": days}
    bounds = [10, 0.1], [2000, 2]

    def start(rng):
        return request(capacity.copy(), 0, rng)

    return System(step, start, members, rule, "tuned bid prices", [300.0, 0.7], bounds)


class Bays(NamedTuple):
    need: np.ndarray
    hours: np.ndarray
    price: float


def chargers(count=30):
    """Cars share a grid connection, at a price that wanders. Charge that is missed is dear."""

    def step(bays, power, rng):
        need = np.maximum(bays.need - power, 0)
        hours = np.maximum(bays.hours - 1, 0)
        cost = bays.price * power.sum() + 3 * (need * (hours == 0)).sum()
        comes = (hours == 0) & (rng.random(count) < 0.3)
        stay = rng.integers(3, 12, count)
        need = np.where(comes, stay * rng.uniform(1, 6, count), need * (hours > 0))
        price = 1 + 0.8 * (bays.price - 1) + 0.2 * rng.standard_normal()
        return Bays(need, np.where(comes, stay, hours), price), cost

    def rule(bays, x):
        most = np.minimum(bays.need, 11)
        power = np.zeros(count)
        left = 4.0 * count
        for bay in np.argsort(bays.hours - bays.need / 11):
            slack = bays.hours[bay] - bays.need[bay] / 11
            due = min(max(bays.need[bay] - x[0] * (bays.hours[bay] - 1), 0), most[bay])
            power[bay] = min(most[bay] if bays.price < x[1] - x[2] * slack else due, left)
            left -= power[bay]
        return power

    members = {
        "actions": Real(0, lambda bays: np.minimum(bays.need, 11), count, max_sum=4 * count),
        "parts": count,
    }
    start = Bays(np.zeros(count), np.zeros(count, int), 1.0)
    bounds = [3, 0, 0], [11, 2, 0.3]
    return System(step, start, members, rule, "least laxity, and a price", [8.0, 1.0, 0.03], bounds)


def radio(count=24):
    """Three of the users may send in a slot, over channels that fade. Waiting packets cost."""
    draw = np.random.default_rng(8)
    load, urgency = draw.uniform(0.1, 0.5, count), draw.uniform(0.5, 4, count)

    def step(cell, sends, rng):
        queue = np.maximum(cell["queue"] - sends * cell["rate"], 0)
        cost = (urgency * queue).sum()
        cell["queue"] = np.minimum(queue + rng.poisson(load), 60)
        cell["rate"] = np.where(rng.random(count) < 0.3, rng.integers(0, 6, count), cell["rate"])
        return cell, cost

    def rule(cell, x):
        sent = np.minimum(cell["queue"], cell["rate"])
        index = urgency ** x[0] * sent * (1.0 + cell["queue"]) ** x[1]
        sends = np.zeros(count, np.int64)
        sends[np.argsort(-index)[:3]] = 1
        return sends

    members = {
        "actions": MultiBinary(count, max_sum=3),
        "parts": count,
        "static_features": {"load": load, "urgency": urgency},
    }
    start = {"queue": np.zeros(count, int), "rate": np.ones(count, int)}
    return System(step, start, members, rule, "a tuned max-weight index", [1.0, 0.3], (-1, 2))


def markdown(count=20, weeks=12):
    """Each line gets a price each week, until the season ends. The rule is the exact optimum."""
    draw = np.random.default_rng(9)
    appeal, bought = draw.uniform(4, 14, count), draw.integers(10, 40, count)
    prices = np.array([20, 30, 40, 50])
    best = np.zeros((weeks, count, 40), np.int64)
    values = np.zeros((count, 40))
    sold = np.minimum(np.arange(80), np.arange(40)[:, None])
    chances = stats.poisson.pmf(np.arange(80), (appeal[:, None] * np.exp(-prices / 25))[..., None])
    for week in reversed(range(weeks)):
        ahead = values[:, np.arange(40)[:, None] - sold]
        worth = np.einsum("lpd,lpsd->lsp", chances, prices[:, None, None] * sold + ahead[:, None])
        best[week], values = prices[worth.argmax(2)], worth.max(2)

    def step(season, tags, rng):
        stock, week = season
        sales = np.minimum(rng.poisson(appeal * np.exp(-tags / 25)), stock)
        return (stock - sales, week + 1), float((tags * sales).sum())

    def rule(season, x):
        return best[season[1], np.arange(count), season[0]]

    members = {"actions": Choice(prices, count), "parts": count, "maximize": True}
    members |= {"static_features": {"appeal": appeal}, "discount": 1.0, "time_limit": weeks}
    return System(step, (bought, 0), members, rule, "dynamic programming")


SYSTEMS = {
    "stores-10": stores,
    "cross-dock-50": cross_dock,
    "lorry-50": lorry,
    "crews-40": crews,
    "routing-20": routing,
    "knapsack-50": knapsack,
    "flights-16": flights,
    "chargers-30": chargers,
    "radio-24": radio,
    "markdown-20": markdown,
}
