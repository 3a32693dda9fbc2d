"""Where commands put their results: the terminal, JSON, and the run's folder."""

import contextlib
import ctypes
import functools
import json
import math
import os
import pathlib
import re
import shlex
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import click

from torchsa.core.errors import InputError
from torchsa.io.launch import launched_rank, launched_size

_ON_RANKS = ("train", "minimize")
_TABLE_WIDTH = 10_000
"""So wide that no table is wrapped, whatever the terminal."""
_LONGEST_LABEL = 60
"""In a folder's name, which file systems limit."""

logdir_option = click.option(
    "--logdir", metavar="DIR", help="The run's own folder.  [default: a new one under runs/]"
)
resume_option = click.option(
    "--resume", is_flag=True, help="Carry on the run in --logdir, with its settings."
)
seed_option = click.option("--seed", type=int, metavar="S", help="[default: 0]")


class Report(NamedTuple):
    data: dict[str, Any]
    """Printed with --json."""
    text: str
    """Printed otherwise."""
    status: int = 0


class Escaping(Exception):
    """Carries an error past click, which would take it for Ctrl-C or for a closed terminal."""


def reporting(command: Callable[..., Report]) -> Callable[..., int]:
    """Add --json, under which nothing but the one object reaches standard output.

    Under torchrun only rank 0 reports.
    """

    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
    @functools.wraps(command)
    def run(as_json: bool, **options: Any) -> int:
        if launched_size() > 1 and command.__name__ not in _ON_RANKS:
            raise InputError(
                "only train and minimize run on several ranks; start this command without "
                "torchrun, and with WORLD_SIZE unset"
            )
        if launched_size() > 1:
            from torchsa.io.ranks import Ranks

            Ranks().agree(options["logdir"], options["resume"], command=command.__name__)
        try:
            with _output_to_stderr() if as_json else contextlib.nullcontext():
                report = command(**options)
        except (EOFError, BrokenPipeError) as error:
            raise Escaping from error
        if launched_rank():
            return 0  # or torchrun might stop rank 0 before it has reported
        click.echo(json.dumps(report.data, allow_nan=False) if as_json else report.text)
        return report.status

    return run


@contextlib.contextmanager
def _output_to_stderr() -> Iterator[None]:
    """C libraries and child processes write to file descriptor 1, whatever `sys.stdout` is."""
    _flush_output()
    kept = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        _flush_output()
        os.dup2(kept, 1)
        os.close(kept)


def _flush_output() -> None:
    sys.stdout.flush()
    with contextlib.suppress(OSError, AttributeError, TypeError):  # where C's library has no name
        ctypes.CDLL(None).fflush(None)


def with_saved(flags: dict[str, Any], logdir: str | None, resume: bool) -> dict[str, Any]:
    """On resuming, flags that are left out take the run's own values.

    A flag that may be repeated becomes a list, or None if it is left out.
    """
    from torchsa.trainers.running.run import saved_settings

    saved = saved_settings(logdir) if resume else {}
    merged = {}
    for key, flag in flags.items():
        if isinstance(flag, tuple):
            flag = list(flag) or None
        left_out = flag is None or flag is False
        merged[key] = saved.get(key, flag) if left_out else flag
    return merged


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    from rich.console import Console
    from rich.table import Table

    grid = Table(box=None, pad_edge=False)
    for index, title in enumerate(header):
        grid.add_column(title, justify="right" if index else "left")
    for row in rows:
        grid.add_row(*(_formatted(cell, digits=4) for cell in row))
    console = Console(markup=False, emoji=False, highlight=False, width=_TABLE_WIDTH)
    with console.capture() as captured:
        console.print(grid)
    return captured.get().rstrip()


def resolved(value: float, resolution: float, digits: int = 4) -> str:
    """To so many `digits`, or as many more as show a difference of `resolution`."""
    if value and resolution > 0:
        whole = math.floor(math.log10(abs(value))) + 1
        needed = whole - math.floor(math.log10(resolution))
        digits = min(max(digits, needed, whole if whole <= 15 else 0), 17)
    return f"{value:.{digits}g}"


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def facts(lines: dict[str, Any]) -> str:
    """Aligned "name  value" lines, without those whose value is None."""
    shown = {name: value for name, value in lines.items() if value is not None}
    width = max(map(len, shown))
    return "\n".join(
        f"{name:<{width}}  {_formatted(value, digits=6)}" for name, value in shown.items()
    )


def _formatted(value: Any, digits: int) -> str:
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


@contextlib.contextmanager
def run_folder(logdir: str | None, label: str) -> Iterator[pathlib.Path]:
    """`logdir`, or a new folder under runs/, which is removed again if it stays empty."""
    if logdir is not None:
        yield pathlib.Path(logdir)
        return
    from torchsa.io.ranks import Ranks

    ranks = Ranks()
    folder = pathlib.Path(ranks.lead(lambda: _new_folder(label)))
    try:
        yield folder
    finally:
        if not ranks.rank:
            with contextlib.suppress(OSError):
                folder.rmdir()


def _new_folder(label: str) -> str:
    """Make a folder under runs/, named by the time and the label, and numbered if that is taken."""
    name = re.sub(r"[^\w.]+", "-", pathlib.PurePath(label).name).strip("-")[:_LONGEST_LABEL]
    stem = f"{time.strftime('%Y%m%d-%H%M%S')}-{name or 'input'}"
    pathlib.Path("runs").mkdir(exist_ok=True)
    attempt = 1
    while True:
        folder = pathlib.Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return str(folder)
        attempt += 1


def tensorboard_command(folder: pathlib.Path | str) -> str:
    """A command that works even if the virtual environment is not active."""
    program = pathlib.Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") == str(program) or not program.exists():
        program = pathlib.Path("tensorboard")
    elif program.is_relative_to(pathlib.Path.cwd()):
        program = program.relative_to(pathlib.Path.cwd())
    return shlex.join([str(program), "--logdir", str(folder)])
