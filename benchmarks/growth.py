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

from torchsa import expectation, trainers
from torchsa.models import HMM, FunctionSimulator, GaussianEmission, Real, SharedPolicy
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


def _hours(groups, limited=False):
    """A metric for each of so many groups, which may all be limited."""

    def step(hour, staff, rng):
        calls, missed = np.zeros(groups), np.zeros(groups)
        calls[hour] = rng.poisson(3)
        missed[hour] = max(calls[hour] - staff, 0)
        return (hour + 1) % groups, staff, {"missed": (missed, calls)}

    limits = {"missed": 0.2} if limited else None
    return FunctionSimulator(step, 0, num_actions=8, limits=limits)


def _five(hour):
    return 5


def _stores(count):
    def step(stocks, orders, rng):
        net = stocks + orders - 2 * rng.random(count)
        return np.maximum(net, 0), np.abs(net).sum()

    return FunctionSimulator(step, np.zeros(count), actions=Real(0, 4, count), parts=count)


def _exporting(count):
    model = _stores(count)
    return functools.partial(trainers.export_onnx, model, SharedPolicy(model), "policy.onnx")


def _distilling(leaves=4, numbers=3):
    def rule(belt):
        return int(4 * belt[0] * belt[1])

    return functools.partial(trainers.distill, _belt(numbers), rule, max_leaf_nodes=leaves)


class Recurrent(torch.nn.Module):
    def __init__(self, size):
        super().__init__()
        self.cell, self.head = torch.nn.GRUCell(3, 8), torch.nn.Linear(8, 4)
        self.size = size

    def initial_memory(self, n):
        return torch.zeros(n, self.size)

    def forward(self, observations, *, memory):
        now = self.cell(observations, memory[:, :8])
        memory = torch.cat([now, memory[:, :-8]], 1)
        return torch.distributions.Categorical(logits=self.head(now)), memory


def _latents(variables=200, evaluations=8):
    logits, weights = torch.zeros(256, variables, requires_grad=True), torch.randn(variables, 8)

    def run():
        for _ in range(10):
            law = torch.distributions.Independent(torch.distributions.Bernoulli(logits=logits), 1)
            options = {"evaluations": evaluations, "separable": True}
            expectation(lambda z: (z @ weights).tanh().sum(-1), law, **options).sum().backward()

    return run


def _layer(rows):
    moves = torch.nn.Sequential(torch.nn.Linear(1, 9), torch.nn.Unflatten(1, (3, 3)))
    layer = HMM(3, GaussianEmission([-1, 0, 1], 2), transition=moves)
    data = layer.read(three_states().sample(rows, seed=0)[0], covariates=torch.randn(rows, 1))
    return lambda: layer.smooth(data, differentiable=True)[:, 0].sum().backward()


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
    "the same: numbers in a policy's memory": (
        16,
        lambda n: _training(_belt(3), policy=Recurrent(n), iterations=4),
    ),
    "the same: limits": (6, lambda n: _training(_hours(n, limited=True))),
    "the same: parts": (50, lambda n: _training(_stores(n))),
    "`evaluate`: groups of a metric": (24, lambda n: functools.partial(_hours(n).evaluate, _five)),
    "`simulate`: steps": (1000, lambda n: functools.partial(_hours(24).simulate, _five, n)),
    "`distill`: leaves": (4, _distilling),
    "the same: numbers in a state": (3, lambda n: _distilling(numbers=n)),
    "`export_onnx`: parts": (50, _exporting),
    "`expectation`: variables": (200, _latents),
    "the same: evaluations": (8, lambda n: _latents(evaluations=n)),
    "an HMM as a layer: rows": (50_000, _layer),
    "`train` on a live environment: batches": (2, lambda n: _training(Drift(10), iterations=n)),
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
    once. `train` has 8 batches, or 3 or 4 on a live environment and with memory, and its seconds
    include scoring. Memory is the most that the process grew.
    """
    with ThreadPoolExecutor(2) as pool:
        rows = [row for row, _ in pool.map(functools.partial(in_new_process, _row), JOBS)]
    header = ["what grows", "from", "seconds", "at ten times", "ratio", "MB", "at ten times"]
    return table(header, rows)


BENCHMARKS = [tenfold]
