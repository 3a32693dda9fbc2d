"""Series whose plain reading would be wrong. The two-state fit of Y has the LL -1.5597."""

import os
import pathlib
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from support import checkpoint
from torchsa import InputError
from torchsa.models import HMM, GaussianEmission
from torchsa.trainers import RecursiveMLE, fit_hmm

Y = [1.1, 0.9, 1.3, 5.2, 4.8, 5.1, 4.6, 5.4]
pytestmark = pytest.mark.usefixtures("no_pictures")


def regimes(rows):
    truth = HMM.from_probabilities(None, [[0.97, 0.03], [0.03, 0.97]], GaussianEmission([0, 3], 1))
    return truth.sample(rows, seed=0)[0].numpy().round(4)


def saved(*lines):
    pathlib.Path("f.csv").write_text("".join(f"{line}\n" for line in lines))
    return "f.csv"


def test_a_time_in_two_columns(cli):
    file = saved("date,hour,y", *(f"2024-01-0{1 + k // 4},{k % 4},{y}" for k, y in enumerate(Y)))
    assert "--time takes one" in cli.error("hmm", file, "--time=date", "--time=hour")
    assert "--id takes one" in cli.error("hmm", file, "--id=date", "--id=hour")
    assert "times repeat in column 'hour'" in cli("hmm", file, "--time=hour").err
    for quiet in ["--time=date"], ["--time=hour", "--id=date"]:
        assert cli("hmm", file, "--column=y", *quiet).err == ""
    with pytest.warns(match="times repeat"):
        fit_hmm(Y, 2, times=[0, 1, 2, 3] * 2)


@pytest.mark.parametrize(
    ("cell", "gap"), [("ND", "nd"), (":", ":"), ("..", ".."), ("-99.990", "-99.99")]
)
def test_an_agencys_mark_for_a_gap(cli, cell, gap):
    file = saved("t,y", *(f"{k},{y}" for k, y in enumerate([*Y, cell])))
    assert f"--gap {gap}" in cli("hmm", file, "--column=y").err.lower().replace("'", "")
    result = cli.json("hmm", file, "--column=y", "--gap", gap)
    assert result["log_likelihood"] == pytest.approx(-1.5597, abs=1e-4)


def test_ids_that_look_alike_or_have_one_row_each(cli):
    for mode in [], ["--online"]:
        file = saved("id,y", *(f"{'north' if y == 5.4 else 'North'},{y}" for y in Y))
        assert "'North' and 'north' count as two" in cli("hmm", file, "--id=id", *mode).err
        file = saved("id,y", *(f"s{k},{y}" for k, y in enumerate(Y)))
        assert "no transitions" in cli("hmm", file, "--id=id", *mode).err


def test_the_results_get_names_of_their_own(cli):
    cli.json("hmm", saved("State,y", *(f"NY,{y}" for y in Y)), "--logdir=a")
    header = pathlib.Path("a/states.csv").read_text().split()[0]
    assert header == "State,y,fitted_state,fitted_p_state_0,fitted_p_state_1"


def test_a_batch_fit_resumes_with_its_own_flags(cli):
    file = saved("t,y", *(f"{k},{y}" for k, y in enumerate(regimes(80))))
    first = cli.json("hmm", file, "--column=y", "--lags=1", "--time=t", "--logdir=a")
    assert cli.json("hmm", file, "--logdir=a", "--resume") == first


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: text.replace(b"\n", b"\r\n"),
        lambda text: text[:-20],
        lambda text: text.replace(b"7", b"8", 1),
    ],
)
@pytest.mark.parametrize("rows", [300, 310])
def test_results_that_have_changed_are_not_carried_on(cli, damage, rows):
    cli.json("track", saved(*regimes(310)[:300]), "--logdir=a")
    output = pathlib.Path("a/track.csv")
    output.write_bytes(damaged := damage(output.read_bytes()))
    told = cli.error("track", saved(*regimes(310)[:rows]), "--logdir=a", "--resume")
    assert "track.csv has changed" in told and output.read_bytes() == damaged


@pytest.mark.parametrize("command", [["track"], ["hmm", "--online"]])
def test_a_resumed_stream_remembers_its_unit(cli, command):
    percents = [f"{y}%" for y in Y]
    cli.json(*command, saved(*percents), "--logdir=a")
    assert "another unit" in cli.error(*command, saved(*percents, 0.012), "--logdir=a", "--resume")


@pytest.mark.parametrize("opening", [["NA"] * 4997, ["NA"] * 5200, [0] * 2500, [0] * 12_000])
def test_a_stream_may_open_with_gaps_or_one_value(cli, opening):
    file = saved("y", *opening, *regimes(6000))
    assert cli.json("hmm", file, "--online")["emission"]["mean"] == pytest.approx([0, 3], abs=0.1)
    assert cli.json("track", file)["levels"] == pytest.approx([0, 3], abs=0.3)


def test_a_stuck_opening_gives_the_same_in_any_chunks():
    y = np.append(np.zeros(250), regimes(600))
    means = []
    for parts in 1, 17:
        learner = RecursiveMLE(2, warm_up=200)
        with pytest.warns(match="first 250 observations are all equal"):
            assert sum(len(learner.update(part)) for part in np.array_split(y, parts)) == len(y)
        means.append(learner.estimate().emission.mean.tolist())
    assert means[0] == means[1]


def test_a_stream_warns_of_the_floor(cli):
    assert "at its floor" in cli("hmm", saved(*regimes(300), *[2.5] * 300), "--online").err


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore:.*not converged")
@pytest.mark.parametrize("seed", range(3))
def test_overdispersion_does_not_pass_for_regimes(seed):
    rng = np.random.default_rng(seed)
    counts = rng.negative_binomial(3, 3 / 23, 171)
    with pytest.warns(match="no persistence.*negative-binomial"):
        fit_hmm(counts, range(1, 5), "poisson")
    assert fit_hmm(counts, range(1, 5), "negative-binomial").hmm.num_states == 1
    fit_hmm(rng.poisson(np.resize([4] * 6 + [12] * 4, 171)), range(1, 5), "poisson")


def test_fits_that_are_too_large_are_refused_at_once():
    rng = np.random.default_rng(0)
    with pytest.raises(InputError, match="covariances would need"):
        fit_hmm(rng.normal(size=(20, 20_000)), 2, "gaussian-full")
    with pytest.raises(InputError, match="fewer states"):
        fit_hmm(rng.normal(size=200_000), 1500)


@pytest.mark.slow
@pytest.mark.parametrize("rows", [300, 5300])
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_a_pipe_at_its_last_whole_line(cli, number, rows):
    """Ctrl-C kills the producer too. After SIGTERM the pipe stays open, and quiet."""
    lines = [f"{y:.4f}" for y in regimes(6000)]
    command = [sys.executable, "-m", "torchsa", "track", "-", "--logdir=a"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        os.write(process.stdin.fileno(), "\n".join(lines[: rows + 1])[:-2].encode())
        deadline = time.monotonic() + 60
        while not list(pathlib.Path().glob("a/events*")) and time.monotonic() < deadline:
            time.sleep(0.1)
        time.sleep(2)
        process.send_signal(number)
        if number == signal.SIGINT:
            process.stdin.close()
        assert process.wait(60) == 130 and b"saved in a" in process.stderr.read()
    assert checkpoint(pathlib.Path("a"))["state"]["rows"]["rows"] == rows
    assert cli.json("track", saved(*lines), "--logdir=a", "--resume")["observations"] == 6000


def test_an_error_in_the_users_module_keeps_its_line(cli, monkeypatch):
    monkeypatch.setattr("sys.path", sys.path.copy())
    pathlib.Path("faulty.py").write_text("PRICE = 1 + 'a'\n")
    with pytest.raises(TypeError) as caught:
        cli("minimize", "faulty:cost", "--start=0")
    assert caught.traceback[-1].path.name == "faulty.py"
