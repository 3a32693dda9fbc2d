"""SimOpt's simulation models as problems for any optimizer, and SimOpt's own solvers."""

import functools
import os

import numpy as np

os.environ.setdefault("MRG32K3A_BACKEND", "rust")  # the same numbers, sooner
_SCORING_STREAM = 0
_FIRST_RUN_STREAM = 3  # SimOpt's solvers use the same ones


class Model:
    """With SimOpt's own start, bounds and budget. One evaluation is one replication."""

    seeded = True

    def __init__(self, name, scoring):
        from simopt.directory import problem_directory

        self.name = name
        self.scoring = scoring
        self.problem = problem_directory[f"{name}-1"]()
        self.budget = self.problem.factors["budget"]
        self.x0 = np.array(self.problem.factors["initial_solution"], float)
        self.bounds = tuple(
            np.array(side, float) for side in (self.problem.lower_bounds, self.problem.upper_bounds)
        )

    def objective(self, run):
        return functools.partial(self._cost, stream=_FIRST_RUN_STREAM + run, replications=1)

    def score(self, x):
        return self._cost(x, 0, _SCORING_STREAM, self.scoring)

    def _cost(self, x, seed, stream, replications):
        from mrg32k3a.mrg32k3a import MRG32k3a
        from simopt.base import Solution

        solution = Solution(tuple(x.tolist()), self.problem)
        sources = range(self.problem.model.n_rngs)
        generators = [MRG32k3a(s_ss_sss_index=[stream, source, seed]) for source in sources]
        solution.attach_rngs(generators, copy=False)
        self.problem.simulate(solution, replications)
        (sign,) = self.problem.minmax
        return -sign * float(solution.objectives.mean())


def _solve(name, model, run):
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import _run_mrep

    history, _ = _run_mrep(solver_directory[name](), model.problem, run)
    return np.array(history["solution"].iloc[-1], float)


SOLVERS = {
    "ASTRO-DF": functools.partial(_solve, "ASTRODF"),
    "STRONG": functools.partial(_solve, "STRONG"),
    "Nelder-Mead": functools.partial(_solve, "NELDMD"),
}
