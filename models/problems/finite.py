"""Ready-made finite problems."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from torchsa.core.checks import check_size, integer, number, positive
from torchsa.core.errors import InputError
from torchsa.models.finite.mdp import FiniteMDP
from torchsa.models.finite.outcomes import Entries, check_pairs
from torchsa.numerics.random import resolve_seed

PAPER_POLICY = ((0.2, 0.6, 0.2), (0.4, 0.4, 0.2))
"""The policy at which the paper compares its estimators on `two_state`."""


def two_state(*, limit: float | None = None, discount: float | None = None) -> FiniteMDP:
    """The paper's example, with two states and three actions.

    `limit` is the largest share of the time for which the second action may be used.

    >>> round(two_state().solve().value, 6)
    -361.538462
    """
    transitions = [[[0.9, 0.1], [0.2, 0.8]], [[0.3, 0.7], [0.6, 0.4]], [[0.5, 0.5], [0.1, 0.9]]]
    costs = [[-50, -200, -10], [-3, -500, 0]]
    if limit is None:
        return FiniteMDP(transitions, costs, discount=discount)
    uses_second_action = [[0, 1, 0], [0, 1, 0]]
    return FiniteMDP(
        transitions,
        costs,
        discount=discount,
        constraint_costs=[uses_second_action],
        limits=[number(limit, "limit") * _total_of_ones(discount)],
    )


def _total_of_ones(discount: float | None) -> float:
    """What a cost of 1 a step comes to, by this criterion."""
    if discount is None or discount == 1:
        return 1
    return 1 / (1 - discount)


def queue(
    capacity: int = 29,
    *,
    arrival: float = 0.45,
    service: Sequence[float] = (0.3, 0.5, 0.8),
    service_costs: Sequence[float] = (0.0, 3.0, 12.0),
    holding_cost: float = 1.0,
    discount: float | None = None,
) -> FiniteMDP:
    """Choose how fast to serve a queue, paying for speed and for each customer who waits.

    In each step a customer arrives with probability `arrival`, and one who was already there
    leaves with probability ``service[action]``. Arrivals beyond `capacity` are turned away.
    """
    if len(service) != len(service_costs):
        raise InputError("service and service_costs must have one entry for each action")
    check_pairs(integer(capacity, "capacity") + 1, len(service))
    length = np.arange(capacity + 1)
    arrival = number(arrival, "arrival", 0, 1)
    matrices = []
    for rate in service:
        departure = number(rate, "service", 0, 1) * (length > 0)
        grows = arrival * (1 - departure) * (length < capacity)
        shrinks = departure * (1 - arrival)
        stays = 1 - grows - shrinks
        matrices.append(sp.diags_array([shrinks[1:], stays, grows[:-1]], offsets=[-1, 0, 1]))
    costs = holding_cost * length[:, None] + np.asarray(service_costs)
    return FiniteMDP(matrices, costs, initial=length == 0, discount=discount)


def inventory(
    capacity: int = 20,
    *,
    demand: float = 4.0,
    order_cost: float = 8.0,
    unit_cost: float = 1.0,
    holding_cost: float = 0.4,
    shortage_cost: float = 6.0,
    discount: float | None = None,
) -> FiniteMDP:
    """Choose how much to order, against Poisson demand with mean `demand`.

    The state is the stock and the action the order, which arrives at once and must fit within
    `capacity`. Any order costs `order_cost`, plus `unit_cost` a unit. Each unit left after the
    demand costs `holding_cost`, and each sale lost costs `shortage_cost`.
    """
    from scipy.stats import poisson

    check_size((integer(capacity, "capacity") + 1) ** 3, "the inventory", "Lower the capacity.")
    units = np.arange(capacity + 1)
    # leftover[s, j] is the chance that j of s units are left after the demand.
    leftover = poisson.pmf(units[:, None] - units, positive(demand, "demand"))
    leftover[:, 0] = poisson.sf(units - 1, demand)
    mean_leftover = leftover @ units
    mean_lost_sales = demand - units + mean_leftover
    stock_costs = holding_cost * mean_leftover + shortage_cost * mean_lost_sales
    ordering_costs = order_cost * (units > 0) + unit_cost * units

    stock_plus_order = units[:, None] + units
    on_hand = stock_plus_order.clip(max=capacity)
    return FiniteMDP(
        leftover[on_hand.T],
        ordering_costs + stock_costs[on_hand],
        mask=stock_plus_order <= capacity,
        initial=units == 0,
        discount=discount,
    )


def random_mdp(
    states: int = 20,
    actions: int = 4,
    *,
    successors: int = 5,
    seed: int | None = 0,
    discount: float | None = None,
) -> FiniteMDP:
    """A sparse problem in which each pair leads to a few random states, with costs in [0, 1)."""
    shape = (integer(actions, "actions"), integer(states, "states"))
    check_pairs(states, actions)
    size = actions * states * integer(successors, "successors")
    check_size(size, "the transitions", "Use fewer successors.")
    random = np.random.default_rng(resolve_seed(seed))
    action, state = (np.repeat(index, successors) for index in np.indices(shape))
    probability = random.dirichlet(np.ones(successors), shape).ravel()
    target = random.integers(states, size=size)
    entries = Entries((actions, states, states), action, state, target, probability)
    costs = random.random((states, actions))
    return FiniteMDP(entries, costs, discount=discount)


def transmission(
    capacity: int = 10,
    *,
    arrival: float = 0.4,
    power: Sequence[float] = (1.0, 2.5, 6.0),
    persistence: float = 0.7,
    delay_limit: float = 4.0,
    discount: float | None = None,
) -> FiniteMDP:
    """Choose when to transmit over a fading channel: least power, within a limit on the delay.

    The state is ``packets * len(power) + channel``. Action 1 sends a packet, for the channel's
    `power`, and a full buffer must send. The channel stays with probability `persistence`, and is
    otherwise drawn anew. By Little's law the mean delay, in steps, is packets over `arrival`.
    """
    channels = len(power)
    arrival = number(arrival, "arrival", 0, 1, above=True)
    levels = integer(capacity, "capacity") + 1
    check_pairs(levels * channels, 2)
    channel_stays = number(persistence, "persistence", 0, 1) * np.eye(channels)
    fading = channel_stays + (1 - persistence) / channels
    arrivals = [1 - arrival, arrival]
    waiting = sp.diags_array(arrivals, offsets=[0, 1], shape=(levels, levels))
    sending = sp.diags_array(arrivals, offsets=[-1, 0], shape=(levels, levels))

    packets = np.repeat(np.arange(levels), channels)
    power_by_state = np.tile(power, levels)
    delay = packets / arrival
    return FiniteMDP(
        [sp.kron(waiting, fading), sp.kron(sending, fading)],
        np.outer(power_by_state, [0, 1]),
        mask=np.stack([packets < capacity, packets > 0], 1),
        initial=(packets == 0) / channels,
        constraint_costs=np.stack([delay, delay], 1)[None],
        limits=[_total_of_ones(discount) * positive(delay_limit, "delay_limit")],
        discount=discount,
    )


def replacement(
    levels: int = 20,
    *,
    wear: float = 0.5,
    running_cost: float = 1.0,
    price: float = 40.0,
    discount: float | None = 0.95,
) -> FiniteMDP:
    """Keep (0) or replace (1) a machine. The best action increases with the state.

    A machine that is kept costs `running_cost` times its level of wear, which rises by one with
    probability `wear`. A new one costs `price`, and starts at level 0.
    """
    check_pairs(integer(levels, "levels", least=2), 2)
    level = np.arange(levels)
    rises = number(wear, "wear", 0, 1) * (level < levels - 1)
    kept = sp.diags_array([1 - rises, rises[:-1]], offsets=[0, 1])
    renewed = sp.csr_array((np.ones(levels), (level, np.zeros_like(level))), shape=kept.shape)
    costs = np.stack([running_cost * level, np.full(levels, price)], 1)
    return FiniteMDP([kept, renewed], costs, discount=discount)
