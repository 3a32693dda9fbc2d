"""The commands for series in CSV files: hmm and track."""

from collections.abc import Callable
from typing import Any

import click

from torchsa.core.errors import InputError
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report


def _series_options(command: Callable[..., Any]) -> Callable[..., Any]:
    options = [
        click.argument("file"),
        click.option(
            "--column",
            "columns",
            multiple=True,
            metavar="NAME",
            help="In any letter case, or a number from 1.",
        ),
        click.option(
            "--decimal",
            type=click.Choice([".", ","]),
            help="The decimal mark, where the file leaves it in doubt.",
        ),
        click.option("--states", type=click.IntRange(1, 2000), metavar="K", help="[default: 2]"),
    ]
    for option in reversed(options):
        command = option(command)
    return command


@click.command()
@_series_options
@click.option(
    "--emission",
    type=click.Choice(["gaussian", "gaussian-shared", "gaussian-full", "poisson", "categorical"]),
    help="[default: gaussian]",
)
@click.option("--stationary", is_flag=True, help="Start from the stationary distribution.")
@click.option("--online", is_flag=True, help="One pass in constant memory, never looking ahead.")
@click.option("--step-size", type=float, help="With --online: a constant step, to follow drift.")
@click.option("--model", metavar="FILE", help="Apply a saved model; with --online, go on learning.")
@click.option("--seed", type=int, metavar="S", help="[default: 0]")
@output.logdir_option
@output.resume_option
@output.reporting
def hmm(file: str, logdir: str | None, resume: bool, **flags: Any) -> Report:
    """Find the regimes in a column of a CSV FILE, or of standard input for -.

    Repeat --column for Gaussian vectors.
    """
    from torchsa.models.formats.csv_series import Series
    from torchsa.trainers.cli import regimes

    flags = output.with_saved(flags | {"columns": list(flags["columns"]) or None}, logdir, resume)
    if flags["step_size"] is not None and not flags["online"]:
        raise InputError("--step-size needs --online")
    if flags["stationary"] and flags["online"]:
        raise InputError("--stationary applies only to a batch fit; leave it or --online out")
    with (
        Series(file, flags["columns"] or [], flags["decimal"]) as series,
        output.run_folder(logdir, file) as folder,
    ):
        return regimes.Regimes(series, flags, folder, resume).run()


@click.command()
@_series_options
@click.option(
    "--level",
    "levels",
    type=float,
    multiple=True,
    help="Each state's level.  [default: from the first rows]",
)
@click.option("--step-size", type=float, help="From 0 to 1.  [default: the best on the first rows]")
@output.logdir_option
@output.resume_option
@output.reporting
def track(file: str, logdir: str | None, resume: bool, **flags: Any) -> Report:
    """Follow a level that jumps now and then, by LMS, in a CSV FILE or standard input for -."""
    from torchsa.models.formats.csv_series import Series
    from torchsa.trainers.cli import tracking

    lists = {name: list(flags[name]) or None for name in ("columns", "levels")}
    flags = output.with_saved(flags | lists, logdir, resume)
    with (
        Series(file, flags["columns"] or [], flags["decimal"]) as series,
        output.run_folder(logdir, file) as folder,
    ):
        return tracking.track(series, flags, folder, resume)
