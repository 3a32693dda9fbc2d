"""Small systems whose optimum `exact.py` can compute."""

import torch


def uniform(*counts):
    """Independent whole numbers from 0, below each count."""
    values = torch.cartesian_prod(*(torch.arange(float(n)) for n in counts)).view(-1, len(counts))
    return values, torch.full((len(values),), 1 / len(values), dtype=torch.float64)


def weighted(weights):
    weights = torch.as_tensor(weights, dtype=torch.float64)
    return torch.arange(len(weights)), weights / weights.sum()


def poisson(mean, count):
    return weighted(torch.distributions.Poisson(mean).log_prob(torch.arange(float(count))).exp())


class OnGrid:
    def reset(self, n, generator):
        return torch.zeros(n, len(self.grid))

    def noise(self, n, generator):
        values, chances = self.outcomes
        levels = torch.rand(n, generator=generator)
        return values[torch.bucketize(levels, chances.cumsum(0)[:-1].float())]


class JointOrders(OnGrid):
    """Items share a lorry, which has a fixed charge. Unmet demand waits, up to a point."""

    def __init__(self, sizes, demands, charge, own_charges, holding, shortage):
        self.num_actions = sizes
        self.grid = [(-2 * demand, size) for size, demand in zip(sizes, demands, strict=True)]
        self.outcomes = uniform(*demands)
        self.charge = charge
        self.own_charges, self.holding, self.shortage = map(
            torch.tensor, (own_charges, holding, shortage)
        )
        self.low, self.high = torch.tensor(self.grid).T

    def step(self, stock, orders, demand):
        net = (stock + orders).minimum(self.high) - demand
        costs = self.own_charges * (orders > 0) + (self.holding * net).maximum(-self.shortage * net)
        return net.maximum(self.low), self.charge * (orders > 0).any(1) + costs.sum(1)


class Wholesaler(OnGrid):
    """One item with a fixed charge and lost sales, as a discounted profit in thousandths."""

    num_actions, maximize, discount = 80, True, 0.97
    grid, outcomes = ((0, 100),), poisson(9.0, 25)

    def step(self, stock, order, demand):
        held = (stock[:, 0] + order).clamp(max=100)
        sold = held.minimum(demand)
        profit = 7 * sold - 2 * order - 45 * (order > 0) - 0.4 * (held - sold)
        return (held - sold)[:, None], 1000 * profit


class Workshop(OnGrid):
    """Run a wearing machine gently or hard, service it, or replace it. Their times differ."""

    num_actions, grid, outcomes = 4, ((0, 20), (0, 6)), weighted([4, 3, 2, 1])

    def action_mask(self, state):
        works = state[:, 0] < 20
        return torch.stack([works, works, works & (state[:, 1] < 6), state[:, 0] >= 0], 1)

    def duration(self, state, action, shock):
        return torch.tensor([2.0, 1.0, 3.0, 7.0])[action] + (action == 2) * shock / 2

    def step(self, state, action, shock):
        wear, services = state.T
        worn = wear + shock * (1 + (action == 1))
        wear_after = torch.where(action == 2, 2 * services + 1, worn.clamp(max=20))
        after = torch.stack([wear_after, (services + (action == 2)).clamp(max=6)], 1)
        running = -12 + 0.4 * wear + 60 * (worn >= 20)
        cost = torch.where(action < 2, running, torch.tensor([0, 0, 8.0, 40.0])[action])
        return after * (action < 3)[:, None], cost


class Seats(OnGrid):
    """Price 30 seats over 60 periods, with up to two buyers in each. Later ones pay more."""

    num_actions, maximize, time_limit, discount = 25, True, 60, 1.0
    grid, outcomes = ((0, 30), (0, 60)), uniform(20, 3)

    def step(self, state, level, noise):
        sold, period = state.T
        price = 20 + 10 * level
        willing = (noise[:, 0] + 1) * (6 + period / 8) >= price
        sales = (willing * noise[:, 1]).minimum(30 - sold)
        return torch.stack([sold + sales, period + 1], 1), price * sales


class Seasons(OnGrid):
    """Order for 26 periods, each with a forecast of its own. Unmet demand is lost."""

    num_actions, time_limit, discount = 41, 26, 1.0
    grid, outcomes = ((0, 60), (0, 26)), weighted([1, 2, 3, 4, 3, 2, 1])
    forecasts = torch.randint(3, 22, (27,), generator=torch.Generator().manual_seed(0))

    def step(self, state, order, surprise):
        stock, period = state.T
        net = (stock + order).clamp(max=60) - self.forecasts[period.long()] - surprise + 3
        cost = 15 * (order > 0) + net.maximum(-8 * net)
        return torch.stack([net.clamp(min=0), (period + 1).clamp(max=26)], 1), cost


class Perishable(OnGrid):
    """Stock keeps for three days, and the oldest is sold first. Costs are tiny, in millions."""

    num_actions, grid, outcomes = 15, ((0, 14),) * 3, weighted(0.75 ** torch.arange(22))

    def step(self, stock, order, demand):
        left = (stock.cumsum(1) - demand[:, None]).clamp(min=0).minimum(stock)
        lost = (demand - stock.sum(1)).clamp(min=0)
        cost = 0.3 * left.sum(1) + 5 * left[:, 0] + 9 * lost
        return torch.cat([left[:, 1:], order[:, None]], 1), 1e-6 * cost


class Helper(OnGrid):
    """Two queues at heavy load. The second server can help the first, at a lower rate."""

    num_actions, grid = 2, ((0, 150), (0, 150))
    outcomes = weighted([1.15, 0.6, 1.0, 0.5, 0.5])

    def action_mask(self, jobs):
        return torch.stack([(jobs[:, 1] > 0) | (jobs[:, 0] < 2), jobs[:, 0] >= 2], 1)

    def step(self, jobs, helps, event):
        first = (event == 0).float() - ((event == 2) | (event == 3) & (helps == 1)).float()
        second = (event == 1).float() - ((event >= 3) & (helps == 0)).float()
        after = (jobs + torch.stack([first, second], 1)).clamp(0, 150)
        return after, 3 * jobs[:, 0] + jobs[:, 1]


class Tandem(OnGrid):
    """Two stations in a row at 90% load. A job costs more at the second, so the first may idle."""

    num_actions, grid, outcomes = 2, ((0, 120), (0, 60)), weighted([0.9, 1.1, 1.0])

    def step(self, jobs, works, event):
        moves = ((event == 1) & (works == 1) & (jobs[:, 0] > 0) & (jobs[:, 1] < 60)).float()
        change = torch.stack([(event == 0).float() - moves, moves - (event == 2).float()], 1)
        return (jobs + change).clamp(0, 120), jobs[:, 0] + 3 * jobs[:, 1]


class Clinic(OnGrid):
    """Set the pace of a queue and whether to admit. A step lasts until the next event."""

    num_actions, maximize, grid, outcomes = (5, 2), True, ((0, 60),), uniform(30)

    def duration(self, waiting, action, noise):
        return 1 / (1 + 0.5 * action[:, 0] * (waiting[:, 0] > 0))

    def step(self, waiting, action, noise):
        time = self.duration(waiting, action, noise)
        arrives = (noise[:, 0] + 0.5) / 30 < time
        admitted = arrives & (action[:, 1] == 1) & (waiting[:, 0] < 60)
        reward = 12 * admitted - time * (0.3 * waiting[:, 0] + 0.9 * action[:, 0].square())
        return waiting + (admitted.float() - (~arrives).float())[:, None], reward


class Router(OnGrid):
    """Send each job to a quick server, or to a slow one where waiting is cheaper. Load is 92%."""

    num_actions, grid, outcomes = 2, ((0, 60), (0, 150)), weighted([1.38, 1.0, 0.5])

    def step(self, jobs, route, event):
        arrivals = (event == 0)[:, None] * torch.stack([route == 0, route == 1], 1)
        leaving = torch.stack([event == 1, event == 2], 1)
        after = (jobs + arrivals.float() - leaving.float()).clamp(min=0)
        limits = torch.tensor([60.0, 150.0])
        turned_away = (after > limits).any(1)
        return after.minimum(limits), 2.5 * jobs[:, 0] + jobs[:, 1] + 5000 * turned_away


class Polling(OnGrid):
    """One server goes between two queues, which takes time. Load is 85% without the travel."""

    num_actions, grid = 2, ((0, 60), (0, 100), (0, 1))
    outcomes = weighted([0.35, 0.5, 1.0, 1.5])

    def step(self, state, wanted, event):
        jobs, place = state[:, :2], state[:, 2]
        queues = torch.arange(2)
        served = ((event == 2) & (wanted == place))[:, None] & (place[:, None] == queues)
        after = (jobs + (event[:, None] == queues).float() - served.float()).clamp(min=0)
        limits = torch.tensor([60.0, 100.0])
        turned_away = (after > limits).any(1)
        place = torch.where(event == 3, wanted.float(), place)
        cost = 3 * jobs[:, 0] + jobs[:, 1] + 5000 * turned_away
        return torch.column_stack([after.minimum(limits), place]), cost


class Reservoir(OnGrid):
    """Release water over 24 hours of uneven prices, for a reward. Starting the turbine costs."""

    num_actions, maximize, time_limit, discount = 9, True, 24, 1.0
    grid, outcomes = ((0, 30), (0, 1), (0, 24)), poisson(3.0, 20)
    prices = 20 + 60 * torch.rand(25, generator=torch.Generator().manual_seed(1))

    def action_mask(self, state):
        return torch.arange(9) <= state[:, :1]

    def step(self, state, release, inflow):
        water, running, hour = state.T
        reward = self.prices[hour.long()] * release**0.8 - 60 * (release > 0) * (1 - running)
        level = (water - release + inflow).clamp(0, 30)
        return torch.stack([level, 1.0 * (release > 0), (hour + 1).clamp(max=24)], 1), reward


TUNED_ON = {
    "two items, one lorry": JointOrders((20, 20), (6, 4), 40, (3.0, 5.0), (1.0, 1.0), (12.0, 9.0)),
    "wholesaler": Wholesaler(),
    "workshop": Workshop(),
    "tandem": Tandem(),
    "helper": Helper(),
    "seasons": Seasons(),
    "seats": Seats(),
    "router": Router(),
}
HELD_OUT = {
    "three items, one lorry": JointOrders(
        (9, 8, 7), (3, 3, 2), 2500, (200.0, 100.0, 0.0), (100.0, 150.0, 200.0), (900.0,) * 3
    ),
    "reservoir": Reservoir(),
    "polling": Polling(),
    "perishable": Perishable(),
    "clinic": Clinic(),
}
"""No default was chosen by its results on these."""
