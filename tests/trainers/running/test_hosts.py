"""A job on two hosts with no shared folder, whose link is cut."""

import json
import os
import pathlib
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from support import events

# Every process ends with the namespace of process numbers.
ALONE = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]


def can_make_hosts():
    try:
        cable = ["ip", "link", "add", "one", "type", "veth", "peer", "name", "two"]
        return subprocess.run([*ALONE, *cable], capture_output=True).returncode == 0
    except OSError:
        return False


@pytest.mark.slow
def test_fifty_stores_learn_stop_at_a_cut_link_and_resume(tmp_path):
    if not can_make_hosts():
        pytest.skip("network namespaces cannot be made here")
    script = pathlib.Path(__file__).with_name("two_hosts.py")
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    command = [*ALONE, sys.executable, script]
    found = json.loads(subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=600))
    cut, resumed = found["cut"], found["resumed"]
    for rank in 0, 1:
        assert cut["statuses"][rank] and f"rank {rank} lost contact" in cut["err"][rank], cut
    assert resumed["statuses"] == [0, 0] and not resumed["out"][1], resumed
    assert not (tmp_path / "host-1" / "run").exists()
    result = json.loads(resumed["out"][0])
    logged = [each.step for each in events(tmp_path / "host-0" / "run").Scalars("train/cost")]
    assert logged == list(range(1, result["iterations"] + 1)) and result["iterations"] >= 300
    means, demands = np.linspace(2, 12, 50)[:, None], np.arange(60)
    net = stats.poisson.ppf(0.9, means) - demands  # each store is a newsvendor
    optimum = (stats.poisson.pmf(demands, means) * np.maximum(net, -9 * net)).sum()
    assert optimum * 0.99 < result["value"] < optimum * 1.05
