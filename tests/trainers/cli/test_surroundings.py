"""Commands in odd surroundings: stray variables, narrow encodings, and noisy code."""

import ctypes
import io
import json
import os
import sys

import numpy as np
import pytest

from torchsa import InputError
from torchsa.models import problems
from torchsa.numerics.compiling import compiled
from torchsa.trainers import minimize, train
from torchsa.trainers.cli import COMPILING, main


@pytest.mark.parametrize("kind", [EOFError, BrokenPipeError])
def test_an_error_that_click_knows_is_still_the_users_own(kind, cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    name = f"fails_{kind.__name__}"
    (tmp_path / f"{name}.py").write_text(f"def make():\n    raise {kind.__name__}(32, 'mine')")
    with pytest.raises(kind, match="mine"):
        cli("train", f"{name}:make")


@pytest.mark.parametrize("variables", [{"RANK": "1"}, {"WORLD_SIZE": "", "RANK": "3"}])
def test_a_stray_rank_runs_alone(variables, cli, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert "value" in cli("solve", "two-state").out
    assert train(problems.two_state(), iterations=1, batch_steps=10).steps == 10


@pytest.mark.parametrize("size", ["2", "many"])
def test_a_world_size_without_torchrun_is_refused(size, cli, monkeypatch):
    monkeypatch.setenv("WORLD_SIZE", size)
    monkeypatch.setenv("RANK", "1")
    assert "WORLD_SIZE" in cli.error("train", "two-state")
    with pytest.raises(InputError, match="WORLD_SIZE"):
        minimize(abs, 1.0)


def test_text_that_the_output_cannot_encode_is_escaped(tmp_path, monkeypatch):
    np.savez(file := tmp_path / "队列.npz", transitions=[[[1.0]]], costs=[[7.0]])
    monkeypatch.setattr("sys.stdout", io.TextIOWrapper(out := io.BytesIO(), "latin-1"))
    with pytest.raises(SystemExit, match="^0$"):
        main(["solve", str(file)])
    assert rb"\u961f\u5217" in out.getvalue() and b"action" in out.getvalue()


@pytest.mark.skipif(os.name != "posix", reason="it calls the C library")
def test_json_is_alone_whoever_else_writes(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.path", list(sys.path))
    (tmp_path / "loud.py").write_text(
        "import ctypes, os, torchsa.models\n"
        "os.system('echo child')\n"
        "ctypes.CDLL(None).printf(b'buffered')\n"
        "model = torchsa.models.FiniteMDP([[[1.0]]], [[7.0]])\n"
    )
    with pytest.raises(SystemExit, match="^0$"):
        main(["solve", "loud:model", "--json"])
    ctypes.CDLL(None).fflush(None)  # as the process's exit would
    out, err = capfd.readouterr()
    assert json.loads(out)["value"] == 7
    assert "child" in err and "buffered" in err


def test_a_command_says_once_that_it_is_compiling(monkeypatch, capsys):
    loops = [compiled(lambda: 0), compiled(lambda: 0)]
    monkeypatch.setattr(
        "torchsa.trainers.cli._commands.main", lambda *_, **__: sum(f() for f in loops)
    )
    monkeypatch.setattr("torchsa.numerics.caching.Cache._load", lambda *_: None)
    monkeypatch.setattr("torchsa.numerics.caching.Cache.save_overload", lambda *_: None)
    for said in f"{COMPILING}\n", "":
        with pytest.raises(SystemExit):
            main([])
        assert capsys.readouterr() == ("", said)
