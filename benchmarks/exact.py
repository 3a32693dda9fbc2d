"""Exact gaps for simulators on a grid of whole numbers. It shares no code with the library.

A simulator here also has `grid`, the range of each entry of its state, and `outcomes`, all the
values of its noise with their chances.
"""

import itertools

import numba
import numpy as np
import torch


class Exact:
    def __init__(self, simulator):
        self.simulator = simulator
        self.low, high = torch.tensor(simulator.grid).T
        self.sizes = high - self.low + 1
        axes = [torch.arange(a, b + 1.0) for a, b in simulator.grid]
        self.states = torch.cartesian_prod(*axes).view(-1, len(axes))
        self.counts = np.atleast_1d(simulator.num_actions).tolist()
        self.sign = -1 if getattr(simulator, "maximize", False) else 1
        self.start = int(self._number(simulator.reset(1, None)))
        self.model = self._model()
        self.optimum = None

    def _number(self, states):
        places = (states.long() - self.low).clamp(min=0).minimum(self.sizes - 1)
        return np.ravel_multi_index(tuple(places.T.numpy()), self.sizes.tolist()).squeeze()

    def _model(self):
        """Next states for each outcome; each pair's mean cost and time; the outcomes' chances."""
        simulator, rows = self.simulator, len(self.states)
        values, chances = simulator.outcomes
        shape = rows, int(np.prod(self.counts)), len(values)
        targets, costs, times = np.zeros(shape, np.int32), np.zeros(shape[:2]), np.ones(shape[:2])
        for number, action in enumerate(itertools.product(*map(range, self.counts))):
            actions = torch.tensor(action).expand(rows, -1).squeeze(1)
            for k, value in enumerate(values):
                noise = value.expand(rows, *value.shape)
                after, cost = simulator.step(self.states.clone(), actions, noise)
                targets[:, number, k] = self._number(after)
                costs[:, number] += self.sign * float(chances[k]) * cost.double().numpy()
                if hasattr(simulator, "duration"):
                    time = simulator.duration(self.states, actions, noise).numpy()
                    times[:, number] += float(chances[k]) * (time - 1)
            if hasattr(simulator, "action_mask"):
                parts = simulator.action_mask(self.states).split(self.counts, 1)
                allowed = torch.stack([part[:, a] for part, a in zip(parts, action, strict=True)])
                costs[~allowed.all(0).numpy(), number] = np.inf
        return targets, costs, times, chances.double().numpy()

    def _value(self, model):
        simulator = self.simulator
        discount = getattr(simulator, "discount", None)
        if discount is None:
            return _average(*model, self.start)
        steps = getattr(simulator, "time_limit", None) or int(np.log(1e-9) / np.log(discount))
        return _total(model[0], model[1], model[3], discount, steps)[self.start]

    def value(self, rule=None):
        """Of a rule, or of the best policy, in the simulator's own sign."""
        if rule is None:
            return self.sign * self._value(self.model)
        actions = rule(self.states).view(len(self.states), -1)
        chosen = (
            np.arange(len(actions)),
            np.ravel_multi_index(tuple(actions.T.numpy()), self.counts),
        )
        parts = (part[chosen][:, None].copy() for part in self.model[:3])
        return self.sign * self._value((*parts, self.model[3]))

    def gap(self, rule):
        if self.optimum is None:
            self.optimum = self.value()
        return self.sign * (self.value(rule) - self.optimum) / abs(self.optimum)


@numba.njit(cache=True, fastmath={"reassoc"})
def _average(targets, costs, times, chances, start):
    """Relative value iteration, after Schweitzer's transformation to steps of one length."""
    step = 0.9 * times.min()
    values, gain = np.zeros(len(costs)), np.inf
    for sweep in range(1, 1_000_000):
        change = np.full(len(costs), np.inf)
        for state in range(len(costs)):
            for action in range(costs.shape[1]):
                ahead = costs[state, action] - values[state]
                for k in range(len(chances)):
                    ahead += chances[k] * values[targets[state, action, k]]
                change[state] = min(change[state], ahead / times[state, action])
        values += step * (change - change[start])
        if sweep % 100 == 0:
            if abs(change[start] - gain) <= 2e-7 * abs(change[start]):
                break
            gain = change[start]
    return gain


@numba.njit(cache=True, fastmath={"reassoc"})
def _total(targets, costs, chances, discount, steps):
    values = np.zeros(len(costs))
    for _ in range(steps):
        earlier = np.full(len(costs), np.inf)
        for state in range(len(costs)):
            for action in range(costs.shape[1]):
                ahead = 0.0
                for k in range(len(chances)):
                    ahead += chances[k] * values[targets[state, action, k]]
                earlier[state] = min(earlier[state], costs[state, action] + discount * ahead)
        values = earlier
    return values
