"""The linear program over occupation measures, and the scaling that its solver needs."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy.sparse as sp

from torchsa.core.errors import InputError

if TYPE_CHECKING:
    from torchsa.models.finite.mdp import FiniteMDP

_SOLVER_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
"""The tightest that HiGHS accepts, since a rarely visited state has a tiny occupancy."""
_INFEASIBLE = 2
"""The status by which `scipy.optimize.linprog` says that no point meets the constraints."""
SMALLEST_ENTRY = 1e-9
"""HiGHS takes a smaller entry of the matrix for 0."""
_UNIT_SLACK = 1e3
"""Units within this factor of what the solution pays leave it accurate to seven digits."""
_LARGEST_COST = 1e14
"""In units. The square root of this still leaves a variable's flow above `SMALLEST_ENTRY`."""
_MOST_PASSES = 8


class Occupation(NamedTuple):
    """An optimum of the program."""

    occupancy: np.ndarray
    """``[states, actions]``: the expected time in each pair."""
    costs: np.ndarray
    """``[kinds]``."""
    multipliers: np.ndarray
    units: np.ndarray
    """For each kind, about what a step costs. The solver's errors are a small share of this."""


class Program:
    """Minimise Σ c y over the occupation measure y(x, u) ≥ 0, with Σ c_l y at most limit l.

    Then θ(x, u) = y(x, u) / Σ_a y(x, a). See Altman, *Constrained Markov Decision Processes*
    (1999).
    """

    def __init__(self, mdp: "FiniteMDP") -> None:
        self._mdp = mdp
        self._pairs = np.flatnonzero(mdp.mask.numpy())
        self._flow, self._supply = _balance_equations(mdp, self._pairs)
        kinds = len(mdp.all_costs)
        self._costs = np.zeros((kinds, self._flow.shape[1]))
        self._costs[:, : len(self._pairs)] = mdp.all_costs.reshape(kinds, -1)[:, self._pairs]

    @property
    def loses_chances(self) -> bool:
        sizes = np.abs(self._flow.tocoo().data)
        return bool(((sizes > 0) & (sizes <= SMALLEST_ENTRY)).any())

    def solve(self) -> Occupation | None:
        """None if no point meets the limits.

        The solver's tolerances are absolute, so it needs costs near 1. But the largest may be a
        penalty that is never paid, so it is solved again in units of what its answer does pay.
        """
        sizes = np.abs(self._costs)
        units = np.where(sizes.any(1), sizes.max(1), 1.0)
        least = np.where(sizes > 0, sizes, units[:, None]).min(1)
        best = None
        for _ in range(_MOST_PASSES):
            found = self._solve_in(units)
            best = found or best
            paid = least
            if found is not None:
                shares = found.occupancy.ravel()[self._pairs] / found.occupancy.sum()
                paid = np.maximum(sizes[:, : len(shares)] @ shares, least)
            if (np.maximum(units / paid, paid / units) <= _UNIT_SLACK).all():
                return found
            units = paid
        return best

    def _solve_in(self, units: np.ndarray) -> Occupation | None:
        """A variable whose costs are far above the units is stretched, to shrink its column."""
        from scipy.optimize import linprog

        mdp = self._mdp
        costs = (self._costs / units[:, None]).clip(-_LARGEST_COST, _LARGEST_COST)
        stretch = np.maximum(np.abs(costs).max(0) / _UNIT_SLACK, 1) ** 0.5
        costs /= stretch
        constraints = {"A_eq": self._flow @ sp.diags_array(1 / stretch), "b_eq": self._supply}
        if mdp.limits is not None:
            constraints |= {"A_ub": costs[1:], "b_ub": mdp.limits.numpy() / units[1:]}
        result = linprog(costs[0], options=_SOLVER_OPTIONS, **constraints)
        if result.status == _INFEASIBLE:
            return None
        if not result.success:
            raise InputError(f"the linear program has no solution: {result.message}")
        times = result.x.clip(min=0) / stretch
        times[(stretch > 1) & (times < SMALLEST_ENTRY**1.3 * times.sum())] = 0
        occupancy = np.zeros(mdp.mask.numel())
        occupancy[self._pairs] = times[: len(self._pairs)]
        multipliers = np.abs(result.ineqlin.marginals) * units[0] / units[1:]
        paid = self._costs @ times
        return Occupation(occupancy.reshape(mdp.mask.shape), paid, multipliers, units)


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
