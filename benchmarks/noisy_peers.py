"""Other optimizers of noisy functions. Each takes a problem and a run's number, and returns x."""

import functools
import itertools
import warnings

import numpy as np


def first_steps(problem):
    """A fifth of the box, else half the start, else 1."""
    lower, upper = problem.bounds
    steps = np.where(problem.x0 != 0, abs(problem.x0) / 2, 1.0)
    return np.where(np.isfinite(upper - lower), (upper - lower) / 5, steps)


def cma_es(problem, run, times):
    """With so many times its default population. A generation shares its random numbers."""
    import cma

    steps = first_steps(problem)
    start = problem.x0 / steps
    lower, upper = (side / steps for side in problem.bounds)
    if len(start) == 1:  # cma needs two coordinates, so it gets an idle one
        start, lower, upper = np.append(start, 0), np.append(lower, -9), np.append(upper, 9)
    options = {"popsize": times * (4 + int(3 * np.log(len(start)))), "seed": run + 1, "verbose": -9}
    if np.isfinite([lower, upper]).any():
        options["bounds"] = [lower.tolist(), upper.tolist()]
    search = cma.CMAEvolutionStrategy(start, 1, options)
    objective = problem.objective(run)

    def in_units(point):
        return (point[: len(steps)] * steps).clip(*problem.bounds)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for generation in range(problem.budget // search.popsize):
            points = search.ask()
            seed = [generation * 7919] * problem.seeded
            search.tell(points, [float(objective(in_units(point), *seed)) for point in points])
            if search.sigma * search.D.max() < 1e-12:
                break
    return in_units(search.result.xfavorite)


def tbpsa(problem, run):
    import nevergrad

    steps = first_steps(problem)
    array = nevergrad.p.Array(init=problem.x0 / steps)
    if np.isfinite(problem.bounds).all():
        array.set_bounds(*(side / steps for side in problem.bounds)).set_mutation(sigma=1)
    array.random_state.seed(run)
    search = nevergrad.optimizers.TBPSA(array, budget=problem.budget)
    objective = problem.objective(run)
    seeds = itertools.count(0, 7919)
    for _ in range(problem.budget):
        point = search.ask()
        x = (point.value * steps).clip(*problem.bounds)
        search.tell(point, float(objective(x, *[next(seeds)] * problem.seeded)))
    return (search.provide_recommendation().value * steps).clip(*problem.bounds)


PEERS = {
    "cma": functools.partial(cma_es, times=1),
    "cma × 4": functools.partial(cma_es, times=4),
    "cma × 10": functools.partial(cma_es, times=10),
    "TBPSA": tbpsa,
}
