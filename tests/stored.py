"""One run and one model of each kind. Run this once for each new format, to store its fixtures."""

import math
import pathlib
import pkgutil
import shutil
import tempfile

import numpy as np
import torch

import torchsa
from torchsa import InputError, models, trainers
from torchsa.io.storage import FORMAT
from torchsa.models import problems
from torchsa.trainers.cli import main

FIXTURES = pathlib.Path(__file__).parent / "fixtures"


def training(problem, **options):
    return lambda n, **run: trainers.train(
        problem(), iterations=n, batch_steps=64, **options, **run
    )


def stream(command, *flags):
    def run(n, logdir, resume=False):
        rows = [f"{k // 20 % 2 * 5 + k * k % 7 / 4}\n" for k in range(100 * n)]
        if "--id=shop" in flags:
            rows = ["shop,y\n", *(f"{'AB'[k % 2]},{row}" for k, row in enumerate(rows))]
        file = logdir.with_suffix(".csv")
        file.write_text("".join(rows))
        try:
            main([command, str(file), *flags, "--logdir", str(logdir), *["--resume"] * resume])
        except SystemExit as stop:
            if stop.code:
                raise InputError(f"status {stop.code}") from None

    return run


def rough_bowl(x):
    x = torch.as_tensor(x)
    return (x - 3).square().sum() + math.sin(1e4 * x.sum()) / 10


def shop(stock, order, rng):
    net = stock + order - rng.integers(3)
    return min(max(net, 0), 3), abs(net)


def rationed_shop(stock, order, rng):
    stock, cost = shop(stock, order, rng)
    return stock, (cost, order)


def tank(level, inflow, rng):
    return level / 2 + inflow - rng.random(), abs(level)


def served_shop(stock, order, rng):
    demand = rng.integers(3)
    sold = min(stock + order, demand)
    return min(stock + order - sold, 3), order, {"fill": (sold, demand)}


def three_shops():
    def step(stocks, orders, rng):
        net = stocks + orders - rng.random(3)
        return np.maximum(net, 0), np.abs(net).sum()

    return models.FunctionSimulator(step, np.zeros(3), actions=models.Real(0, 2, 3), parts=3)


def recorded_shop():
    def step(stock, order, rng, week):
        net = stock + order - week.units
        return max(net, 0.0), abs(net)

    data = models.Recorded({"units": 1.0 + np.arange(240).reshape(4, 60) ** 2 % 7}, history=2)
    return models.FunctionSimulator(step, 0.0, actions=models.Real(0, 20), data=data)


def perturbing(problem):
    settings = trainers.PerturbationSettings(most_pairs=16)
    return lambda n, **run: trainers.train(problem(), iterations=n, settings=settings, **run)


def tiger():
    """Listen, or open the left door or the right (Kaelbling, Littman and Cassandra, 1998)."""
    either = [[0.5, 0.5], [0.5, 0.5]]
    return models.POMDP(
        [[[1, 0], [0, 1]], either, either],
        [[[0.85, 0.15], [0.15, 0.85]], either, either],
        rewards=[[-1, -100, 10], [-1, 10, -100]],
        discount=0.95,
    )


TANK = {"action_size": 1, "action_bounds": (0, 2), "discount": 0.5}
SHOP = {"num_actions": 3, "discount": 0.5}
MIXED = {"bounds": (-9, 9), "integers": [0]}
RUNS = {
    "table": training(problems.two_state),
    "score-function": training(problems.two_state, algorithm="score-function", policy="spherical"),
    "spsa": training(problems.two_state, algorithm="spsa"),
    "limits": training(lambda: problems.two_state(limit=0.9), policy="mlp"),
    "q-learning": training(problems.two_state, algorithm="q-learning", monotone="increasing"),
    "simulator": training(problems.CartPole),
    "live": training(lambda: "CartPole-v1"),
    "minimize": lambda n, **run: trainers.minimize(rough_bowl, [0.0, 0.0], 20 * n, **run),
    "root": lambda n, **run: trainers.find_root(lambda x: x.exp() - 2, 0.0, 150 + n, **run),
    "search": lambda n, **run: trainers.search(abs, [3, -1, 2], 40 * n, algorithm="ucb", **run),
    "hmm": stream("hmm", "--online"),
    "track": stream("track"),
}
SINCE_2 = {
    "function": training(lambda: models.FunctionSimulator(shop, 0, **SHOP)),
    "numbered": training(lambda: models.FunctionSimulator(shop, 0, num_states=4, **SHOP)),
    "spsa-search": lambda n, **run: trainers.minimize(
        rough_bowl, [0.0, 0.0], 20 * n, method="spsa", **run
    ),
    "mixed": lambda n, **run: trainers.minimize(rough_bowl, [0.0, 0.0], 80 * n, **MIXED, **run),
    "regression": stream("hmm", "--online", "--lags=1", "--emission=student-t"),
    "panel": stream("hmm", "--online", "--id=shop"),
    "branching": training(lambda: models.Environment("FrozenLake-v1", branch=True)),
    "amounts": training(lambda: models.FunctionSimulator(tank, 0.0, **TANK)),
    "priced": training(lambda: models.FunctionSimulator(rationed_shop, 0, limits=[0.5], **SHOP)),
    "live-amounts": training(lambda: "Pendulum-v1"),
    "beliefs": training(tiger),
}
SINCE_3 = {
    "parts": perturbing(three_shops),
    "recorded": perturbing(recorded_shop),
    "named-limits": training(
        lambda: models.FunctionSimulator(served_shop, 0, limits={"fill": (0.5, None)}, **SHOP)
    ),
}
RUNS_OF = {1: RUNS, 2: RUNS | SINCE_2, 3: RUNS | SINCE_2 | SINCE_3}
"""By format."""
LENGTH = 3


def minimizer(rounds=0):
    """After so many rounds, with the points of one more still out."""
    asking = trainers.Minimizer(torch.zeros(2), 400, **MIXED)
    for _ in range(rounds):
        points = asking.ask()
        asking.tell(points, list(map(rough_bowl, points)))
    asking.ask()
    return asking


def modules():
    """Each module, with something to call it on."""
    states, vectors = torch.tensor([0, 1]), torch.tensor([[0.5, -1.0], [2.0, 0.0]])
    table, mask = [[0.25, 0.75], [0.0, 1.0]], [[True, True], [False, True]]
    q = models.QFactors(2, 2, mask=mask)
    q.values[0, 0] = 1
    yield "table", models.TabularPolicy.from_probabilities(table, "spherical", mask=mask), states
    yield "mlp", models.MLPPolicy(2, 3, hidden=[4], seed=0), vectors
    yield "gaussian", models.GaussianPolicy(2, 1, bounds=(0, 4), hidden=[4], seed=0), vectors
    yield "threshold", models.ThresholdPolicy([0.0, 1.0], 0.5), vectors
    yield "q", q, states
    yield "choices", models.DecisionPolicy(2, 5, hidden=[4], calendars=[(0, 0, 2)], seed=0), vectors
    yield "decisions", models.DecisionPolicy(2, (5, 2), hidden=[4], seed=0), vectors
    yield "amounts", models.DecisionPolicy(2, action_size=1, bounds=(0, 4), seed=0), vectors
    shared = models.SharedPolicy(three_shops(), seed=0)
    for param in shared.parameters():  # its last layers begin at 0
        param.data += torch.arange(param.numel()).view_as(param).sin() / 4
    yield "shared", shared, torch.tensor([[0.5, 1.0, 2.0], [0.0, 3.0, 1.0]])
    for name, emission, y in [
        ("overdispersed", models.NegativeBinomialEmission([1, 4], [0.5, 0.1]), states),
        ("scalar", models.GaussianEmission([0, 3], 2, shared=True), states),
        ("full", models.GaussianEmission(vectors, covariance=[[[2, 1], [1, 2]]] * 2), vectors),
        ("poisson", models.PoissonEmission([1, 4]), states),
        ("labels", models.CategoricalEmission(table, ["rain", "sun"]), states),
        ("counts", models.PoissonEmission([[1, 4], [2, 3]]), torch.tensor([[0, 1], [5, 2]])),
        ("student", models.StudentTEmission([0, 3], [1, 2], [3, 9]), states),
        ("lag", models.RegressionEmission([0, 3], [[0.5], [-1]], [1, 2]), states + 1),
    ]:
        moves, start = [[0.9, 0.1], [0.2, 0.8]], None if name == "full" else [0.3, 0.7]
        hmm = models.HMM.from_probabilities(start, moves, emission, lags=int(name == "lag"))
        yield f"hmm-{name}", hmm, y


def behaviour(module, given):
    result = module(given)
    if isinstance(result, torch.distributions.Independent):
        return torch.stack([result.mean, result.stddev]).detach()
    if getattr(result, "event_shape", ()):  # several decisions
        return result.log_prob(torch.tensor([[4, 0], [1, 1]])).detach()
    return getattr(result, "probs", result).detach()


if __name__ == "__main__":
    (folder := FIXTURES / f"format-{FORMAT}").mkdir()
    for name, job in RUNS_OF[FORMAT].items():
        with tempfile.TemporaryDirectory() as scratch:
            job(LENGTH, logdir=pathlib.Path(scratch, "run"))
            unwanted = shutil.ignore_patterns(
                ".*", "events*", "*.png", "*.html", "decisions.csv", "policy.pt", "model.pt"
            )
            shutil.copytree(pathlib.Path(scratch, "run"), folder / name, ignore=unwanted)
    expected = {}
    (folder / "pickled").mkdir()
    for name, module, given in modules():
        models.save(module, folder / f"{name}.pt")
        torch.save(module, folder / "pickled" / f"{name}.pt")
        expected[name] = given, behaviour(module, given)
    torch.save(expected, folder / "expected.pt")
    torch.save(expected, folder / "pickled" / "expected.pt")
    paths = [module.name for module in pkgutil.walk_packages(torchsa.__path__, "torchsa.")]
    paths = sorted({"torchsa", *paths} - {"torchsa.__main__"})
    (folder / "modules.txt").write_text("".join(f"{path}\n" for path in paths))
    torch.save(minimizer(12).state_dict(), folder / "minimizer.pt")
