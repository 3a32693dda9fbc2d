"""The optimum of a finite model, by dynamic and by linear programming."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.models.finite.evaluation import evaluate

if TYPE_CHECKING:
    from torchsa.models.finite.mdp import FiniteMDP

_ROUNDING = 1e-10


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
    method = choice(method or ("dp" if mdp.limits is None else "lp"), "method", ("dp", "lp"))
    if method == "lp":
        table, multipliers = _linear_program(mdp)
    elif mdp.limits is None:
        table, multipliers = policy_iteration(mdp, mdp.all_costs[0]), np.zeros(0)
    else:
        raise InputError("dynamic programming cannot keep to limits; use method='lp'")
    value = evaluate(mdp, table).value
    return Solution(
        mdp.in_own_sign(float(value[0])), *map(torch.from_numpy, (table, value[1:], multipliers))
    )


def policy_iteration(mdp: "FiniteMDP", costs: np.ndarray) -> np.ndarray:
    """Howard's method for any finite model: improve the gain first, and the values among ties."""
    mask = mdp.mask.numpy()
    table = mask / mask.sum(1, keepdims=True)
    # Without a discount, a tie keeps the uniform row: breaking it could close an endless loop.
    break_ties = mdp.discount != 1
    seen = set()
    while (key := hash(table.tobytes())) not in seen:  # rounding alone can make policies cycle
        seen.add(key)
        exact = evaluate(mdp, table, costs[None])
        gain = np.where(mask, exact.gain[0], np.inf)
        slack = _ROUNDING * np.abs(exact.gain).max()
        tied = gain <= gain.min(1, keepdims=True) + slack
        q = np.where(tied, exact.q[0], np.inf)
        change = ((table > 0) & ~tied).any(1)
        if not change.any():
            present = (table * exact.q[0]).sum(1)
            change = q.min(1) < present - _ROUNDING * np.abs(present)
        change |= break_ties
        break_ties = False
        table[change] = 0
        table[change, q.argmin(1)[change]] = 1
    return table


def _linear_program(mdp: "FiniteMDP") -> tuple[np.ndarray, np.ndarray]:
    """Optimise the expected time spent in each pair.

    For the average cost a second set of variables counts the visits made before the chain
    settles, so that only recurrent classes within reach of the start are considered.
    """
    from scipy.optimize import linprog

    allowed = np.flatnonzero(mdp.mask.numpy())
    size, initial = len(allowed), mdp.initial.numpy()
    leaving = sp.csr_array(
        (np.ones(size), (allowed // mdp.num_actions, np.arange(size))), shape=(len(initial), size)
    )
    flow = leaving - (1.0 if mdp.discount is None else mdp.discount) * mdp.moves[allowed].T
    if mdp.discount is None:
        flow = sp.block_array([[flow, None], [leaving, flow]])
        initial = np.concatenate([np.zeros_like(initial), initial])
    costs = np.zeros((len(mdp.all_costs), flow.shape[1]))
    costs[:, :size] = mdp.all_costs.reshape(len(costs), -1)[:, allowed]
    units = np.where(costs.any(1), np.abs(costs).max(1), 1.0)  # the solver's tolerance is absolute
    costs /= units[:, None]
    limits = (
        {} if mdp.limits is None else {"A_ub": costs[1:], "b_ub": mdp.limits.numpy() / units[1:]}
    )
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    result = linprog(costs[0], A_eq=flow, b_eq=initial, options=tight, **limits)
    if result.status == 2 and mdp.limits is not None:
        raise InputError(_infeasible(mdp))
    if not result.success:
        raise InputError(f"the linear program has no solution: {result.message}")

    multipliers = np.abs(result.ineqlin.marginals) * units[0] / units[1:]
    time = np.zeros(mdp.mask.numel())
    time[allowed] = result.x[:size].clip(min=0)
    table = _policy_of(mdp, time.reshape(mdp.mask.shape), multipliers)
    if np.abs(evaluate(mdp, table).value / units - costs @ result.x).max() > 1e-5 * time.sum():
        raise InputError(
            "no stationary policy attains the linear program's optimum, which divides its time "
            "between states that do not communicate under it; give a discount"
        )
    return table, multipliers


def _policy_of(mdp: "FiniteMDP", time: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """States in which the program spends no time take the best action at its prices."""
    total = time.sum(1, keepdims=True)
    visited = total > 1e-9 * total.sum()
    if visited.all():
        return time / total
    priced = policy_iteration(mdp, np.tensordot(np.append(1.0, multipliers), mdp.all_costs, 1))
    return np.where(visited, time / np.where(visited, total, 1), priced)


def _infeasible(mdp: "FiniteMDP") -> str:
    assert mdp.limits is not None
    for index, limit in enumerate(mdp.limits.tolist()):
        least = evaluate(mdp, policy_iteration(mdp, mdp.all_costs[1 + index])).value[1 + index]
        if least > limit:
            return (
                f"the limits are infeasible: constraint {index} is at least {least:.6g} under "
                f"every policy, but its limit is {limit:.6g}; raise it"
            )
    return "the limits are infeasible: each can be met, but no policy meets them all; raise one"
