import json
import os
import runpy
import socket
import subprocess
import sys
import time
import types

import pytest
import torch

from support import ROOT, assert_same_state, checkpoint
from torchsa import WeakDerivative
from torchsa.models import TabularPolicy, problems
from torchsa.numerics.random import derive_seed
from torchsa.trainers import NaturalGradient

SCRIPT = ROOT / "tests" / "trainers" / "running" / "two_ranks.py"
COMMAND = ["train", "transmission", "--batch-steps=2000", "--json"]
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(folder, *arguments):
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    command += [f"--master-port={free_port()}", *map(str, arguments)]
    options = {"cwd": folder, "env": os.environ | LOOPBACK, "timeout": 200}
    return subprocess.run(command, stdout=subprocess.PIPE, check=True, **options).stdout


def kill_one_rank(folder):
    """Returns the other's exit status and message. Under torchrun it would be killed too."""
    command = [sys.executable, SCRIPT.with_name("saving_often.py"), *COMMAND]
    command += ["--iterations=1000000", "--logdir=killed"]
    meeting = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    shared = os.environ | LOOPBACK | meeting
    ranks = [
        subprocess.Popen(command, cwd=folder, env=shared | {"RANK": rank}, stderr=subprocess.PIPE)
        for rank in "01"
    ]
    run = folder / "killed"
    try:
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and not (
            (run / "checkpoint.pt").exists() and checkpoint(run)["step"]
        ):
            time.sleep(0.05)
        ranks[1].kill()
        message = ranks[0].communicate(timeout=30)[1].decode()
    finally:
        for process in ranks:
            process.kill()
            process.communicate()
    return ranks[0].returncode, message


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """Processes are dear to start, so one job resumes the killed run and does all the rest."""
    folder = tmp_path_factory.mktemp("ranks")
    status, message = kill_one_rank(folder)
    total = checkpoint(folder / "killed")["step"] + 10
    printed = torchrun(folder, SCRIPT, *COMMAND, f"--iterations={total}")
    return types.SimpleNamespace(folder=folder, status=status, message=message, printed=printed)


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
    assert_same_state(
        checkpoint(killed)["other_ranks"], checkpoint(job.folder / "unbroken")["other_ranks"]
    )


def json_objects(text):
    while text := text.strip():
        found, end = json.JSONDecoder().raw_decode(text)
        yield found
        text = text[end:]
