"""Nine standard problems, with the best cost that is known for each."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torchsa.core.policy import Likeliest, Policy
from torchsa.models.problem import Problem
from torchsa.models.problems.inventories import DualSourcing, FivePeriods, LostSales, SerialChain
from torchsa.models.problems.queues import CrissCross, SixClass
from torchsa.models.simulators.simulation import Simulation


class Standard(NamedTuple):
    make: Callable[[], Any]
    """Its simulator, which has a `rule`, and names its source."""
    rule: str
    rule_cost: float
    """To about 0.1%."""
    reference: float
    standing: str = "the optimum"


_CAPPED = "capped base stock"
_THRESHOLD = "priority with a safety stock"

STANDARD = {
    "lost-sales-2": Standard(LostSales, _CAPPED, 4.4061, 4.3953),
    "lost-sales-4": Standard(partial(LostSales, 4, 9, base_stock=29), _CAPPED, 6.912, 6.8359),
    "lost-sales-geometric": Standard(
        partial(LostSales, 3, 39, "geometric", base_stock=41, cap=10), _CAPPED, 28.247, 27.964
    ),
    "dual-sourcing": Standard(DualSourcing, "capped dual index", 220.447, 220.341),
    "serial": Standard(SerialChain, "echelon base stock", 47.66, 47.66),
    "five-periods": Standard(FivePeriods, "(s, S)", 1558.88, 1558.88),
    "criss-cross-medium": Standard(CrissCross, _THRESHOLD, 2.087, 2.0836),
    "criss-cross-heavy": Standard(
        partial(CrissCross, 0.9, 1.0, safety_stock=6), _THRESHOLD, 15.425, 15.095
    ),
    "six-class": Standard(
        SixClass, "last buffer first served", 14.31, 14.07, "the best fixed priority known"
    ),
}
"""The optima are from dynamic programming, with the states cut off far out."""


class Gaps(NamedTuple):
    """What a policy costs beyond the reference and beyond the rule, as shares of each."""

    gap: float
    gap_to_rule: float
    gap_error: float


def gaps(standard: Standard, problem: Problem, policy: Policy, seed: int) -> Gaps | None:
    """From runs of a sharp policy and of the rule on the same noise.

    None if the problem's objective has been changed, or if the runs do not settle.
    """
    original = Simulation(standard.make())
    if problem.options() != original.options():
        return None
    contrast = original.contrast(original.simulator.rule, Likeliest(policy), seed=seed)
    if not contrast.second.settled:
        return None
    cost = standard.rule_cost + contrast.excess
    reference = standard.reference
    return Gaps(cost / reference - 1, cost / standard.rule_cost - 1, contrast.error / reference)
