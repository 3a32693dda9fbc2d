"""The optimum of a finite model, by dynamic and by linear programming."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.models.finite.evaluation import Evaluation, evaluate

if TYPE_CHECKING:
    from torchsa.models.finite.mdp import FiniteMDP

_ROUNDING = 1e-10
"""A relative difference below this may come from the linear solver, so it counts as a tie."""
_SOLVER_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
"""The tightest that HiGHS accepts, since a rarely visited state has a tiny occupancy."""
_INFEASIBLE = 2
"""The status by which `scipy.optimize.linprog` says that no point meets the constraints."""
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
    slack = _ROUNDING * np.abs(exact.gain).max()
    least_gain = gain <= gain.min(1, keepdims=True) + slack
    q = np.where(least_gain, exact.q[0], np.inf)
    improves = ((table > 0) & ~least_gain).any(1)
    if not improves.any():
        present = (table * exact.q[0]).sum(1)
        improves = q.min(1) < present - _ROUNDING * np.abs(present)
    return q.argmin(1), improves


class _Program(NamedTuple):
    """Minimise ``costs[0] @ y`` over y ≥ 0, where ``flow @ y = supply``."""

    pairs: np.ndarray
    """The allowed pairs, whose occupancies are the first entries of y."""
    flow: sp.sparray
    supply: np.ndarray
    costs: np.ndarray
    """``[kinds, variables]``, each kind divided by its entry of `units`."""
    units: np.ndarray
    """Each kind's largest cost. The solver's tolerance is absolute, so it needs costs near 1."""


def _linear_program(mdp: "FiniteMDP") -> tuple[np.ndarray, np.ndarray]:
    """The best policy within the limits, and the limits' Lagrange multipliers.

    The variables are the occupation measure y(x, u), the expected time spent in each pair.
    Minimise Σ c y, with Σ c_l y at most limit l; then θ(x, u) = y(x, u) / Σ_a y(x, a). See Altman,
    *Constrained Markov Decision Processes* (1999).
    """
    program = _build_program(mdp)
    result = _run_solver(mdp, program)
    multipliers = np.abs(result.ineqlin.marginals) * program.units[0] / program.units[1:]
    occupancy = np.zeros(mdp.mask.numel())
    occupancy[program.pairs] = result.x[: len(program.pairs)].clip(min=0)
    table = _policy_of(mdp, occupancy.reshape(mdp.mask.shape), multipliers)

    attained = evaluate(mdp, table).value / program.units
    promised = program.costs @ result.x
    if np.abs(attained - promised).max() > _LARGEST_GAP * occupancy.sum():
        raise InputError(
            "no stationary policy attains the linear program's optimum, which divides its time "
            "between states that do not communicate under it; give a discount"
        )
    return table, multipliers


def _build_program(mdp: "FiniteMDP") -> _Program:
    pairs = np.flatnonzero(mdp.mask.numpy())
    flow, supply = _balance_equations(mdp, pairs)
    kinds = len(mdp.all_costs)
    costs = np.zeros((kinds, flow.shape[1]))
    costs[:, : len(pairs)] = mdp.all_costs.reshape(kinds, -1)[:, pairs]
    units = np.where(costs.any(1), np.abs(costs).max(1), 1.0)
    costs /= units[:, None]
    return _Program(pairs, flow, supply, costs, units)


def _balance_equations(mdp: "FiniteMDP", pairs: np.ndarray) -> tuple[sp.sparray, np.ndarray]:
    """The two sides of Σ_u y(j, u) - ρ Σ_(x, u) P(j | x, u) y(x, u) = initial(j), for each state j.

    For the average cost, ρ is 1 and the right side is 0. A second set of variables then counts the
    visits made before the chain settles, so that only recurrent classes within reach of the start
    are considered (Hordijk and Kallenberg, 1979).
    """
    initial = mdp.initial.numpy()
    size = len(pairs)
    state = pairs // mdp.num_actions
    leaving = sp.csr_array((np.ones(size), (state, np.arange(size))), shape=(len(initial), size))
    entering = mdp.moves[pairs].T
    if mdp.discount is not None:
        return leaving - mdp.discount * entering, initial
    balance = leaving - entering
    flow = sp.block_array([[balance, None], [leaving, balance]])
    return flow, np.concatenate([np.zeros_like(initial), initial])


def _run_solver(mdp: "FiniteMDP", program: _Program) -> Any:
    """SciPy's result for the program within the model's limits, if there is a solution."""
    from scipy.optimize import linprog

    constraints = {"A_eq": program.flow, "b_eq": program.supply}
    if mdp.limits is not None:
        constraints["A_ub"] = program.costs[1:]
        constraints["b_ub"] = mdp.limits.numpy() / program.units[1:]
    result = linprog(program.costs[0], options=_SOLVER_OPTIONS, **constraints)
    if result.status == _INFEASIBLE and mdp.limits is not None:
        raise InputError(_why_infeasible(mdp))
    if not result.success:
        raise InputError(f"the linear program has no solution: {result.message}")
    return result


def _policy_of(mdp: "FiniteMDP", occupancy: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """States in which the program spends no time take the best action for the Lagrangian."""
    by_state = occupancy.sum(1, keepdims=True)
    visited = by_state > _LEAST_OCCUPANCY * by_state.sum()
    table = occupancy / np.where(visited, by_state, 1)
    if visited.all():
        return table
    lagrangian = np.tensordot(np.append(1.0, multipliers), mdp.all_costs, 1)
    return np.where(visited, table, policy_iteration(mdp, lagrangian))


def _why_infeasible(mdp: "FiniteMDP") -> str:
    assert mdp.limits is not None
    for index, limit in enumerate(mdp.limits.tolist()):
        kind = 1 + index
        best_for_constraint = policy_iteration(mdp, mdp.all_costs[kind])
        least = evaluate(mdp, best_for_constraint).value[kind]
        if least > limit:
            return (
                f"the limits are infeasible: constraint {index} is at least {least:.6g} under "
                f"every policy, but its limit is {limit:.6g}; raise it"
            )
    return "the limits are infeasible: each can be met, but no policy meets them all; raise one"
