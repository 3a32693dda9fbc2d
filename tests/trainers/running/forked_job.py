"""The processes of test_distributed.py. They are forked, since imports take most of their time.

Its arguments are a command. Two ranks run it, and one is killed. The other's exit status and
message go to files. Then torchrun starts two_ranks.py, which resumes that run.
"""

import os
import pathlib
import signal
import socket
import sys
import time

import torch
import torch.distributed.run

import torchsa.trainers.control.training  # noqa: F401 (for the ranks)
from torchsa.trainers.cli import main
from torchsa.trainers.running import run

COMMAND = sys.argv[1:]
CHECKPOINT = pathlib.Path("killed/checkpoint.pt")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def start(rank, port):
    """Not by torchrun, which would kill the other rank too."""
    if pid := os.fork():
        return pid
    os.environ.update(WORLD_SIZE="2", RANK=rank, MASTER_ADDR="127.0.0.1", MASTER_PORT=port)
    os.dup2(os.open(f"message-{rank}", os.O_WRONLY | os.O_CREAT), 2)
    signal.alarm(150)
    run._SAVE_SECONDS = 0.3
    return main([*COMMAND, "--iterations=1000000", "--logdir=killed"])


def saved_steps():
    return torch.load(CHECKPOINT)["step"] if CHECKPOINT.exists() else 0


port, deadline = free_port(), time.monotonic() + 120
survivor, victim = start("0", port), start("1", port)
while time.monotonic() < deadline and not saved_steps():
    time.sleep(0.1)
time.sleep(0.1)  # so that the log runs ahead of the checkpoint
os.kill(victim, signal.SIGKILL)
os.waitpid(victim, 0)
pathlib.Path("status").write_text(str(os.waitstatus_to_exitcode(os.waitpid(survivor, 0)[1])))

meeting = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
script = ["--run-path", str(pathlib.Path(__file__).with_name("two_ranks.py")), *COMMAND]
script.append(f"--iterations={saved_steps() + 10}")
torch.distributed.run.main(["--nproc-per-node=2", "--start-method=fork", *meeting, *script])
