"""`minimize` beside cma, nevergrad and SimOpt's solvers."""

import functools
import logging
import multiprocessing
import time
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from harness import seconds, table
from noisy_peers import PEERS
from noisy_problems import NEW_SHAPES, Drawn
from simopt_models import SOLVERS, Model

from torchsa.trainers import minimize

RUNS = 5
FLOOR = 1e-6


def ours(problem, run):
    options = {"bounds": problem.bounds, "common_random_numbers": problem.seeded}
    return minimize(problem.objective(run), problem.x0, problem.budget, seed=run, **options).x


def _on_all_cores(function, items):
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as pool:
        return list(pool.map(function, items))


def _shares_left(number):
    warnings.simplefilter("ignore")
    problem = Drawn(number, NEW_SHAPES)
    solvers = {"torchsa": ours, **PEERS}
    return {
        name: [max(problem.left(solver(problem, run)), FLOOR) for run in range(RUNS)]
        for name, solver in solvers.items()
    }


def noisy_functions():
    """`minimize` on test functions.

    Twelve shapes that played no part in choosing the defaults, each drawn five times in 2 to 40
    dimensions, with 1,000 to 8,000 evaluations. The noise is additive, multiplicative, heavy or
    skewed, and the boxes, starts and units vary. A ratio is the median share of the start's excess
    that 5 runs leave, over that of the problem's best peer, picked after the fact. Shares below
    10⁻⁶ count as that. The peers are nevergrad's TBPSA, and cma with 1, 4 and 10 times its
    population.
    """
    count = len(NEW_SHAPES)
    numbers = [lap * count + shape for shape in range(count) for lap in (0, 1, 2, 3, 7)]
    results = []
    for number, left in zip(numbers, _on_all_cores(_shares_left, numbers), strict=True):
        own = left.pop("torchsa")
        peer = min(left, key=lambda name: np.median(left[name]))
        ratio = np.median(own) / np.median(left[peer])
        results.append((ratio, max(own) > 1, Drawn(number, NEW_SHAPES), peer))

    def row(label, group):
        ratios = np.array([ratio for ratio, *_ in group])
        ratio, _, problem, peer = group[ratios.argmax()]
        within = f"{(ratios <= 1.5).sum()} of {len(ratios)}"
        worse = sum(is_worse for _, is_worse, *_ in group)
        mean = float(np.exp(np.log(ratios).mean()))
        return [label, within, mean, worse, float(ratio), f"{problem.name}; {peer}"]

    rows = [row(name, [r for r in results if r[2].shape_name == name]) for name in NEW_SHAPES]
    header = ["shape", "within 1.5", "geometric mean", "with a run worse than its start"]
    header += ["worst ratio", "its shape, size and noise; the peer"]
    return table(header, [*rows, row("**all**", results)])


def _model_costs(job):
    logging.disable()
    warnings.simplefilter("ignore")
    model = Model(*job)
    solvers = {"torchsa": ours, "cma": PEERS["cma"], "cma × 4": PEERS["cma × 4"], **SOLVERS}
    costs = {
        name: np.array([model.score(solver(model, run)) for run in range(RUNS)])
        for name, solver in solvers.items()
    }
    return model.score(model.x0), costs


def simopt():
    """`minimize` on SimOpt's models.

    Each has its own start, bounds and budget, and all solvers use common random numbers. The share
    of the start's excess that is left in 5 runs, above the best point that any run found, is scored
    on other replications. The peers are cma with 1 and 4 times its population, and SimOpt's
    ASTRO-DF, STRONG and Nelder-Mead. The last four models played no part in choosing the defaults.
    """
    jobs = [("SAN", 2000), ("FIXEDSAN", 2000), ("IRONORECONT", 1000), ("SSCONT", 1000)]
    jobs += [("CNTNEWS", 4000), ("PARAMESTI", 4000)]
    jobs += [("AMBULANCE", 300), ("MM1", 300), ("DYNAMNEWS", 1000), ("EXAMPLE", 100)]
    rows = []
    for (name, _), (start, costs) in zip(jobs, _on_all_cores(_model_costs, jobs), strict=True):
        least = min(runs.min() for runs in costs.values())
        left = {solver: (runs - least) / (start - least) for solver, runs in costs.items()}
        own = left.pop("torchsa")
        peer = min(left, key=lambda solver: np.median(left[solver]))
        shares = [np.median(own), own.max(), np.median(left[peer]), left[peer].max()]
        rows.append([name, *(f"{share:.3f}" for share in shares), peer])
    return table(["model", "median", "worst", "best peer's median", "its worst", "peer"], rows)


def minimize_overhead():
    """`minimize`'s own work.

    Microseconds for each of 3,000 evaluations of a noisy sphere, the function included, beside cma
    with its defaults. Memory is the peak of what a run allocates.
    """
    import cma

    random = np.random.default_rng(0)
    budget = 3000

    def sphere(x):
        return float(x @ x) + random.normal()

    def peer(size):
        search = cma.CMAEvolutionStrategy(np.ones(size), 0.5, {"verbose": -9})
        for _ in range(budget // search.popsize):
            points = search.ask()
            search.tell(points, [sphere(point) for point in points])

    rows = []
    for size in 2, 10, 40, 1000, 4000, 16000:
        own = functools.partial(minimize, sphere, np.ones(size), budget)
        runs = [own, functools.partial(peer, size)] if size <= 40 else [own]
        times = [1e6 * each / budget for each in seconds(*runs, repeats=3)]
        tracemalloc.start()
        own()
        peak = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        rows.append([size, times[0], times[1] if times[1:] else "", peak])
    return table(["dimensions", "µs", "cma", "MB"], rows)


def minimize_workers():
    """`minimize` with workers.

    1,000 evaluations of a function of an array, which keeps a core busy for 20 ms. Starting the
    workers is included.
    """

    def busy(x, seed):
        until = time.process_time() + 0.02
        while time.process_time() < until:
            pass
        return ((x - np.random.default_rng(seed).normal(size=x.shape)) ** 2).sum()

    rows = []
    for count in 1, 2:
        began = time.perf_counter()
        minimize(busy, np.ones(3), 1000, common_random_numbers=True, workers=count)
        took = time.perf_counter() - began
        rows.append([count, took, rows[0][1] / took if rows else 1.0])
    return table(["workers", "seconds", "ratio"], rows)


BENCHMARKS = [noisy_functions, simopt, minimize_overhead, minimize_workers]
