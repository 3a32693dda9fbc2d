import pathlib

import numpy as np
import pytest

from support import dense_model
from torchsa.trainers import paper


def test_train_reports_value_return_and_how_to_view(cli):
    data = cli.json("train", "gym:CliffWalking-v1", "--algorithm", "q-learning")
    assert data["value"] == pytest.approx(-12.247898, rel=0.01)
    assert data["mean_return"] == pytest.approx(-13, abs=0.2)
    assert np.sum(data["policy"], 1) == pytest.approx(np.ones(48))
    assert data["steps"] > 0 and data["seconds"] > 0 and data["constraints"] == []
    assert "tensorboard --logdir runs/" in cli("train", "two-state", "--iterations", 2).out
    assert len(list(pathlib.Path("runs").iterdir())) == 2


def test_solve(cli):
    data = cli.json("solve", "two-state")
    assert data["value"] == pytest.approx(-361.538462)
    assert data["policy"] == [[0, 1, 0], [0, 1, 0]]
    assert "-361.538" in cli("solve", "two_state").out


def test_compare(cli):
    data = cli.json("compare", "--repeats", 40)
    variance = {row["estimator"]: row["variance"] for row in data["estimators"]}
    assert (
        variance["pooled phantoms"] < variance["pasted phantoms"] < variance["plain score function"]
    )
    assert pathlib.Path(data["plot"]).read_bytes().startswith(b"\x89PNG")


def test_npz_with_rewards_and_a_discount_that_the_flag_overrides(cli):
    np.savez("p.npz", Transitions=[[[1]], [[1]]], rewards=[[1, 2]], discount=0.5, mask=[[1, 0]])
    assert cli.json("solve", "p.npz")["value"] == pytest.approx(2)
    assert cli.json("solve", "p.npz", "--discount", 0.9)["value"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("train nothing", "unknown problem"),
        ("train gym:Nothing-v0", "Gymnasium cannot make"),
        ("train missing.npz", "No such file"),
        ("train empty.npz", "not an .npz"),
        ("train objects.npz", "plain array"),
        ("train misspelt.npz", "unknown array 'cost'"),
        ("train queue --discount 1.5", "discount"),
        ("train queue --iterations 0", "iterations"),
        ("train queue --resume", "--logdir"),
        ("train queue --seed x", "--seed"),
    ],
)
def test_mistakes_get_one_plain_message(cli, arguments, message):
    transitions, costs = dense_model(0)
    pathlib.Path("empty.npz").touch()
    np.savez("objects.npz", transitions=np.array([{}]))
    np.savez("misspelt.npz", transitions=transitions, cost=costs)
    assert message in cli.error(*arguments.split())
    assert not list(pathlib.Path().glob("runs/*"))


def test_reproduce_prints_ours_beside_the_papers(cli, monkeypatch):
    def brief_poll(searcher, rate, checkpoints, *rest, poll=paper.poll):
        """The curves of effort end after 400 evaluations, and not 10,000."""
        spacing = 1 if checkpoints[-1] < 10 else 400 // len(checkpoints)
        return poll(searcher, rate, spacing * np.arange(1, len(checkpoints) + 1), *rest)

    monkeypatch.setattr(paper, "EVALUATIONS", {1: range(1, 8), 10: range(1, 9)})
    monkeypatch.setattr(paper, "poll", brief_poll)
    data = cli.json("reproduce", "--runs", 20, "--repeats", 30, "--logdir", "a")
    ours, theirs = (np.array(data["gradient"][who]) for who in ("ours", "paper"))
    assert ours == pytest.approx(-theirs, abs=1e-3)
    assert data["search_1"][6]["paper"] == 100 and data["search_1"][6]["disagrees"]
    assert data["effort"]["random, challengers only"]["wasted"][-1] == pytest.approx(0.98, abs=0.01)
    assert pathlib.Path(data["plot"]).read_bytes().startswith(b"\x89PNG")
