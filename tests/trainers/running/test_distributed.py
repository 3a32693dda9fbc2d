import json
import os
import runpy
import subprocess
import sys
import types

import pytest
import torch

from support import ROOT, assert_same_state, checkpoint, events
from torchsa import WeakDerivative
from torchsa.models import TabularPolicy, problems
from torchsa.numerics.random import derive_seed
from torchsa.trainers import NaturalGradient

SCRIPT = ROOT / "tests" / "trainers" / "running" / "two_ranks.py"
COMMAND = ["train", "transmission", "--batch-steps=2000", "--json"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Processes are dear to start, so one job does what all these tests look at."""
    folder = tmp_path_factory.mktemp("ranks")
    command = [sys.executable, SCRIPT.with_name("forked_job.py"), *COMMAND]
    environment = (
        os.environ | LOOPBACK | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(ROOT / "tests")}
    )
    printed = subprocess.check_output(command, cwd=folder, env=environment, timeout=300)
    status, message = ((folder / name).read_text() for name in ("status", "message-0"))
    return types.SimpleNamespace(
        folder=folder, status=int(status), message=message, printed=printed
    )


def test_two_ranks_equal_one_process_given_both_paths(job):
    first, second = (torch.load(job.folder / f"{rank}.pt") for rank in (0, 1))
    ours, theirs = first.pop("consensus"), second.pop("consensus")
    assert_same_state(first, second)
    assert first["averaged"] == [True, [0.5, 0.5, 0], 2, None]

    policy = TabularPolicy(2, 3)
    samplers = [
        problems.two_state().sampler(policy, seed=derive_seed(derive_seed(0, 1), rank))
        for rank in (0, 1)
    ]
    (sum(WeakDerivative()(policy, sampler.sample(500)) for sampler in samplers) / 2).backward()
    NaturalGradient(policy, torch.optim.SGD(policy.parameters(), lr=0.5)).step()
    saved = checkpoint(job.folder / "table")
    torch.testing.assert_close(saved["state"]["policy"]["weight"], policy.weight)
    assert torch.equal(
        saved["other_ranks"][0]["sampler"]["streams"], samplers[1].state_dict()["streams"]
    )
    assert first["table"] == 1000 and len(list((job.folder / "table").glob("events*"))) == 1

    alone = runpy.run_path(SCRIPT)
    torch.testing.assert_close(first["spsa"], alone["spsa"](directions=2))
    for diffusion in 0, 1:
        together = alone["consensus"](0 * alone["TARGETS"], alone["TARGETS"], diffusion=diffusion)
        torch.testing.assert_close(torch.stack([ours[diffusion], theirs[diffusion]]), together)
    assert (
        first["minimum"].tolist() == pytest.approx([3] * 5, abs=0.05)
        and 740 < first["calls"] <= 750
    )


def test_the_ranks_learn_one_multiplier_from_their_mean_constraint(job):
    for rank in 0, 1:
        assert torch.load(job.folder / f"{rank}.pt")["constrained"] == pytest.approx(
            [1, 4], abs=0.01
        )


def test_the_battery_on_two_ranks_gives_the_mean_of_their_gradients(job):
    alone = runpy.run_path(SCRIPT)["battery_gradients"](2)
    torch.testing.assert_close(
        torch.load(job.folder / "1.pt")["battery"], alone, rtol=1e-4, atol=1e-5
    )


def test_ranks_that_differ_are_refused(job):
    told = torch.load(job.folder / "1.pt")["refusals"]
    starts = (
        "bounds is [[-1.0, 1.0]]",
        "logdir is given",
        "iterations is 1",
        "the code of module ed",
    )
    assert all(message.startswith(start) for message, start in zip(told, starts, strict=True))


def test_the_reason_to_stop_may_be_any_ranks(job):
    assert torch.load(job.folder / "0.pt")["stopped"] == "until"


def test_a_rank_can_resume_a_run_of_its_own(job):
    assert checkpoint(job.folder / "own")["step"] == 2


def test_killed_rank_stops_the_other_and_the_run_resumes(job, cli):
    assert job.status == 2, job.message
    assert "lost contact" in job.message and "Traceback" not in job.message
    killed = job.folder / "killed"
    assert "ranks 2, not 1" in cli.error("train", "transmission", "--logdir", killed, "--resume")
    resumed, unbroken = json_objects(job.printed.decode())
    assert resumed["policy"] == unbroken["policy"]
    ends = checkpoint(killed), checkpoint(job.folder / "unbroken")
    for part in "state", "other_ranks":
        assert_same_state(*(end[part] for end in ends))
    logged = [event.step for event in events(killed).Scalars("train/cost")]
    assert logged == list(range(1, ends[0]["step"] + 1))


def json_objects(text):
    while text := text.strip():
        found, end = json.JSONDecoder().raw_decode(text)
        yield found
        text = text[end:]
