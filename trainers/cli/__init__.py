"""The ``torchsa`` command. Commands import torch only when they run, so ``--help`` is quick."""

import errno
import io
import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import click

from torchsa.core.errors import InputError
from torchsa.io.launch import launched_rank
from torchsa.trainers.cli import black_boxes, crowds, decisions, output, reproducing, streams

_MISTAKE = 2
"""The exit status that shells and click give to a wrong use of a command."""
_INTERRUPTED = 130
"""128 + SIGINT, as a shell reports Ctrl-C."""

COMPILING = "compiling, which takes some seconds; later runs will not wait for it"
_NO_PERMISSION = "; check its permissions, or give a --logdir"
_NO_ROOM = "; make room, and --resume carries on from any last checkpoint"
_FIXES: dict[int | None, str] = {
    errno.ENOENT: "; check the name",
    errno.EISDIR: "; name a file",
    errno.EACCES: _NO_PERMISSION,
    errno.EROFS: _NO_PERMISSION,
    errno.ENOSPC: _NO_ROOM,
    errno.EDQUOT: _NO_ROOM,
    errno.EFBIG: _NO_ROOM,
}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="torchsa")
def _commands() -> None:
    """Stochastic approximation: tune what you can simulate but not differentiate."""


for _command in (
    decisions.train,
    decisions.solve,
    decisions.compare,
    black_boxes.minimize,
    streams.hmm,
    streams.track,
    crowds.population,
    reproducing.reproduce,
):
    _commands.add_command(_command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one plain message and status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _run(arguments)
    except output.Escaping as carrier:
        assert carrier.__cause__ is not None
        raise carrier.__cause__ from carrier.__cause__.__cause__
    except (click.ClickException, InputError, OSError, MemoryError) as error:
        _say(_describe(error))
        status = _MISTAKE
    except click.Abort as stop:
        saved = str(stop.__cause__ or "")  # a run that was stopped says where it is saved
        _say(f"{saved}; carry on with --logdir and --resume" if saved else "interrupted")
        status = _INTERRUPTED
    sys.exit(status)


def _run(arguments: list[str] | None) -> int:
    """The command's exit status. Its warnings are shown as plain lines, by rank 0 alone."""
    with warnings.catch_warnings(), _noting_compilation():
        if launched_rank():
            warnings.simplefilter("ignore")
        warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
        status = _commands.main(arguments, "torchsa", standalone_mode=False)
    return 0 if status is None else status


@contextmanager
def _noting_compilation() -> Iterator[None]:
    """Says so once, when a loop is not in the cache."""
    said = bool(launched_rank())

    def note(_: logging.LogRecord) -> bool:
        nonlocal said
        if not said:
            _say(COMPILING)
        said = True
        return False

    logger = logging.getLogger("torchsa.numerics.caching")
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
        logger.setLevel(level)


def _describe(error: Exception) -> str:
    if isinstance(error, click.exceptions.NoArgsIsHelpError):
        return error.format_message()
    if isinstance(error, click.ClickException):
        return f"error: {error.format_message()}"
    if isinstance(error, OSError):
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        return f"error: {cause}{_FIXES.get(error.errno, '')}"
    if isinstance(error, MemoryError):
        return "error: out of memory; use a smaller problem, or shorter batches"
    return f"error: {error}"


def _say(message: str) -> None:
    click.echo(message, err=True)
