"""Where commands put their results: the terminal, JSON, and the run's folder."""

import contextlib
import functools
import json
import os
import pathlib
import re
import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import click

from torchsa.core.errors import InputError

logdir_option = click.option(
    "--logdir", metavar="DIR", help="The run's own folder.  [default: a new one under runs/]"
)
resume_option = click.option(
    "--resume", is_flag=True, help="Carry on the run in --logdir, with its settings."
)


class Report(NamedTuple):
    data: dict[str, Any]
    """Printed with --json."""
    text: str
    """Printed otherwise."""
    status: int = 0


def reporting(command: Callable[..., Report]) -> Callable[..., int]:
    """Add --json, under which nothing but the one object reaches standard output.

    Under torchrun only rank 0 reports.
    """

    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
    @functools.wraps(command)
    def run(as_json: bool, **options: Any) -> int:
        if int(os.environ.get("WORLD_SIZE", 1)) > 1 and command.__name__ != "train":
            raise InputError(
                "only train runs on several ranks; start this command without torchrun"
            )
        with contextlib.redirect_stdout(sys.stderr if as_json else sys.stdout):
            report = command(**options)
        if os.environ.get("RANK", "0") != "0":
            return 0  # or torchrun might stop rank 0 before it has reported
        click.echo(json.dumps(report.data, allow_nan=False) if as_json else report.text)
        return report.status

    return run


def with_saved(flags: dict[str, Any], logdir: str | None, resume: bool) -> dict[str, Any]:
    """On resuming, flags that are left out take the run's own values."""
    from torchsa.trainers.running.run import saved_settings

    saved = saved_settings(logdir) if resume else {}
    return {
        key: saved.get(key, flag) if flag is None or flag is False else flag
        for key, flag in flags.items()
    }


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    from rich.console import Console
    from rich.table import Table

    grid = Table(box=None, pad_edge=False)
    for index, title in enumerate(header):
        grid.add_column(title, justify="right" if index else "left")
    for row in rows:
        grid.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row))
    console = Console(markup=False, emoji=False, highlight=False, width=10_000)
    with console.capture() as captured:
        console.print(grid)
    return captured.get().rstrip()


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"


def facts(lines: dict[str, Any]) -> str:
    """Aligned "name  value" lines, without those whose value is None."""
    shown = {name: value for name, value in lines.items() if value is not None}
    width = max(map(len, shown))
    return "\n".join(
        f"{name:<{width}}  {f'{value:.6g}' if isinstance(value, float) else value}"
        for name, value in shown.items()
    )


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
    name = re.sub(r"[^\w.]+", "-", pathlib.PurePath(label).name).strip("-")[:60] or "input"
    stem, attempt = f"{time.strftime('%Y%m%d-%H%M%S')}-{name}", 1
    pathlib.Path("runs").mkdir(exist_ok=True)
    while True:
        folder = pathlib.Path("runs", stem if attempt == 1 else f"{stem}-{attempt}")
        with contextlib.suppress(FileExistsError):
            folder.mkdir()
            return str(folder)
        attempt += 1


def tensorboard_command(folder: pathlib.Path | str) -> str:
    """A command that works even if the virtual environment is not active."""
    import shutil

    program = pathlib.Path(sys.executable).with_name("tensorboard")
    if shutil.which("tensorboard") == str(program) or not program.exists():
        program = pathlib.Path("tensorboard")
    elif program.is_relative_to(pathlib.Path.cwd()):
        program = program.relative_to(pathlib.Path.cwd())
    return shlex.join([str(program), "--logdir", str(folder)])
