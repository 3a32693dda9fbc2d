"""Run under torchrun by test_distributed.py, which checks what each rank saves.

Its arguments are the command that was killed, which it resumes and also runs unbroken.
"""

import contextlib
import importlib
import os
import pathlib
import sys

import networkx
import torch
from systems import newsstands

import battery
import torchsa
from torchsa.models import FunctionSimulator, Simulation, problems
from torchsa.models.gym import environment
from torchsa.models.simulators import scoring
from torchsa.trainers import minimize, train
from torchsa.trainers.cli import main
from torchsa.trainers.running.policies.reporting import PolicyReport


def consensus(x, targets, **options):
    optimizer = torch.optim.Adam([x.requires_grad_()], lr=0.1)
    torchsa.optim.add_consensus(optimizer, networkx.path_graph(2), **options)
    for _ in range(20):
        optimizer.zero_grad()
        (x - targets).square().sum().backward()
        optimizer.step()
    return x.detach()


def spsa(**options):
    x = torch.tensor([1.0, 2, 3], requires_grad=True)
    torchsa.SPSA([x], seed=0, **options)(x.prod).backward()
    return x.grad


def averaged(rank):
    """Each rank uses its own row of a sparse table, rank 0 alone a number, and none another."""
    table = torch.nn.Embedding(3, 1, sparse=True)
    used, unused = (torch.zeros((), requires_grad=True) for _ in range(2))
    (table(torch.tensor(rank)) + (0 if rank else 4 * used)).backward()
    torchsa.optim.average_gradients([table.weight, used, unused])
    rows = table.weight.grad
    return [rows.is_sparse, rows.to_dense().flatten().tolist(), used.grad.item(), unused.grad]


def constrained(rank):
    """(x - 3)² with x ≤ 1, where the ranks see the constraint as x - 0.5 and x + 0.5."""
    x = torch.zeros((), requires_grad=True)
    dual, optimizer = torchsa.optim.PrimalDual([1.0]), torch.optim.SGD([x], lr=0.05)
    for _ in range(600):
        optimizer.zero_grad()
        dual(torch.stack([(x - 3) ** 2, x + rank - 0.5])).backward()
        torchsa.optim.average_gradients([x])
        optimizer.step()
    return [x.item(), dual.multipliers.item()]


def battery_gradients(scale):
    """Each estimator's gradient, of its loss times `scale`, averaged over any ranks."""
    found = {}
    for name, job in battery.ESTIMATORS.items():
        module, loss = job(battery.PLAIN)
        (scale * loss(module)).backward()
        torchsa.optim.average_gradients(module.parameters())
        found[name] = [param.grad for param in module.parameters()]
    return found | {name: battery.descend(name) for name in battery.HOOKS}


def shop(stock, order, rng):
    net = stock + order - rng.integers(3)
    return max(net, 0), abs(net)


def refusals(rank):
    """What each rank is told when they differ. Only rank 0's message has no preamble."""
    folder = pathlib.Path(f"node-{rank}")
    folder.mkdir()
    (folder / "noted.py").write_text(f"TARGET = 1  # on node {rank}")
    (folder / "edited.py").write_text(f"TARGET = {rank}")
    sys.path.insert(0, str(folder))
    importlib.import_module("noted")
    told = []
    for attempt in [
        lambda: minimize(sum, [0.0], bounds=(-1, 1 + rank)),
        lambda: minimize(sum, [0.0], logdir=None if rank else "first"),
        lambda: train(problems.two_state(), iterations=1 + rank),
        lambda: importlib.import_module("edited") and minimize(sum, [0.0]),
    ]:
        try:
            attempt()
        except torchsa.InputError as error:
            told.append(str(error).removeprefix("rank 0 stopped: "))
    return told


TARGETS = torch.tensor([[1.0, 2], [5, -4]], dtype=torch.float64)

if __name__ == "__main__":
    for flags in ["--logdir=killed", "--resume"], ["--logdir=unbroken"]:
        with contextlib.suppress(SystemExit):  # so short a run may be over its limit, and exit 1
            main([*sys.argv[1:], *flags])
        PolicyReport.finish = lambda *_: None  # one picture will do
    # No score is looked at.
    scoring._EFFORT, scoring._FIRST_CHECK, environment._EVALUATION_RUNS = 0, 128, 4
    rank, calls = int(os.environ["RANK"]), []
    torch.manual_seed(rank)
    results = {
        "table": train(problems.two_state(), iterations=1, batch_steps=500, logdir="table").steps,
        "averaged": averaged(rank),
        "constrained": constrained(rank),
        "battery": battery_gradients(1 + 2 * rank),
        "spsa": spsa(distributed=True),
        "consensus": [
            consensus(0 * TARGETS[0], TARGETS[rank], distributed=True, diffusion=d)
            for d in (False, True)
        ],
        "minimum": minimize(
            lambda x: calls.append(1) or (x - 3).square().sum() + 0.1 * torch.randn(()),
            [0.0] * 5,
            1500,
        ).x,
        "calls": len(calls),
        "stopped": train(problems.two_state(), until=lambda _: rank == 1).stopped,
    }
    if rank == 1:
        alone = {"batch_steps": 100, "logdir": "own", "distributed": False}
        train(problems.two_state(), iterations=1, **alone)
        train(problems.two_state(), iterations=2, resume=True, **alone)
    for name, problem, options in [
        ("limits", problems.transmission(), {"policy": "mlp"}),
        ("pole", problems.CartPole(), {}),
        ("queues", Simulation(problems.SixClass(), discount=0.8), {}),
        ("plain", FunctionSimulator(shop, 0, num_actions=3), {}),
        ("proximal", "CartPole-v1", {}),
        ("live", "CartPole-v1", {"algorithm": "spsa"}),
    ]:
        result = train(problem, iterations=3, batch_steps=200, **options)
        results[name] = [dict(result.policy.state_dict()), result.multipliers]
    result = train(newsstands([2, 3, 4], True, limits=[1.0]), iterations=5)
    results["parts"] = [dict(result.policy.state_dict()), result.multipliers]
    results["refusals"] = refusals(rank)
    torch.save(results, f"{rank}.pt")
