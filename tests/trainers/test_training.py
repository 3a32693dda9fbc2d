import numpy as np
import pytest

from support import dense_model, events
from torchsa.models import FiniteMDP, from_gymnasium, problems
from torchsa.trainers import train


@pytest.mark.parametrize(
    "task", ["FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1"]
)
def test_defaults_learn_gymnasiums_tables(task):
    result = train(from_gymnasium(task), seed=11)
    assert result.value == pytest.approx(result.optimum, rel=0.01)


@pytest.mark.parametrize(("scale", "policy"), [(0.001, "exponential"), (10_000, "spherical")])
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
