"""Start-up, and several ranks."""

import json
import os
import pathlib
import subprocess
import sys
import tempfile
import time

from harness import table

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


def start_up():
    """Start-up.

    Whole commands, imports included, from an empty cache of compiled code. The last column counts
    the functions that the second run compiled.
    """
    rows = []
    for arguments in "--help", "solve queue", "train two-state --iterations 1":
        with tempfile.TemporaryDirectory() as cache:
            times, files = [], []
            for _ in range(2):
                began = time.perf_counter()
                _command(*arguments.split(), NUMBA_CACHE_DIR=cache)
                times.append(time.perf_counter() - began)
                files.append(len(list(pathlib.Path(cache).rglob("*.nbc"))))
        rows.append([f"`torchsa {arguments}`", *times, files[1] - files[0]])
    return table(["command", "first run, seconds", "second run", "compiled again"], rows)


BENCHMARKS = [ranks, start_up]
