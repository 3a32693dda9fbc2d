"""The ``torchsa`` command. Commands import torch only when they run, so ``--help`` is quick."""

import errno
import os
import sys
import warnings

import click

from torchsa.core.errors import InputError
from torchsa.trainers.cli import crowds, decisions, reproducing, streams

_MISTAKE, _INTERRUPTED = 2, 130
_FIXES: dict[int | None, str] = {
    errno.ENOENT: "; check the name",
    errno.EISDIR: "; name a file",
    **dict.fromkeys((errno.EACCES, errno.EROFS), "; check its permissions, or give a --logdir"),
    **dict.fromkeys(
        (errno.ENOSPC, errno.EDQUOT, errno.EFBIG),
        "; make room, and --resume carries on from any last checkpoint",
    ),
}


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="torchsa")
def _commands() -> None:
    """Stochastic approximation: tune what you can simulate but not differentiate."""


for _command in (
    decisions.train,
    decisions.solve,
    decisions.compare,
    streams.hmm,
    streams.track,
    crowds.population,
    reproducing.reproduce,
):
    _commands.add_command(_command)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one plain message and status 2."""
    try:
        with warnings.catch_warnings():
            if os.environ.get("RANK", "0") != "0":
                warnings.simplefilter("ignore")
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            status = _commands.main(arguments, "torchsa", standalone_mode=False)
    except click.exceptions.NoArgsIsHelpError as error:
        _say(error.format_message())
        status = _MISTAKE
    except click.ClickException as error:
        _say(f"error: {error.format_message()}")
        status = _MISTAKE
    except InputError as error:
        _say(f"error: {error}")
        status = _MISTAKE
    except OSError as error:
        cause = f"{error.filename}: {error.strerror}" if error.filename else str(error)
        _say(f"error: {cause}{_FIXES.get(error.errno, '')}")
        status = _MISTAKE
    except MemoryError:
        _say("error: out of memory; use a smaller problem, or shorter batches")
        status = _MISTAKE
    except click.Abort as stop:
        saved = str(stop.__cause__ or "")
        _say(f"{saved}; carry on with --logdir and --resume" if saved else "interrupted")
        status = _INTERRUPTED
    sys.exit(status or 0)


def _say(message: str) -> None:
    click.echo(message, err=True)
