import enum
import errno
import multiprocessing
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import torch

from support import assert_same_state, checkpoint, events
from torchsa import InputError, expectation
from torchsa.trainers import Run
from torchsa.trainers.running.run import _lock

SAVING_OFTEN = """
from torchsa.trainers.cli import main
from torchsa.trainers.running import run
run._SAVE_SECONDS = 0.3
main()
"""


def count(folder, total, resume=False, settings=None, during=lambda step: None):
    state = {"sum": 0}
    with Run(folder, {"state": state}, settings, resume=resume) as run:
        for step in run.steps(total):
            during(step)
            state["sum"] += step
            run.log({"sum": state["sum"]})
    return state["sum"]


@pytest.mark.slow
def test_killed_run_resumes_bit_identical(cli, tmp_path):
    arguments = ["train", "queue", "--batch-steps", "2000", "--logdir"]
    command = [sys.executable, "-c", SAVING_OFTEN, *arguments, "killed", "--iterations", "1000000"]
    with subprocess.Popen(command) as process:
        deadline, file = time.monotonic() + 120, tmp_path / "killed" / "checkpoint.pt"
        while time.monotonic() < deadline and not (file.exists() and checkpoint("killed")["step"]):
            time.sleep(0.05)
        time.sleep(0.1)
        process.kill()
    total = checkpoint("killed")["step"] + 20
    assert total > 20
    resumed = cli.json("train", "queue", "--logdir", "killed", "--resume", "--iterations", total)
    unbroken = cli.json(*arguments, "unbroken", "--iterations", total)
    assert resumed["policy"] == unbroken["policy"]
    assert_same_state(checkpoint("killed")["state"], checkpoint("unbroken")["state"])
    assert [e.step for e in events("killed").Scalars("train/cost")] == list(range(1, total + 1))


def test_ctrl_c_finishes_the_step_and_saves(tmp_path):
    before = signal.getsignal(signal.SIGINT)  # a background job starts with it ignored
    with pytest.raises(KeyboardInterrupt, match="after step 4"):
        count(tmp_path, 10, during=lambda step: step == 3 and signal.raise_signal(signal.SIGINT))
    assert signal.getsignal(signal.SIGINT) is before
    assert count(tmp_path, 10, resume=True) == 45


def test_nothing_is_overwritten(tmp_path):
    count(tmp_path / "run", 3, settings={"seed": 1})
    before = (tmp_path / "run/checkpoint.pt").read_bytes()
    with pytest.raises(InputError, match="already holds a run"):
        count(tmp_path / "run", 3)
    with pytest.raises(InputError, match="seed 1, not 2"):
        count(tmp_path / "run", 3, resume=True, settings={"seed": 2})
    with pytest.raises(InputError, match="not empty"):
        count(tmp_path, 3)
    assert (tmp_path / "run/checkpoint.pt").read_bytes() == before


def test_two_runs_cannot_share_a_folder(tmp_path):
    with Run(tmp_path, {}), pytest.raises(InputError, match="another process"):
        count(tmp_path, 1, resume=True)


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize("damage", ["truncated", "flipped", "pickle", "newer"])
def test_bad_checkpoint_gets_a_message(damage, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    count("run", 3)
    file = tmp_path / "run/checkpoint.pt"
    content, saved = file.read_bytes(), checkpoint("run")
    if damage in ("truncated", "flipped"):
        file.write_bytes(
            content[:200] if damage == "truncated" else content.replace(b"sum", b"sun")
        )
    else:
        torch.save(saved | ({"state": Trap()} if damage == "pickle" else {"torchsa": 99}), file)
    with pytest.raises(InputError, match="upgrade" if damage == "newer" else "damaged"):
        count("run", 5, resume=True)
    assert not (tmp_path / "unpickled").exists()


def test_full_disk_keeps_the_last_checkpoint(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    count(tmp_path, 3)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(os, "fsync", fail)
        count(tmp_path, 6, resume=True)
    assert checkpoint(tmp_path)["step"] == 3


def test_text_stays_text(tmp_path):
    count(tmp_path, 1, settings={"name": "a\n<b>[c](d)"})
    text = events(tmp_path).Tensors("settings/text_summary")[0].tensor_proto.string_val[0]
    assert text.startswith(b"    name: a\n    <b>[c](d)\n")


def test_run_refused_at_its_first_step_frees_its_folder(cli):
    assert "limit" in cli.error("train", "queue", "--batch-steps", 10**11, "--logdir", "a")
    assert cli.json("train", "queue", "--iterations", 1, "--logdir", "a")["iterations"] == 1


def test_refusal_keeps_what_a_loop_without_steps_has_saved(tmp_path):
    state = {"sum": 0}
    with pytest.raises(InputError), Run(tmp_path, {"state": state}) as run:
        state["sum"] = 7
        run.save()
        raise InputError("a later mistake")
    assert checkpoint(tmp_path)["state"]["state"] == {"sum": 7}


def test_subclasses_of_plain_values_are_saved_as_those(tmp_path):
    level, mode = enum.IntEnum("Level", "LOW").LOW, enum.Enum("Mode", {"A": "a"}, type=str).A
    settings = {"deep": [{level: (mode, type("Rate", (float,), {})(0.5))}]}
    for resume in False, True:
        with Run(tmp_path, {"state": {"level": level}}, settings, resume=resume) as run:
            list(run.steps(1))
    assert checkpoint(tmp_path)["settings"]["deep"] == [{1: ("a", 0.5)}]


def test_a_signal_in_the_last_step_is_not_swallowed(tmp_path):
    with pytest.raises(KeyboardInterrupt, match="after step 4"), Run(tmp_path, {}) as run:
        for step in run.steps(4):
            if step == 3:
                signal.raise_signal(signal.SIGTERM)
    assert checkpoint(tmp_path)["step"] == 4


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_disk_that_cannot_lock(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, "no locks")

    monkeypatch.setattr("fcntl.flock", flock)
    for resume in False, True:
        with pytest.warns(match="cannot lock"), Run(tmp_path, {}, resume=resume) as run:
            list(run.steps(2))
    assert checkpoint(tmp_path)["step"] == 2


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_worker_that_outlives_a_killed_run_does_not_keep_its_lock(tmp_path):
    forked, finished = (multiprocessing.get_context("fork").Event() for _ in range(2))

    def run_with_a_worker():
        with Run(tmp_path, {}):
            if os.fork() == 0:
                forked.set()
                finished.wait(60)
            os._exit(1)

    process = multiprocessing.get_context("fork").Process(target=run_with_a_worker)
    process.start()
    try:
        assert forked.wait(60)
        os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT)
        with _lock(tmp_path):
            pass
    finally:
        finished.set()
        process.join()


def test_a_loop_on_the_default_generators_resumes_exactly(tmp_path):
    def learn(folder, total, resume=False):
        torch.manual_seed(0)
        np.random.seed(0)
        random.seed(0)
        p = torch.tensor(0.0, requires_grad=True)
        with Run(tmp_path / folder, {"p": p}, resume=resume) as run:
            for _ in run.steps(total):
                scale = random.random() + np.random.normal()
                loss = scale * expectation(torch.sin, torch.distributions.Normal(p, 1), 10)
                p.data -= torch.autograd.grad(loss, p)[0]
        return p.item()

    with torch.random.fork_rng([]):
        learn("broken", 10)
        learn("broken", 10, resume=True)
        assert learn("broken", 20, resume=True) == learn("whole", 20)


def test_a_loop_that_never_draws_leaves_the_default_generators_alone(tmp_path):
    count(tmp_path / "run", 2)
    torch.rand(1)
    before = torch.get_rng_state()
    count(tmp_path / "run", 4, resume=True)
    assert before.equal(torch.get_rng_state())
