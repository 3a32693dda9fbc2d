"""Standard problems of inventory control, each with its textbook rule."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsa.core.checks import choice, integer, number


class LostSales:
    """Inventory control with lost sales and a lead time.

    Orders arrive after `lead_time` periods. Stock costs 1 a period, and a lost sale `penalty`.
    The state is the stock, and then the orders on their way, oldest first. Demand has mean 5. From
    Zipkin, "Old and New Methods for Lost-Sales Inventory Systems" (2008).

    Args:
        demand: ``"poisson"`` or ``"geometric"``.
        base_stock: the `rule` orders up to this level, counting what is on its way.
        cap: the most that the `rule` orders at once.
    """

    action_names = ("order",)

    def __init__(
        self,
        lead_time: int = 2,
        penalty: float = 4.0,
        demand: str = "poisson",
        *,
        base_stock: int = 17,
        cap: int = 5,
    ) -> None:
        self.lead_time = integer(lead_time, "lead_time", most=1000)
        self.observation_names = ("stock", *(f"due in {t}" for t in range(1, self.lead_time)))
        self.penalty = number(penalty, "penalty", 0)
        self.demand = choice(demand, "demand", ("poisson", "geometric"))
        self.num_actions = 16 if demand == "poisson" else 31
        self.base_stock = integer(base_stock, "base_stock", least=0)
        self.cap = integer(cap, "cap", 0, self.num_actions - 1)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(n, self.lead_time)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        if self.demand == "poisson":
            return torch.poisson(torch.tensor(5.0).expand(n), generator)
        trials = torch.empty(n).geometric_(1 / 6, generator=generator)
        return trials - 1

    def step(self, state: Tensor, order: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        left = (state[:, 0] - demand).relu()
        lost = (demand - state[:, 0]).relu()
        pipeline = state.roll(-1, 1)
        pipeline[:, -1] = order
        pipeline[:, 0] += left
        return pipeline, left + self.penalty * lost

    def rule(self, state: Tensor) -> Tensor:
        """Capped base stock."""
        shortfall = self.base_stock - state.sum(1)
        return shortfall.clamp(0, self.cap).long()


class DualSourcing:
    """Dual sourcing: buy at 100 a unit for delivery in three periods, or at 110 for it at once.

    Demand is uniform on 0 to 4, and waits if it is not met. Stock costs 5 a period, and a backlog
    495. The state is the net stock, and the two slow orders still to come. The decisions are the
    slow order and the fast one. From Gijsbrechts, Boute, Van Mieghem and Zhang, "Can Deep
    Reinforcement Learning Improve Inventory Management?" (2022).
    """

    num_actions = (5, 5)
    observation_names = ("net stock", "due in 1", "due in 2")
    action_names = ("slow order", "fast order")

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(n, 3)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.randint(0, 5, (n,), generator=generator)

    def step(self, state: Tensor, orders: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        stock, due_next, due_later = state.unbind(1)
        slow, fast = orders.to(state).unbind(1)
        stock = stock + fast - demand
        purchases = 100 * slow + 110 * fast
        keeping = 5 * stock.relu() + 495 * (-stock).relu()
        return torch.stack([stock + due_next, due_later, slow], 1), purchases + keeping

    def rule(self, state: Tensor) -> Tensor:
        """Capped dual index: the stock up to 4 at once, and all up to 10 by 2 slow at most."""
        fast = (4 - state[:, 0]).clamp(0, 4)
        position = state.sum(1) + fast
        slow = (10 - position).clamp(0, 2)
        return torch.stack([slow, fast], 1).long()


class SerialChain:
    """A serial supply chain of three echelons.

    A shop, a depot and a factory. Each asks the next for goods, and gets what that one has.
    Demand is normal, with mean 5 and deviation 1, and waits at 37.12 a period. Stock costs 7, 4
    and 2. The state is the three stocks, and what the factory ordered last. From Snyder and Shen,
    "Fundamentals of Supply Chain Theory" (2019), example 6.1.
    """

    action_size = 3
    action_bounds = (0.0, 15.0)
    observation_names = ("shop stock", "depot stock", "factory stock", "factory on order")
    action_names = ("shop request", "depot request", "factory request")
    levels: Sequence[float] = (6.49, 12.02, 22.71)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(n, 4)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.empty(n).normal_(5, 1, generator=generator).relu()

    def step(self, state: Tensor, requests: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        shipped = torch.minimum(requests[:, :2], state[:, 1:3])
        arriving = torch.cat([shipped, state[:, 3:]], 1)
        leaving = torch.cat([demand[:, None], shipped], 1)
        stocks = state[:, :3] + arriving - leaving
        shop, depot, factory = stocks.unbind(1)
        cost = 7 * shop.relu() + 37.12 * (-shop).relu() + 4 * depot + 2 * factory
        return torch.cat([stocks, requests[:, 2:]], 1), cost

    def rule(self, state: Tensor) -> Tensor:
        """Echelon base stock, which Clark and Scarf (1960) proved optimal."""
        echelons = torch.stack([state[:, :stages].sum(1) for stages in (1, 2, 4)], 1)
        return (state.new_tensor(self.levels) - echelons).clamp(*self.action_bounds)


class FivePeriods:
    """Finite-horizon inventory control with a fixed cost of ordering.

    Five periods of demand near 100, with a charge of 50 for an order and 2 for each unit.
    Stock costs 1 a period and a backlog 20, and both count twice at the end. The state is the net
    stock and the period. From Snyder's stockpyl, the example of its finite-horizon algorithm.
    """

    num_actions = 251
    time_limit = 5
    discount = 1.0
    observation_names = ("net stock", "period")
    action_names = ("order",)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(n, 2)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.empty(n).normal_(100, 20, generator=generator).round()

    def step(self, state: Tensor, order: Tensor, demand: Tensor) -> tuple[Tensor, Tensor]:
        stock, period = state.unbind(1)
        stock = stock + order - demand
        ordering = torch.where(order > 0, 50 + 2 * order, 0)
        keeping = stock.relu() + 20 * (-stock).relu()
        cost = ordering + torch.where(period == 4, 2 * keeping, keeping)
        return torch.stack([stock, period + 1], 1), cost

    def rule(self, state: Tensor) -> Tensor:
        """(s, S), which Scarf (1960) proved optimal: at s or below, order up to S."""
        stock, period = state.unbind(1)
        reorder_point = torch.where(period < 4, 110, 111)
        target = torch.where(period < 4, 133, 126)
        order = (target - stock).clamp(max=self.num_actions - 1)
        return order.where(stock <= reorder_point, 0).long()
