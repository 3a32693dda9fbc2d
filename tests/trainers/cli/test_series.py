import csv
import io
import pathlib
import re

import numpy as np
import pytest

from support import tiny_hmm
from torchsa.models import HMM, GaussianEmission, save

CLEAN = "day,Größe\n1,0.5\n2,NA\n3,-1.25\n4,1200\n"


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (CLEAN.replace("-1.25", "1..2"), "--column größe", "row 4, column 'Größe': '1..2'"),
        (CLEAN.replace("1200", "inf"), "--column größe", "row 5"),
        (CLEAN + "5", "--column größe", "row 6 has 1 cells"),
        (CLEAN + "Total,1199.25", "--column größe", "row 6.*a total"),
        (CLEAN, "--column size", "the columns are 'day', 'Größe'"),
        (CLEAN, "", "choose a column"),
        (CLEAN, "--column 2 --emission poisson", "row 2.*not a count"),
        ("x\ty\n1\t1,234\n2\t5,678\n", "--column y", "--decimal"),
        ("x;y\n1;2.345\n2;1.250\n", "--column y", "--decimal"),
        ("x;y\n1;790\n2;1,324\n", "--column y", "--decimal"),
        ("y\n873\n1.250\n", "--column y", "--decimal"),
        ("1,5\n2,5\n3,25\n", "--column 1", "--decimal"),
        ("x\n" + "3\n" * 10, "", "do not vary"),
        ("x,y\n", "--column x", "no rows"),
        ("", "", "empty"),
        (";", "", "empty"),
        ("PK\x03\x04", "", "workbook"),
    ],
)
def test_doubtful_files_get_a_message(cli, text, flags, message):
    pathlib.Path("f.csv").write_text(text)
    assert re.search(message, cli.error("hmm", "f.csv", *flags.split()))


def test_fit_write_beside_the_rows_and_apply(cli, monkeypatch):
    y, states = tiny_hmm("scalar").sample(300, seed=0)
    text = "note;y\n" + "".join(f"=1+{k};{v:.4f}\n".replace(".", ",") for k, v in enumerate(y))
    pathlib.Path("f.csv").write_text(text)
    data = cli.json("hmm", "f.csv", "--column", "Y", "--states", 3, "--logdir", "a")
    assert data["observations"] == 300 and data["converged"] and len(data["emission"]["mean"]) == 3
    header, *rows = csv.reader(pathlib.Path("a/states.csv").read_text().splitlines(), delimiter=";")
    assert header[:4] == ["note", "y", "state", "p_state_0"] and rows[0][0] == "'=1+0"
    assert np.mean([int(row[2]) for row in rows] == states.numpy()) > 0.9
    assert pathlib.Path("a/states.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.setattr("torchsa.trainers.running.plots.save_png", lambda *_: None)
    assert "states 3, not 2" in cli.error("hmm", "f.csv", "--states=2", "--logdir=a", "--resume")
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    again = cli.json("hmm", "-", "--column", "y", "--model", "a/model.pt")
    assert again["transition"] == data["transition"] and again["emission"] == data["emission"]
    assert max(data["initial"]) > 0.99 and again["initial"] == pytest.approx([1 / 3] * 3)
    assert 0 < data["log_likelihood"] - again["log_likelihood"] < np.log(3) + 0.01
    assert "to 2" in cli("hmm", "f.csv", "--model", "a/model.pt").out


@pytest.mark.parametrize("mode", [[], ["--online"]])
def test_text_labels_are_symbols(cli, no_pictures, mode):
    pathlib.Path("f.csv").write_text("sky\n" + ("sun\n" * 9 + "$rain\n" * 9) * 9)
    data = cli.json(
        "hmm", "f.csv", "--column", "sky", "--emission", "categorical", "--logdir", "a", *mode
    )
    assert (
        data["emission"]["symbols"] == ["$rain", "sun"]
        and data["emission"]["probabilities"][0][0] > 0.95
    )
    pathlib.Path("g.csv").write_text("sky\nsun\nsnow\n")
    assert "row 3, column 'sky': 'snow'" in cli.error(
        "hmm", "g.csv", "--column", "sky", "--model", "a/model.pt"
    )


@pytest.mark.parametrize(
    ("command", "result"), [("hmm --online --states 3", "states.csv"), ("track", "track.csv")]
)
def test_stream_resumes_after_a_bad_cell_is_mended(cli, no_pictures, monkeypatch, command, result):
    monkeypatch.setattr("torchsa.trainers.running.run._SAVE_SECONDS", 0)
    monkeypatch.setattr("torchsa.trainers.running.run._SAVE_SHARE", 1e9)
    lines = [f"{v:.3f}\n" for v in tiny_hmm("scalar").sample(12_000, seed=0)[0].tolist()]
    name, *flags = command.split()
    pathlib.Path("f.csv").write_text("".join([*lines[:11_000], "oops\n", *lines[11_001:]]))
    assert "row 11001" in cli.error(name, "f.csv", *flags, "--logdir", "a")
    pathlib.Path("f.csv").write_text("".join(lines))
    assert cli.json(name, "f.csv", "--logdir", "a", "--resume")["observations"] == 12_000
    cli.json(name, "f.csv", *flags, "--logdir", "b")
    assert pathlib.Path("a", result).read_bytes() == pathlib.Path("b", result).read_bytes()


def test_track_finds_the_levels(cli):
    hmm = HMM.from_probabilities(
        None, [[0.998, 0.002], [0.002, 0.998]], GaussianEmission([10, 12], 1.5)
    )
    y, states = hmm.sample(8000, seed=0)
    np.savetxt("f.csv", y)
    data = cli.json("track", "f.csv", "--logdir", "a")
    assert data["levels"] == pytest.approx([10, 12], abs=0.25) and 0.03 < data["step_size"] < 0.12
    assert (
        np.mean(np.loadtxt("a/track.csv", delimiter=";", skiprows=1)[:, 2] == states.numpy()) > 0.95
    )
    save(hmm.emission, "e.pt")
    assert "needs an HMM" in cli.error("hmm", "f.csv", "--model", "e.pt")


@pytest.mark.parametrize("command", ["hmm --online", "track"])
def test_stream_resumes_on_more_rows_but_not_on_other_data(cli, no_pictures, command):
    name, *flags = command.split()
    y = tiny_hmm("scalar").sample(400, seed=0)[0]
    np.savetxt("first.csv", y[:300])
    np.savetxt("other.csv", y[1:])
    np.savetxt("all.csv", y)
    cli.json(name, "first.csv", *flags, "--logdir", "a")
    assert "the 300 rows" in cli.error(name, "other.csv", "--logdir", "a", "--resume")
    assert cli.json(name, "all.csv", "--logdir", "a", "--resume")["observations"] == 400
