import sys

import numpy as np
import pytest
import scipy.linalg
import torch

from support import assert_same_state, checkpoint, dense_model, events
from torchsa import InputError
from torchsa.models import (
    Environment,
    FiniteMDP,
    Simulation,
    ThresholdPolicy,
    from_gymnasium,
    problems,
)
from torchsa.trainers import train
from torchsa.trainers.control.fallback import Fallback


@pytest.mark.parametrize(
    "task", ["FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1"]
)
@pytest.mark.slow
def test_defaults_learn_gymnasiums_tables(task):
    result = train(from_gymnasium(task), seed=11)
    assert result.value == pytest.approx(result.optimum, rel=0.01)


@pytest.mark.parametrize(("scale", "policy"), [(0.001, "exponential"), (10_000, "spherical")])
@pytest.mark.slow
def test_defaults_work_in_any_unit(scale, policy):
    transitions, costs = dense_model(5, 12, 4)
    result = train(FiniteMDP(transitions, scale * costs), policy, iterations=100)
    assert result.value == pytest.approx(result.optimum, rel=0.01)


def test_score_function_learns():
    result = train(
        problems.two_state(), algorithm="score-function", iterations=80, batch_steps=5000
    )
    assert result.value == pytest.approx(-361.538462, rel=0.01)


def test_corridor_that_pays_only_at_its_end():
    eye, place = np.eye(8), np.arange(8)
    transitions = [eye[(place - 1).clip(0)], eye[(place + 1).clip(max=7)]]
    rewards = np.outer(place == 6, [0, 1])
    mdp = FiniteMDP(transitions, rewards=rewards, terminal=place == 7, initial=eye[0])
    assert train(mdp, iterations=60, batch_steps=2000).value == pytest.approx(0.99**6, rel=1e-3)


def test_logs_to_tensorboard(tmp_path):
    train(problems.queue(), iterations=6, batch_steps=2000, logdir=tmp_path)
    logged = events(tmp_path)
    for tag in "train/cost", "exact/gap_to_optimum", "gradient/norm", "train/step_size":
        assert [event.step for event in logged.Scalars(tag)] == [1, 2, 3, 4, 5, 6]
    assert {"gradient/variance", "train/steps_per_second"} < set(logged.Tags()["scalars"])
    assert logged.Tags()["images"] == ["policy"]
    assert b"seed: 0" in logged.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]


@pytest.mark.slow
def test_spsa_learns():
    result = train(problems.two_state(), algorithm="spsa", iterations=200, batch_steps=8000)
    assert result.value == pytest.approx(-361.538462, rel=0.01)


@pytest.mark.slow
def test_network_learns_a_finite_problem_with_masks():
    result = train(problems.inventory(8), "mlp", iterations=60, batch_steps=5000)
    assert result.value == pytest.approx(result.optimum, rel=0.01)


@pytest.mark.usefixtures("rough_scores")
@pytest.mark.slow
def test_branching_phantoms_balance_the_pole_on_the_real_environment():
    pole = Simulation(problems.CartPole())
    policy = train(pole, until=lambda p: pole.evaluate(p, runs=20).mean_return >= 498).policy
    assert Environment("CartPole-v1").evaluate(policy, runs=20).mean_return >= 475


@pytest.mark.slow
def test_live_continuous_actions():
    assert train("Pendulum-v1", iterations=8).mean_return > -400  # at random it is -1200


@pytest.mark.parametrize(
    "arguments",
    [
        "gym:CartPole-v1 --batch-steps 200",
        "gym:FrozenLake-v1 --live --algorithm q-learning --batch-steps 200",
        "cart-pole --algorithm spsa --batch-steps 64",
        "transmission --policy mlp --batch-steps 2000",
    ],
)
@pytest.mark.usefixtures("no_pictures", "rough_scores", "short_lessons")
@pytest.mark.slow
def test_every_learner_resumes_bit_identical(cli, arguments):
    name, *flags = arguments.split()
    cli("train", name, *flags, "--iterations", 2, "--logdir", "a")
    cli("train", name, "--iterations", 4, "--logdir", "a", "--resume")
    cli("train", name, *flags, "--iterations", 4, "--logdir", "b")
    assert checkpoint("a")["step"] == 4
    assert_same_state(checkpoint("a")["state"], checkpoint("b")["state"])


@pytest.mark.usefixtures("no_pictures", "few_phantoms")
@pytest.mark.slow
def test_a_users_simulator_by_name(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "my_plant.py").write_text("from support import Regulator\nprint('chatter')")
    data = cli.json("train", "my_plant:Regulator", "--discount", 0.8, "--iterations", 20)
    square = scipy.linalg.solve_discrete_are(0.9 * 0.8**0.5, 0.5 * 0.8**0.5, 1, 0.2).item()
    assert data["value"] == pytest.approx(2 * square * (1 + 0.8 * 5 * 0.09), rel=0.03)
    assert data["standard_error"] > 0 and "DecisionPolicy" in data["method"]
    assert "no object named 'Nothing'" in cli.error("train", "my_plant:Nothing")


@pytest.mark.parametrize(("early", "late"), [(0.1, 0.9), (0.9, 0.1)])
def test_a_late_collapse_is_undone_only_if_fresh_runs_confirm_it(early, late):
    problem, fallback = Simulation(problems.AdaptiveModulation(), discount=0.5), Fallback()
    for threshold, cost in [(early, 1.0)] * 10 + [(late, 2.0)] * 3:
        policy = ThresholdPolicy(threshold, 0.01)
        fallback.note(cost, lambda policy=policy: policy)
    assert fallback.better(policy, problem, 0).thresholds.item() == 0.1  # here, the high rate


def test_dropout_is_off_while_training():
    class Network(torch.nn.Sequential):
        def forward(self, states):
            return torch.distributions.Categorical(logits=super().forward(states))

    torch.manual_seed(0)
    network = Network(torch.nn.Embedding(2, 3), torch.nn.Dropout(0.5))
    result = train(problems.two_state(), network, iterations=60, batch_steps=1000)
    assert result.value == pytest.approx(result.optimum, rel=0.02)


def test_slips_in_a_simulator_are_named():
    class Loose(problems.CartPole):
        def noise(self, n, generator):
            return torch.rand(n)

    with pytest.warns(UserWarning, match="without the generator"):
        Simulation(Loose())
    with pytest.raises(InputError, match="not the class"):
        train(Loose)
    with pytest.raises(InputError, match="spell it maximize"):
        train(type("British", (Loose,), {"maximise": True})())


def test_trains_alike_inside_no_grad():
    with torch.no_grad():
        inside = train(problems.two_state(), iterations=3, batch_steps=200)
    assert inside.value == train(problems.two_state(), iterations=3, batch_steps=200).value
