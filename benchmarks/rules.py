"""The standard problems' textbook rules with their parameters left open, and poor starts."""

from typing import Any, NamedTuple


class Family(NamedTuple):
    rule: Any
    start: list
    upper: float
    integers: bool = True


def capped_base_stock(state, x):
    level, cap = x
    return max(min(level - sum(state), cap), 0)


def capped_dual_index(state, x):
    fast_level, level, cap = x
    fast = max(min(fast_level - state[0], 4), 0)
    return max(min(level - sum(state) - fast, cap, 4), 0), fast


def echelon_base_stock(state, x):
    shop, depot, factory, coming = state
    wanted = x[0] - shop, x[1] - shop - depot, x[2] - shop - depot - factory - coming
    return min(max(wanted[0], 0), 15), min(max(wanted[1], 0), 15), min(max(wanted[2], 0), 15)


def s_and_s(state, x):
    stock, period = state
    low, high = (x[2], x[3]) if period == 4 else (x[0], x[1])
    return max(min(high - stock, 250), 0) if stock <= low else 0


def safety_stock(jobs, x):
    return int(jobs[2] > 0 and (jobs[1] >= x[0] or jobs[0] == 0))


def priorities(jobs, x):
    """Each station serves its waiting class with the highest rank."""
    picks = [0, 0]
    for station in range(2):
        best = -1
        for k in range(3):
            if jobs[3 * station + k] > 0 and x[3 * station + k] > best:
                best = x[3 * station + k]
                picks[station] = k
    return picks[0], picks[1]


FAMILIES = {
    "lost-sales-2": Family(capped_base_stock, [3, 1], 60),
    "lost-sales-4": Family(capped_base_stock, [3, 1], 60),
    "lost-sales-geometric": Family(capped_base_stock, [3, 1], 60),
    "dual-sourcing": Family(capped_dual_index, [0, 0, 0], 30),
    "serial": Family(echelon_base_stock, [1.0, 1.0, 1.0], 60, integers=False),
    "five-periods": Family(s_and_s, [0, 10, 0, 10], 250),
    "criss-cross-medium": Family(safety_stock, [25], 30),
    "criss-cross-heavy": Family(safety_stock, [25], 30),
    "six-class": Family(priorities, [2, 1, 0, 2, 1, 0], 2),
}
