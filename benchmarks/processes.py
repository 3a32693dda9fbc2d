"""Start-up, and several ranks."""

import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time
from functools import partial

from harness import seconds, table

from torchsa.models import problems


class Busy(problems.CartPole):
    """A simulator whose step keeps one core busy for some milliseconds."""

    def step(self, state, action, noise):
        sum(k * k for k in range(60_000))
        return super().step(state, action, noise)


def _command(*arguments, launcher=(), **variables):
    here = {"PYTHONPATH": str(pathlib.Path(__file__).parent)}
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *launcher, "-m", "torchsa", *arguments]
        return subprocess.check_output(command, cwd=folder, env=os.environ | here | variables)


def ranks():
    """Two ranks.

    `torchrun -m torchsa train` over gloo on loopback, one thread a rank, for 25 batches on a
    cart-pole whose step keeps a core busy. The best of two runs.
    """
    rows = []
    for count in 1, 2:
        launcher = (
            "-m",
            "torch.distributed.run",
            "--master-addr=127.0.0.1",
            f"--nproc-per-node={count}",
        )
        arguments = (
            "train",
            "processes:Busy",
            "--algorithm=score-function",
            "--iterations=25",
            "--json",
        )
        runs = [
            json.loads(_command(*arguments, launcher=launcher, OMP_NUM_THREADS="1"))
            for _ in range(2)
        ]
        speed = max(run["steps"] / run["seconds"] for run in runs)
        rows.append([count, speed, speed / rows[0][1] if rows else 1.0])
    return table(["ranks", "steps/s", "ratio"], rows)


def _count_traffic():
    """Each rank of `traffic` runs this, and rank 0 prints the rows."""
    import torch.distributed as dist
    from many_parts import cross_dock

    from torchsa.trainers import train

    sent = []

    def counted(call):
        def counting(tensor, *arguments, **options):
            sent.append(tensor.numel() * tensor.element_size())
            return call(tensor, *arguments, **options)

        return counting

    for name in "all_reduce", "broadcast", "send", "isend":
        setattr(dist, name, counted(getattr(dist, name)))
    jobs = {
        "a table, on `transmission` under its limit": problems.transmission(),
        "lookahead, on lost-sales-2": problems.LostSales(),
        "perturbed weights, on a cross-dock of 50 stores": cross_dock(50).model(),
    }
    rows = []
    for name, problem in jobs.items():
        marks = []
        result = train(problem, iterations=17, callback=lambda _, at=marks: at.append(len(sent)))
        weights = sum(param.numel() for param in result.policy.parameters())
        calls = sent[marks[0] : marks[-1]]
        rows.append([name, weights, len(calls) / 16, round(sum(calls) / 16)])
    if not dist.get_rank():
        print(json.dumps(rows))


def traffic():
    """Traffic.

    What one rank hands to torch's collectives in a batch of `train`, as the mean of 16 batches on
    two ranks. The ranks also send their settings at the start, and their state to rank 0 for each
    checkpoint, at most every 2 seconds. `SPSA` and `minimize` send only the values of their
    evaluations, and consensus sends the parameters to each neighbour.
    """
    launcher = "-m", "torch.distributed.run", "--master-addr=127.0.0.1", "--nproc-per-node=2"
    rows = json.loads(subprocess.check_output([sys.executable, *launcher, __file__]))
    return table(["job", "weights", "calls", "bytes"], rows)


def start_up():
    """Start-up.

    Whole commands, imports included. The first run has an empty cache of compiled code. A later one
    is the median of three, which take turns with the two programs at the top. Making any torch
    optimizer imports torch's compiler, so no training can start sooner than the second of those.
    """
    programs = "import torch", "import torch; torch.optim.SGD([torch.zeros(1)])"
    commands = "--help", "solve queue", "train two-state --iterations 1"
    jobs = [partial(subprocess.run, [sys.executable, "-c", each], check=True) for each in programs]
    firsts = ["-"] * len(programs)
    with tempfile.TemporaryDirectory() as folder:
        for index, each in enumerate(commands):
            jobs.append(partial(_command, *each.split(), NUMBA_CACHE_DIR=f"{folder}/{index}"))
            began = time.perf_counter()
            jobs[-1]()
            firsts.append(time.perf_counter() - began)
        later = seconds(*jobs, repeats=3)
    names = [*(f"`{each}`" for each in programs), *(f"`torchsa {each}`" for each in commands)]
    rows = zip(names, firsts, later, (each / later[0] for each in later), strict=True)
    return table(["", "first run, seconds", "a later run", "over importing torch"], rows)


BENCHMARKS = [ranks, traffic, start_up]

if __name__ == "__main__":
    _count_traffic()
