"""Training under limits, against linear programs."""

import pathlib
import statistics
import sys
import time
import warnings

import numpy as np
from harness import table, two_at_a_time

from torchsa.trainers import train

sys.path.append(str(pathlib.Path(__file__).parent.parent / "tests"))
from limited import LIMITED

SEEDS = range(5)
SHOWN = {
    "rare": "a queue that loses a job in at most 1 step of 2,000",
    "twelve": "a roster, with a limit for each of twelve hours",
    "fill": "a shop, with a fill rate of 95%",
}


def _run(job):
    name, seed = job
    system = LIMITED[name]
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        result = train(system.simulator(), seed=seed)
    seconds = time.perf_counter() - began
    (least, multipliers), (cost, excess) = system.optimum(), system.exact(result.policy)
    miss = np.abs(result.multipliers / multipliers - 1).max()
    print(
        *job, f"{cost / least - 1:.2%} {excess.max():+.2%} {miss:.0%} {seconds:.0f} s", flush=True
    )
    return cost / least - 1, excess.max(), miss, seconds


def limits():
    """Limits.

    `train` with its defaults on the plain functions of `tests/limited.py`, on seeds 0 to 4, with
    one core each. The policy's cost and its limits are worked out exactly from its probabilities,
    and the gap is from the linear program's optimum. The excess is the most that any seed passes
    any limit, as a share of its bound or, for the fill rate, of the 5% that it leaves. Below 0 all
    are kept. The method was developed on these three.
    """
    runs = two_at_a_time(_run, [(name, seed) for seed in SEEDS for name in SHOWN])
    rows = []
    for name, shown in SHOWN.items():
        gaps, excess, misses, seconds = zip(*(runs[name, seed] for seed in SEEDS), strict=True)
        shares = (f"{share:.2%}" for share in (statistics.median(gaps), max(gaps), max(excess)))
        rows.append([shown, *shares, f"{max(misses):.0%}", round(max(seconds))])
    header = ["problem", "median gap", "worst", "excess", "multipliers' worst error", "seconds"]
    return table(header, rows)


BENCHMARKS = [limits]
