import contextlib
import functools
import gc
import io
import json
from typing import NamedTuple

import pytest
import torch
from hypothesis import settings

from torchsa.trainers import LookaheadSettings
from torchsa.trainers.cli import COMPILING, main
from torchsa.trainers.control.recipes import policy_iteration

gc.set_threshold(100_000)  # or collecting walks all of torch and numba, again and again
settings.register_profile("quick", max_examples=30, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


class Result(NamedTuple):
    status: int
    out: str
    err: str


class Command:
    """Runs `torchsa` in this process. Whether it had to compile is left out of what it says."""

    def __call__(self, *arguments):
        out, err = io.StringIO(), io.StringIO()
        with (
            contextlib.redirect_stdout(out),
            contextlib.redirect_stderr(err),
            pytest.raises(SystemExit) as stop,
        ):
            main([str(argument) for argument in arguments])
        return Result(stop.value.code, out.getvalue(), err.getvalue().replace(f"{COMPILING}\n", ""))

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
def no_pictures(monkeypatch):
    """Spares `train` its picture and its table of decisions, and other commands their PNG files."""
    monkeypatch.setattr(
        "torchsa.trainers.running.policies.reporting.PolicyReport._draw", lambda *_, **__: None
    )
    monkeypatch.setattr("torchsa.trainers.running.plots.save_png", lambda *_: None)


@pytest.fixture
def few_phantoms(monkeypatch):
    """`PolicyIteration` gets a small part of its usual steps in each batch."""
    settings = functools.partial(LookaheadSettings, steps=40_000, first_share=0.1)
    monkeypatch.setattr(policy_iteration, "LookaheadSettings", settings)


@pytest.fixture
def short_lessons(monkeypatch):
    """The imitation of a rule gets a quarter of its usual steps."""
    monkeypatch.setattr("torchsa.trainers.control.starting.imitation._UPDATES", 100)


@pytest.fixture
def rough_scores(monkeypatch):
    """Unless more are asked for, a score has 200 short runs of a simulator or 20 live episodes."""
    monkeypatch.setattr("torchsa.models.simulators.scoring._FIRST_CHECK", 128)
    monkeypatch.setattr("torchsa.models.simulators.scoring._EFFORT", 0)
    monkeypatch.setattr("torchsa.models.gym.environment._EVALUATION_RUNS", 20)


@pytest.fixture
def many_pieces(monkeypatch):
    """Inside, even small jobs are shared among three threads."""

    @contextlib.contextmanager
    def inside():
        with monkeypatch.context() as patch:
            patch.setattr("torchsa.numerics.threads._LEAST_WORK", 1)
            patch.setattr("torch.get_num_threads", lambda: 3)
            yield

    threads = torch.get_num_threads()
    yield inside
    torch.set_num_threads(threads)  # the library puts back the number that it was told
