"""Each feature at a usual size, and at ten times that."""

import contextlib
import ctypes
import functools
import io
import pathlib
import tempfile
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import torch
from harness import in_new_process, resident, table
from streams import three_states

from torchsa import trainers
from torchsa.models import FunctionSimulator
from torchsa.trainers.cli import main


def _shops(count=1, values=8):
    """So many shops side by side, each with a decision of its own."""

    def step(stocks, orders, rng):
        cost = 0.0
        for k in range(count):
            net = stocks[k] + orders[k] - rng.poisson(values / 3)
            stocks[k] = min(max(net, 0), values)
            cost += max(net, -4 * net)
        return stocks, cost

    start = np.zeros(count, int)
    return FunctionSimulator(step, start, num_actions=(values,) * count, discount=0.8)


def _belt(length):
    def step(belt, order, rng):
        net = belt[0] + order - rng.poisson(2)
        for k in range(length - 1):
            belt[k] = belt[k + 1]
        belt[-1] = rng.random()
        return belt, abs(net)

    return FunctionSimulator(step, np.zeros(length), num_actions=4, discount=0.8)


def _training(model, **options):
    return functools.partial(trainers.train, model, **{"iterations": 8} | options)


def _comparing(rules=3, runs=10_000):
    levels = {str(k): lambda stocks, k=k: (k % 8,) for k in range(rules)}
    return functools.partial(trainers.compare_policies, _shops(), levels, runs=runs)


def _tuning(parameters):
    def rule(stocks, x):
        return (max(0, min(7, x[stocks[0] % len(x)] - stocks[0])),)

    start = [2] * parameters
    return lambda: trainers.tune_rule(_shops(), rule, start, bounds=(0, 10), integers=True)


def _drawing(count):
    model = _belt(count)
    return lambda: trainers.draw_policy(model, lambda belt: int(belt[0] < 0.5))


class Drift(gymnasium.Env):
    action_space = gymnasium.spaces.Discrete(2)

    def __init__(self, size):
        self.observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (size,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.age = 0
        return self._look(), {}

    def _look(self):
        self.seen = self.np_random.standard_normal(self.observation_space.shape, np.float32)
        return self.seen

    def step(self, action):
        reward = float(self.seen[0]) * (2 * int(action) - 1)
        self.age += 1
        return self._look(), reward, False, self.age == 20, {}


def _bowl(x):
    return float(np.square(np.asarray(x) - 3).sum() + np.sin(1e4 * np.sum(x)))


def _minimizing(evaluations=3000, integers=0):
    start = np.zeros(2 + integers)
    whole = list(range(integers)) or None
    return lambda: trainers.minimize(_bowl, start, evaluations, bounds=(-9, 9), integers=whole)


def _asking(evaluations):
    def run():
        minimizer = trainers.Minimizer(np.zeros(4), evaluations)
        while points := minimizer.ask():
            minimizer.tell(points, list(map(_bowl, points)))

    return run


def _log(rows):
    random = np.random.default_rng(0)
    states = random.integers(rows // 100, size=rows + 1)
    columns = states[:-1], random.integers(4, size=rows), random.random(rows), states[1:]
    return lambda: trainers.learn_from_log(*columns, discount=0.9)


def _fitting(rows=5000, emission="gaussian", lags=1, ids=None):
    y = three_states().sample(rows, seed=0)[0]
    ids = None if ids is None else np.arange(rows) * ids // rows
    return lambda: trainers.fit_hmm(y, 3, emission, lags=lags, ids=ids, restarts=3)


def _command(name, rows, *flags):
    y = three_states().sample(rows, seed=0)[0].tolist()
    lines = (f"{t},{t // 100},{value:.4f}\n" for t, value in enumerate(y))
    pathlib.Path(f"{rows}.csv").write_text("time,id,y\n" + "".join(lines))

    def run():
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                main([name, f"{rows}.csv", "--column=y", "--time=time", *flags])
        except SystemExit as stop:
            assert not stop.code

    return run


JOBS = {  # what grows: its usual size, and the job of a size
    "`train` on a plain function: batches": (20, lambda n: _training(_shops(), iterations=n)),
    "the same: numbers in the state": (10, lambda n: _training(_belt(n))),
    "the same: decisions in a step": (2, lambda n: _training(_shops(count=n))),
    "the same: values of a decision": (30, lambda n: _training(_shops(values=n))),
    "`train` on a live environment: batches": (3, lambda n: _training(Drift(10), iterations=n)),
    "the same: numbers observed": (30, lambda n: _training(Drift(n), iterations=3)),
    "`compare_policies`: rules": (3, lambda n: _comparing(rules=n)),
    "the same: runs": (20_000, lambda n: _comparing(runs=n)),
    "`tune_rule`: parameters": (2, _tuning),
    "`draw_policy`: numbers in the state": (3, _drawing),
    "`minimize`: evaluations": (5000, _minimizing),
    "the same: whole numbers": (3, lambda n: _minimizing(integers=n)),
    "`Minimizer`: evaluations": (5000, _asking),
    "`learn_from_log`: rows, 100 to a state": (100_000, _log),
    "`fit_hmm` with a lag and Student noise: rows": (5000, lambda n: _fitting(n, "student-t")),
    "`fit_hmm`: lags": (2, lambda n: _fitting(lags=n)),
    "the same: sequences of 50 rows": (200, lambda n: _fitting(50 * n, ids=n)),
    "`torchsa hmm --id`: rows": (20_000, lambda n: _command("hmm", n, "--states=3", "--id=id")),
    "the same, `--online`": (100_000, lambda n: _command("hmm", n, "--online", "--id=id")),
    "`torchsa track`: rows": (200_000, lambda n: _command("track", n)),
}


def _measure(run):
    """Seconds, and the megabytes that the process grew by at most."""
    ctypes.CDLL(None).malloc_trim(0)
    pathlib.Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before, began = resident("VmRSS"), time.perf_counter()
    run()
    return time.perf_counter() - began, resident("VmHWM") - before


def _row(name):
    size, job = JOBS[name]
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        usual = job(size)
        usual()  # imports and compiles
        (short, less), (long, more) = _measure(usual), _measure(job(10 * size))
    row = [name, size, short, long, long / short, round(less), round(more)]
    print(row, flush=True)
    return row


def tenfold():
    """Ten times the job.

    Each feature at a usual size and at ten times that. Each run has one thread, and two run at
    once. `train` has 8 batches, or 3 on a live environment, and its seconds include scoring. Memory
    is the most that the process grew.
    """
    with ThreadPoolExecutor(2) as pool:
        rows = [row for row, _ in pool.map(functools.partial(in_new_process, _row), JOBS)]
    header = ["what grows", "from", "seconds", "at ten times", "ratio", "MB", "at ten times"]
    return table(header, rows)


BENCHMARKS = [tenfold]
