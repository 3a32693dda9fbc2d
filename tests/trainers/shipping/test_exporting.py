"""Exported policies under the real onnxruntime, against `act`."""

import json
import subprocess
import sys

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn
from torch.distributions import Categorical

from torchsa import InputError
from torchsa.core.policy import Likeliest
from torchsa.models import (
    Choice,
    DecisionPolicy,
    FunctionSimulator,
    Integer,
    MultiBinary,
    Real,
    SharedPolicy,
    TabularPolicy,
    problems,
)
from torchsa.models.adapting import as_problem
from torchsa.trainers import distill, export_onnx, train

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("rough_scores", "few_phantoms")]
RANDOM = np.random.default_rng(0)


def shaken(policy):
    generator = torch.Generator().manual_seed(0)
    for param in policy.parameters():
        param.data += 0.3 * torch.randn(param.shape, generator=generator)
    return policy


@pytest.fixture
def exported(tmp_path):
    """Gives a function that runs the file, and the policy's own `act`."""

    def export(problem, policy, scans=False):
        problem = as_problem(problem)
        file = tmp_path / "policy.onnx"
        export_onnx(problem, policy, file, deterministic=True)
        assert b"site-packages" not in file.read_bytes()
        if torch.__version__ >= "2.13":  # an earlier exporter fixes the size of more batches
            assert (b"Scan" in file.read_bytes()) == scans
        session = onnxruntime.InferenceSession(file)

        def run(observation, **more):
            given = {"observation": np.asarray(observation).astype(np.float32)} | more
            names = [each.name for each in session.get_outputs()]
            return dict(zip(names, session.run(None, given), strict=True))

        run.metadata = session.get_modelmeta().custom_metadata_map
        return run, problem.controller(
            Likeliest(policy) if isinstance(policy, nn.Module) else policy
        )

    return export


def test_a_trained_policy_runs_in_a_process_without_torch(tmp_path):
    def step(state, order, rng):
        stock, coming = state
        net = stock - rng.poisson(5)
        return (max(net, 0) + coming, order - 2), max(net, -4 * net)

    shop = FunctionSimulator(step, (0, 0), actions=Integer(2, 12))
    result = train(shop, iterations=10)
    export_onnx(shop, result, tmp_path / "shop.onnx")
    states = [(stock, coming) for stock in range(20) for coming in range(11)]
    program = f"""
import json, sys, numpy, onnxruntime
session = onnxruntime.InferenceSession("shop.onnx")
(actions,) = session.run(["action"], {{"observation": numpy.array({states}, "float32")}})
assert "torch" not in sys.modules
print(json.dumps([actions.tolist(), session.get_modelmeta().custom_metadata_map]))
"""
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path)
    actions, metadata = json.loads(printed)
    assert actions == result.act(states) and len(set(actions)) > 3
    assert json.loads(metadata["observation_names"]) == ["stock", "coming"]


@pytest.mark.parametrize("simulator", [problems.CrissCross(), problems.SixClass()])
def test_masks(exported, simulator):
    size = len(simulator.observation_names)
    run, act = exported(simulator, shaken(DecisionPolicy(size, simulator.num_actions, seed=0)))
    states = torch.from_numpy(RANDOM.integers(3, size=(200, size))).float()
    found = run(states, mask=simulator.action_mask(states).numpy())["action"]
    assert found.tolist() == act(states).tolist() and len(np.unique(found)) > 1


def test_real_actions_keep_their_bounds(exported):
    policy = shaken(DecisionPolicy(4, action_size=3, bounds=(0, 15), seed=0))
    run, act = exported(problems.SerialChain(), policy)
    states = RANDOM.normal(0, 9, (200, 4))
    found = run(states)["action"]
    assert found == pytest.approx(act(states).numpy(), abs=1e-3) and {0, 15} <= set(found.ravel())


def test_a_table_keeps_its_models_mask(exported):
    mdp = problems.inventory()
    policy = shaken(TabularPolicy(mdp.num_states, mdp.num_actions, mask=mdp.mask))
    run, act = exported(mdp, policy)
    states = np.arange(mdp.num_states)
    assert run(states[:, None])["action"].tolist() == act(states).tolist()


def test_budgets_and_named_decisions(exported):
    def step(state, action, rng):
        state["stock"] = np.minimum(state["stock"] + action["ship"], 9) // 2
        return state, 1.0 * action["lot"]

    actions = {
        "ship": Integer(0, 9, shape=5, max_sum=lambda state: state["depot"]),
        "water": Real(0, 3, shape=5, max_sum=4),
        "repair": MultiBinary(5, max_sum=2),
        "lot": Choice([0, 12, 18]),
        "mode": Choice(["slow", "fast"]),
    }
    start = {"stock": np.zeros(5, int), "depot": 8}
    system = FunctionSimulator(step, start, actions=actions, parts=5)
    run, act = exported(system, shaken(SharedPolicy(system, seed=0)))
    rows = RANDOM.integers(12, size=(100, 6))
    rows[:20, :5] = 3  # parts that tie
    found = run(rows, max_sum_ship=rows[:, 5:].astype(np.float32))
    wanted = act([{"stock": row[:5], "depot": row[5]} for row in rows])
    found["mode"] = np.take(json.loads(run.metadata["mode_values"]), found["mode"])
    for name in "ship", "repair", "lot", "mode":
        assert found[name].tolist() == np.array([each[name] for each in wanted]).tolist()
    assert found["water"] == pytest.approx(np.array([each["water"] for each in wanted]), abs=1e-4)
    assert (found["ship"].sum(1) == rows[:, 5]).any() and found["water"].sum(1).max() <= 4


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell, self.head = nn.LSTMCell(2, 8), nn.Linear(8, 16)

    def initial_memory(self, n):
        return torch.ones(n, 8), torch.zeros(n, 8)

    def forward(self, observations, *, memory):
        memory = self.cell(observations, memory)
        return Categorical(logits=self.head(memory[0])), memory


def test_memory(exported):
    policy = shaken(Recurrent())
    run, act = exported(problems.LostSales(), policy)
    own = policy.initial_memory(9)
    memory = np.array([json.loads(run.metadata["initial_memory"])] * 9, np.float32)
    for states in RANDOM.integers(5, size=(20, 9, 2)):
        found = run(states, memory=memory)
        memory = found["next_memory"]
        actions, own = act(states, memory=own)
        assert found["action"].tolist() == actions.tolist()


class Counting(nn.Linear):
    def forward(self, observations):
        return Categorical(logits=super().forward(observations) + torch.zeros(len(observations), 1))


def test_a_module_that_fixes_its_batch_takes_any(exported):
    run, act = exported(problems.LostSales(), shaken(Counting(2, 16)), scans=True)
    for rows in 1, 50:
        states = RANDOM.normal(0, 3, (rows, 2))
        assert run(states)["action"].tolist() == act(states).tolist()


def test_a_distilled_rule(exported):
    shop = problems.LostSales()
    run, act = exported(shop, distill(shop, shop.rule, max_leaf_nodes=3))
    states = RANDOM.integers(15, size=(100, 2))
    assert run(states)["action"].tolist() == act(states).tolist()


class Branching(nn.Linear):
    def forward(self, observations):
        return Categorical(
            logits=super().forward(observations * (observations.sum().item() > 0 or 2))
        )


def test_what_is_refused(tmp_path, monkeypatch):
    file = tmp_path / "policy.onnx"
    mdp = problems.two_state(limit=0.5)
    with pytest.raises(InputError, match=r"draws.*deterministic=True"):
        export_onnx(mdp, train(mdp, iterations=20, batch_steps=1000), file)
    shop = problems.LostSales()
    with pytest.raises(InputError, match="distill"):
        export_onnx(shop, shop.rule, file)
    with pytest.raises(InputError, match="branch on the values"):
        export_onnx(shop, Branching(2, 16), file, deterministic=True)
    monkeypatch.setitem(sys.modules, "onnxscript", None)
    with pytest.raises(InputError, match=r"torchsa\[onnx\]"):
        export_onnx(shop, shop.rule, file)
    assert not file.exists()
