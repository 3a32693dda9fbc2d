"""Runs `torchrun` on two hosts: network namespaces that one virtual cable joins.

It must be started in a network namespace of its own, which is the first host. It prints what
happened as JSON.
"""

import json
import os
import pathlib
import subprocess
import sys
import time

MODEL = """
import numpy as np
from torchsa.models import FunctionSimulator, Real

demand = np.linspace(2, 12, 50)

def step(stock, orders, rng):
    net = stock + orders - rng.poisson(demand)
    return np.maximum(net, 0), np.maximum(net, -9 * net).sum()

facts = {"demand": demand}
model = FunctionSimulator(
    step, np.zeros(50), actions=Real(0, 40, shape=50), parts=50, static_features=facts
)
"""
ADDRESS = "192.0.2.{}"
"""Of a range that is kept for examples. Neither host has a route to anywhere else."""


def ip(host, *words):
    subprocess.run([*host, "ip", *words], check=True)


def start(hosts, *flags):
    """Each has a folder of its own, which holds only its copy of the model."""
    jobs = []
    for rank, host in enumerate(hosts):
        folder = pathlib.Path(f"host-{rank}")
        folder.mkdir(exist_ok=True)
        (folder / "stores.py").write_text(MODEL)
        torchrun = [
            sys.executable,
            "-m",
            "torch.distributed.run",
            "--nnodes=2",
            f"--node-rank={rank}",
        ]
        torchrun += [
            f"--master-addr={ADDRESS.format(1)}",
            f"--local-addr={ADDRESS.format(1 + rank)}",
        ]
        command = [
            *host,
            *torchrun,
            "-m",
            "torchsa",
            "train",
            "stores:model",
            "--logdir=run",
            *flags,
        ]
        variables = {"GLOO_SOCKET_IFNAME": f"cable{rank}", "TORCHSA_TIMEOUT": "30"}
        with open(f"out-{rank}", "w") as out, open(f"err-{rank}", "w") as err:
            jobs.append(
                subprocess.Popen(
                    command, cwd=folder, env=os.environ | variables, stdout=out, stderr=err
                )
            )
    return jobs


def ended(jobs):
    statuses = [job.wait(timeout=240) for job in jobs]
    streams = {
        name: [pathlib.Path(f"{name}-{k}").read_text() for k in (0, 1)] for name in ("out", "err")
    }
    return {"statuses": statuses} | streams


def saves(jobs, count):
    """Wait until the checkpoint has been written so many times."""
    file, seen = pathlib.Path("host-0/run/checkpoint.pt"), set()
    while len(seen) < count and all(job.poll() is None for job in jobs):
        seen |= {file.stat().st_mtime_ns} if file.exists() else set()
        time.sleep(0.1)


def complaints():
    """Wait until both ranks have said that they lost contact."""
    deadline = time.monotonic() + 240
    while not all("lost contact" in pathlib.Path(f"err-{k}").read_text() for k in (0, 1)):
        assert time.monotonic() < deadline, [pathlib.Path(f"err-{k}").read_text() for k in (0, 1)]
        time.sleep(0.1)


if __name__ == "__main__":
    other = subprocess.Popen(
        ["unshare", "--net", "sh", "-c", "echo; exec cat"],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    other.stdout.readline()
    hosts = [[], ["nsenter", f"--net=/proc/{other.pid}/ns/net"]]
    ip(
        [],
        "link",
        "add",
        "cable0",
        "type",
        "veth",
        "peer",
        "name",
        "cable1",
        "netns",
        str(other.pid),
    )
    for rank, host in enumerate(hosts):
        ip(host, "address", "add", f"{ADDRESS.format(1 + rank)}/24", "dev", f"cable{rank}")
        for link in "lo", f"cable{rank}":
            ip(host, "link", "set", link, "up")
    jobs = start(hosts, "--iterations=100000")
    saves(jobs, 4)
    ip([], "link", "set", "cable0", "down")
    complaints()
    ip([], "link", "set", "cable0", "up")  # an older torchrun itself would wait on for its master
    cut = ended(jobs)
    print(
        json.dumps(
            {"cut": cut, "resumed": ended(start(hosts, "--resume", "--iterations=300", "--json"))}
        )
    )
