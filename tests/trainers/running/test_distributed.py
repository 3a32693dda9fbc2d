import json
import os
import runpy
import socket
import subprocess
import sys
import time

import pytest
import torch

from support import ROOT, assert_same_state, checkpoint
from torchsa import WeakDerivative
from torchsa.models import TabularPolicy, problems
from torchsa.numerics.random import derive_seed
from torchsa.trainers import NaturalGradient

SCRIPT = ROOT / "tests" / "trainers" / "running" / "two_ranks.py"
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def torchrun(folder, *arguments, check=True):
    command = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
    ]
    command += [f"--master-port={free_port()}", *map(str, arguments)]
    options = {"cwd": folder, "env": os.environ | LOOPBACK, "timeout": 200}
    return subprocess.run(command, stdout=subprocess.PIPE, check=check, **options).stdout


def test_two_ranks_equal_one_process_given_both_paths(tmp_path):
    torchrun(tmp_path, SCRIPT, tmp_path)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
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
    saved = checkpoint(tmp_path / "table")
    torch.testing.assert_close(saved["state"]["policy"]["weight"], policy.weight)
    assert torch.equal(
        saved["other_ranks"][0]["sampler"]["streams"], samplers[1].state_dict()["streams"]
    )
    assert first["table"] == 1000 and len(list((tmp_path / "table").glob("events*"))) == 1

    alone = runpy.run_path(SCRIPT)
    torch.testing.assert_close(first["spsa"], alone["spsa"](directions=2))
    for diffusion in 0, 1:
        together = alone["consensus"](0 * alone["TARGETS"], alone["TARGETS"], diffusion=diffusion)
        torch.testing.assert_close(torch.stack([ours[diffusion], theirs[diffusion]]), together)
    assert (
        first["minimum"].tolist() == pytest.approx([3] * 5, abs=0.05)
        and 740 < first["calls"] <= 750
    )


def test_killed_rank_stops_the_other_and_the_run_resumes(cli, tmp_path):
    command = ["-m", "torchsa", "train", "transmission", "--batch-steps=2000", "--json"]
    shared = (
        os.environ
        | LOOPBACK
        | {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    )
    ranks = [
        subprocess.Popen(
            [sys.executable, *command, "--iterations=1000000", "--logdir=a"],
            env=shared | {"RANK": rank},
            stderr=subprocess.PIPE,
        )
        for rank in "01"
    ]
    try:
        deadline = time.monotonic() + 120
        while time.monotonic() < deadline and not (
            os.path.exists("a/checkpoint.pt") and checkpoint("a")["step"]
        ):
            time.sleep(0.05)
        ranks[1].kill()
        message = ranks[0].communicate(timeout=30)[1].decode()
    finally:
        for process in ranks:
            process.kill()
            process.communicate()
    assert ranks[0].returncode == 2 and "lost contact" in message and "Traceback" not in message
    assert "ranks 2, not 1" in cli.error("train", "transmission", "--logdir=a", "--resume")
    total = f"--iterations={checkpoint('a')['step'] + 10}"
    resumed, unbroken = (  # so short a run may still be over its limit, and exit with 1
        json.loads(torchrun(tmp_path, *command, total, *flags, check=False))
        for flags in (["--logdir=a", "--resume"], ["--logdir=b"])
    )
    assert resumed["policy"] == unbroken["policy"]
    assert_same_state(checkpoint("a")["other_ranks"], checkpoint("b")["other_ranks"])
