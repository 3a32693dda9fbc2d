"""The standard problems as a user would write them: plain functions of one system."""

from torchsa.models import FunctionSimulator


def lost_sales_2():
    def step(state, order, rng):
        stock, coming = state
        net = stock - rng.poisson(5)
        return (max(net, 0) + coming, order), max(net, -4 * net)

    return FunctionSimulator(step, (0, 0), num_actions=16)


def lost_sales_4_step(state, order, rng):
    stock, first, second, third = state
    net = stock - rng.poisson(5)
    return (max(net, 0) + first, second, third, order), max(net, -9 * net)


def lost_sales_4():
    return FunctionSimulator(lost_sales_4_step, (0, 0, 0, 0), num_actions=16)


def lost_sales_geometric():
    def step(state, order, rng):
        stock, first, second = state
        net = stock - (rng.geometric(1 / 6) - 1)
        return (max(net, 0) + first, second, order), max(net, -39 * net)

    return FunctionSimulator(step, (0, 0, 0), num_actions=31)


def dual_sourcing():
    def step(state, orders, rng):
        stock, first, second = state
        slow, fast = orders
        net = stock + fast - rng.integers(5)
        return (net + first, second, slow), 100 * slow + 110 * fast + max(5 * net, -495 * net)

    return FunctionSimulator(step, (0, 0, 0), num_actions=(5, 5))


def serial():
    def step(state, asked, rng):
        shop, depot, factory, coming = state
        to_shop = min(asked[0], depot)
        to_depot = min(asked[1], factory)
        shop += to_shop - max(rng.normal(5, 1), 0)
        depot += to_depot - to_shop
        factory += coming - to_depot
        cost = max(7 * shop, -37.12 * shop) + 4 * depot + 2 * factory
        return (shop, depot, factory, asked[2]), cost

    return FunctionSimulator(step, (0, 0, 0, 0), action_size=3, action_bounds=(0, 15))


def five_periods():
    def step(state, order, rng):
        stock, period = state
        net = stock + order - round(rng.normal(100, 20))
        keeping = max(net, -20 * net) * (2 if period == 4 else 1)
        return (net, period + 1), 50 * (order > 0) + 2 * order + keeping

    return FunctionSimulator(step, (0, 0), num_actions=251, time_limit=5, discount=1)


def criss_cross(arrival, second):
    def step(jobs, serves_last, rng):
        first, middle, last = jobs
        tick = rng.random() * (2 * arrival + second + 4)
        if tick < arrival:
            first += 1
        elif tick < 2 * arrival:
            last += 1
        elif tick < 2 * arrival + 2:
            if first > 0 and not serves_last:
                first -= 1
                middle += 1
        elif tick < 2 * arrival + 2 + second:
            middle = max(middle - 1, 0)
        elif last > 0 and serves_last:
            last -= 1
        return (first, middle, last), sum(jobs)

    def allowed(jobs):
        return jobs[0] > 0 or jobs[2] == 0, jobs[2] > 0

    return FunctionSimulator(step, (0, 0, 0), num_actions=2, action_mask=allowed)


def six_class():
    rates = [9 / 140, 9 / 140, 1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1]
    chances = [rate / sum(rates) for rate in rates]
    next_class = [3, 4, 5, 1, -1, -1]

    def step(jobs, served, rng):
        cost = sum(jobs)
        event = rng.choice(8, p=chances)
        k = event - 2
        if k < 0:
            jobs[2 * event] += 1
        elif jobs[k] > 0 and served[k // 3] == k % 3:
            jobs[k] -= 1
            if next_class[k] >= 0:
                jobs[next_class[k]] += 1
        return jobs, cost

    def allowed(jobs):
        idle = sum(jobs[:3]) == 0, sum(jobs[3:]) == 0
        return [jobs[k] > 0 or idle[k // 3] for k in range(6)]

    return FunctionSimulator(step, [0] * 6, num_actions=(3, 3), action_mask=allowed)


PLAIN = {
    "lost-sales-2": lost_sales_2,
    "lost-sales-4": lost_sales_4,
    "lost-sales-geometric": lost_sales_geometric,
    "dual-sourcing": dual_sourcing,
    "serial": serial,
    "five-periods": five_periods,
    "criss-cross-medium": lambda: criss_cross(0.6, 1.5),
    "criss-cross-heavy": lambda: criss_cross(0.9, 1.0),
    "six-class": six_class,
}
