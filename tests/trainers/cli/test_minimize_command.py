import sys

import pytest

from support import events

MODEL = """
import numpy as np

def shop(x, seed):
    print("simulating")
    price = np.random.default_rng(seed).normal(2, 0.1)
    return abs(x["s"].__index__() - 7) + (x["p"] - price) ** 2

def bowl(x):
    return ((x - [1, -2]) ** 2).sum()
"""


@pytest.fixture(autouse=True)
def model(tmp_path):
    (tmp_path / "tuned.py").write_text(MODEL)
    yield
    sys.modules.pop("tuned", None)


def test_named_run_resumes_with_its_own_flags(cli, tmp_path):
    flags = "--start s=1,p=0.5 --bounds s=0:20 --bounds p=0: --integers s"
    flags += " --common-random-numbers --seed 4"
    first = cli.json(
        "minimize", "tuned:shop", *flags.split(), "--evaluations", 200, "--logdir", "run"
    )
    more = cli.json("minimize", "tuned:shop", "--evaluations", 900, "--logdir", "run", "--resume")
    assert (first["evaluations"], more["evaluations"]) == (200, 900)
    assert more["x"] == {"s": 7, "p": pytest.approx(2, abs=0.05)}
    assert more["value"] == pytest.approx(0.01, abs=0.002 + 4 * more["standard_error"])
    assert cli.json("minimize", "tuned:shop", "--logdir", "run", "--resume")["x"] == more["x"]
    assert "tuned:shop" in cli.error("minimize", "tuned:bowl", "--logdir", "run", "--resume")
    assert events(tmp_path / "run").Scalars("x/s")[-1].value == 7


@pytest.mark.parametrize(("bounds", "x"), [("-1:5", "1, -1"), (":0,-5:5", "0, -2")])
def test_numbers_alone(cli, bounds, x):
    result = cli("minimize", "tuned:bowl", "--start", "0,0", "--bounds", bounds)
    assert result.out.splitlines()[0].split(maxsplit=1) == ["x", x]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("tuned:bowl", "--start"),
        ("tuned.py --start 0", "module:function"),
        ("tuned:bowl --start 0,x", "takes numbers"),
        ("tuned:bowl --start a=1,2", "name all"),
        ("tuned:bowl --start 0,0 --bounds 5", "LOW:HIGH"),
        ("tuned:bowl --start 0,0 --bounds 0:1,0:1,0:1", "3 ranges"),
        ("tuned:bowl --start 0,0 --bounds 1:2", "outside its bounds"),
        ("tuned:shop --start s=1,p=1", "common_random_numbers"),
        ("tuned:shop --start s=1,p=1 --integers q", "'q'"),
    ],
)
def test_mistakes(cli, flags, message):
    assert message in cli.error("minimize", *flags.split())


def test_two_ranges_are_never_transposed(cli):
    message = cli.error("minimize", "tuned:bowl", "--start", "3,2", "--bounds", "0:1,5:9")
    assert "outside its bounds [0, 1]" in message
