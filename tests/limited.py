"""Small systems with limits, as plain functions and as the tables of a linear program."""

from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import optimize, stats

from torchsa.models import FunctionSimulator


class Limited(NamedTuple):
    """`move(state, action, event)` gives the next state, the cost and the info."""

    move: Any
    chances: Any
    """Of each event."""
    states: int
    actions: int
    limits: dict

    def simulator(self, **members):
        move, sums = self.move, np.cumsum(self.chances)[:-1]

        def step(state, action, rng):
            return move(state, action, np.searchsorted(sums, rng.random()))

        members = {"num_actions": self.actions, "limits": self.limits} | members
        return FunctionSimulator(step, 0, **members)

    def tables(self):
        """The transitions, the costs, and for each bound its numerator, denominator and sign."""
        moves = np.zeros((self.states, self.actions, self.states))
        costs = np.zeros(moves.shape[:2])
        sums = {name: [] for name in self.limits}
        for state, action in np.ndindex(costs.shape):
            results = [self.move(state, action, event) for event in range(len(self.chances))]
            reached, cost, infos = zip(*results, strict=True)
            np.add.at(moves[state, action], list(reached), self.chances)
            costs[state, action] = self.chances @ np.array(cost)
            for name, rows in sums.items():
                pairs = [
                    each[name] if type(each[name]) is tuple else (each[name], 1) for each in infos
                ]
                sides = np.array([np.broadcast_arrays(*pair) for pair in pairs], float)
                rows.append(np.tensordot(self.chances, sides, 1).reshape(2, -1))
        bounds = []
        for name, given in self.limits.items():
            for above, below in np.array(sums[name]).T:
                sides = zip(given if type(given) is tuple else (None, given), (-1, 1), strict=True)
                bounds += [(above, below, sign, b) for b, sign in sides if b is not None]
        return moves, costs.ravel(), bounds

    def optimum(self):
        """The least cost, and what a unit of each limit costs, over occupation measures."""
        moves, costs, bounds = self.tables()
        flow = np.eye(self.states).repeat(self.actions, 0) - moves.reshape(-1, self.states)
        rows = np.array([sign * (above - b * below) for above, below, sign, b in bounds])
        sizes = np.abs(rows).max(1)
        found = optimize.linprog(
            costs,
            rows / sizes[:, None],
            np.zeros(len(rows)),
            np.vstack([flow.T, np.ones(len(costs))]),
            np.eye(self.states + 1)[-1],
        )
        denominators = np.array([below @ found.x for _, below, *_ in bounds])
        return found.fun, -found.ineqlin.marginals / sizes * denominators

    def exact(self, policy):
        """The cost, and how far each limit is passed, as a share of its distance from 0 or 1."""
        moves, costs, bounds = self.tables()
        with torch.no_grad():
            table = policy(torch.arange(self.states).float()[:, None]).probs.double().numpy()
        table /= table.sum(1, keepdims=True)
        flow = np.eye(self.states) - np.einsum("sa,sat->st", table, moves)
        system = np.vstack([flow.T, np.ones(self.states)]), np.eye(self.states + 1)[-1]
        shares = (np.linalg.lstsq(*system, rcond=None)[0][:, None] * table).ravel()
        excess = [
            sign * (above @ shares / (below @ shares) - b) / min(b, abs(1 - b) or b)
            for above, below, sign, b in bounds
        ]
        return costs @ shares, np.array(excess)


def poisson(mean, most):
    chances = stats.poisson.pmf(np.arange(most + 1), mean)
    return chances / chances.sum()


def serve(queue, speed, event):
    """Arrivals come in a third of the steps. Service is slow, middling or fast."""
    arrives = event < 4
    leaves = 4 <= event < 7 + 2 * speed
    after = min(max(queue + arrives - leaves, 0), 12)
    return after, 1.0 + speed * speed, {"queue": queue, "lost": arrives and queue == 12}


def restock(stock, order, demand):
    held = min(stock + order, 12)
    sold = min(held, demand)
    return held - sold, 0.5 * (held - sold) + 2.0 * (order > 0), {"fill": (sold, demand)}


LOADS = np.array([2, 3, 5, 6, 8, 7, 5, 6, 7, 4, 3, 1])


def staff(hour, agents, extra):
    calls = np.zeros(12)
    late = np.zeros(12)
    calls[hour] = LOADS[hour] + extra
    late[hour] = max(calls[hour] - agents, 0)
    return (hour + 1) % 12, 1.0 * agents, {"late": (late, calls)}


def transmit(state, power, event):
    """A queue of up to 7 on a good or a bad channel, with limits on its delay and its losses."""
    queue, bad = state // 2, state % 2
    arrives, flips, clear = event // 8, event // 2 % 4 == 0, event % 2
    sent = queue > 0 and power + clear - bad >= 1 and power > 0
    after = queue - sent + (arrives == 0)
    info = {"queue": queue, "lost": after > 7}
    return 2 * min(after, 7) + (bad + flips) % 2, 1.0 * power * power, info


EVEN = np.full(12, 1 / 12)
LIMITED = {
    "delay": Limited(serve, EVEN, 13, 3, {"queue": 2.5}),
    "rare": Limited(serve, EVEN, 13, 3, {"lost": 5e-4}),
    "fill": Limited(restock, poisson(2, 9), 13, 9, {"fill": (0.95, None)}),
    "twelve": Limited(staff, poisson(2, 8), 12, 15, {"late": 0.1}),
    "radio": Limited(transmit, np.full(16, 1 / 16), 16, 3, {"queue": 1.3, "lost": 0.002}),
}
