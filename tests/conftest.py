import contextlib
import gc
import io
import json
from typing import NamedTuple

import pytest
from hypothesis import settings

from torchsa.trainers.cli import main

gc.set_threshold(100_000)  # or collecting walks all of torch and numba, again and again
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Command:
    """Runs `torchsa` in this process."""

    def __call__(self, *arguments):
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            pytest.raises(SystemExit) as stop,
        ):
            main([str(argument) for argument in arguments])
        return Result(stop.value.code, out.getvalue(), err.getvalue())

    def json(self, *arguments):
        result = self(*arguments, "--json")
        assert result.status == 0, result.err
        return json.loads(result.out)

    def error(self, *arguments):
        result = self(*arguments)
        assert (result.status, result.out) == (2, "")
        assert result.err.startswith("error: ") and result.err.count("\n") == 1
        return result.err


@pytest.fixture
def cli(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Command()


@pytest.fixture
def many_pieces(monkeypatch):
    """Inside, even small jobs are shared among three threads."""

    @contextlib.contextmanager
    def inside():
        with monkeypatch.context() as patch:
            patch.setattr("torchsa.numerics.threads._LEAST_WORK", 1)
            patch.setattr("torch.get_num_threads", lambda: 3)
            yield

    return inside
