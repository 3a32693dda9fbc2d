"""The optimum of a finite model, by dynamic and by linear programming."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.models.finite.evaluation import Evaluation, evaluate
from torchsa.models.finite.occupation import SMALLEST_ENTRY, Occupation, Program
from torchsa.numerics.rounding import SOLVER_ROUNDING

if TYPE_CHECKING:
    from torchsa.models.finite.mdp import FiniteMDP

_LEAST_OCCUPANCY = 1e-9
"""A smaller share of the time is within ten of the solver's tolerances, so it counts as none."""
_LARGEST_GAP = 1e-5
"""Between the program's scaled cost a step and its policy's. Rounding leaves far less."""


@dataclass(frozen=True)
class Solution:
    """An exact optimum."""

    value: float
    """In the problem's own sign."""
    policy: Tensor
    """``[states, actions]`` probabilities."""
    constraints: Tensor
    """Each constraint's cost under the policy; empty without limits."""
    multipliers: Tensor
    """How much the optimum improves for each unit by which a limit is raised."""


def solve(mdp: "FiniteMDP", method: str | None) -> Solution:
    """By ``"dp"`` or ``"lp"``. Only the linear program can keep to limits."""
    default = "dp" if mdp.limits is None else "lp"
    method = choice(method or default, "method", ("dp", "lp"))
    if method == "lp":
        table, multipliers = _linear_program(mdp)
    elif mdp.limits is None:
        table = policy_iteration(mdp, mdp.all_costs[0])
        multipliers = np.zeros(0)
    else:
        raise InputError("dynamic programming cannot keep to limits; use method='lp'")
    value = evaluate(mdp, table).value
    return Solution(
        value=mdp.in_own_sign(float(value[0])),
        policy=torch.from_numpy(table),
        constraints=torch.from_numpy(value[1:]),
        multipliers=torch.from_numpy(multipliers),
    )


def policy_iteration(mdp: "FiniteMDP", costs: np.ndarray) -> np.ndarray:
    """The best policy for ``costs[state, action]``, as a table of probabilities.

    Evaluate the policy, set μ(x) ← argmin_u Q(x, u) among the actions of least gain, and repeat.
    This is the multichain form of Howard's method (1960), so any finite model will do: see
    Puterman, *Markov Decision Processes* (1994), chapter 9.
    """
    mask = mdp.mask.numpy()
    table = mask / mask.sum(1, keepdims=True)
    # Without a discount, a tie keeps the uniform row: breaking it could close an endless loop.
    break_ties = mdp.discount != 1
    seen = set()
    while (key := hash(table.tobytes())) not in seen:  # rounding alone can make policies cycle
        seen.add(key)
        best_action, change = _improvement(table, evaluate(mdp, table, costs[None]), mask)
        if break_ties:
            change[:] = True
            break_ties = False
        table[change] = 0
        table[change, best_action[change]] = 1
    return table


def _improvement(
    table: np.ndarray, exact: Evaluation, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each state's best action, and whether to switch to it.

    Q-factors are a reason to switch only once no state can lower its gain.
    """
    gain = np.where(mask, exact.gain[0], np.inf)
    slack = SOLVER_ROUNDING * np.abs(exact.gain).max()
    least_gain = gain <= gain.min(1, keepdims=True) + slack
    q = np.where(least_gain, exact.q[0], np.inf)
    improves = ((table > 0) & ~least_gain).any(1)
    if not improves.any():
        present = (table * exact.q[0]).sum(1)
        improves = q.min(1) < present - SOLVER_ROUNDING * np.abs(present)
    return q.argmin(1), improves


def _linear_program(mdp: "FiniteMDP") -> tuple[np.ndarray, np.ndarray]:
    """The best policy within the limits, and the limits' Lagrange multipliers."""
    program = Program(mdp)
    found = program.solve()
    if found is None:
        _check_each_limit(mdp)
        failure = "the limits are infeasible: each can be met, but no policy meets them all"
        failure += "; raise one"
    else:
        table = _policy_of(mdp, found.occupancy, found.multipliers)
        tolerance = _LARGEST_GAP * found.occupancy.sum() * found.units
        attained = (np.abs(evaluate(mdp, table).value - found.costs) <= tolerance).all()
        if attained and (not program.loses_chances or _is_optimal(mdp, found, tolerance)):
            return table, found.multipliers
        failure = (
            "no stationary policy attains the linear program's optimum, which divides its time "
            "between states that do not communicate under it; give a discount"
        )
    if not program.loses_chances:
        raise InputError(failure)
    if mdp.limits is None:
        return policy_iteration(mdp, mdp.all_costs[0]), np.zeros(0)
    raise InputError(
        f"some chances are below {SMALLEST_ENTRY:g}, which is too small for the linear program, "
        f"and they may decide the answer; round them to 0, or give a discount. Without them, "
        f"{failure if found is None else 'its policy is not the best'}"
    )


def _is_optimal(mdp: "FiniteMDP", found: Occupation, tolerance: np.ndarray) -> bool:
    """By duality, no policy within the limits costs less than the Lagrangian's least value."""
    prices = np.append(1.0, found.multipliers)
    least = prices @ evaluate(mdp, _best_for_lagrangian(mdp, found.multipliers)).value
    return bool(prices @ (found.costs - tolerance) <= least)


def _best_for_lagrangian(mdp: "FiniteMDP", multipliers: np.ndarray) -> np.ndarray:
    return policy_iteration(mdp, np.tensordot(np.append(1.0, multipliers), mdp.all_costs, 1))


def _policy_of(mdp: "FiniteMDP", occupancy: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """States in which the program spends no time take the best action for the Lagrangian."""
    by_state = occupancy.sum(1, keepdims=True)
    visited = by_state > _LEAST_OCCUPANCY * by_state.sum()
    table = occupancy / np.where(visited, by_state, 1)
    if visited.all():
        return table
    return np.where(visited, table, _best_for_lagrangian(mdp, multipliers))


def _check_each_limit(mdp: "FiniteMDP") -> None:
    limits = [] if mdp.limits is None else mdp.limits.tolist()
    for index, limit in enumerate(limits):
        kind = 1 + index
        best_for_constraint = policy_iteration(mdp, mdp.all_costs[kind])
        least = evaluate(mdp, best_for_constraint).value[kind]
        if least > limit:
            raise InputError(
                f"the limits are infeasible: constraint {index} is at least {least:.6g} under "
                f"every policy, but its limit is {limit:.6g}; raise it"
            )
