"""The commands for series in CSV files: hmm and track."""

import pathlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from torchsa.core.errors import InputError
from torchsa.models.hmm.names import EMISSIONS
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report

if TYPE_CHECKING:
    from torchsa.models.hmm.model import HMM
    from torchsa.trainers.series.regimes import Regimes
    from torchsa.trainers.series.tracking import Tracked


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
@click.option("--emission", type=click.Choice(list(EMISSIONS)), help="[default: gaussian]")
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
    from torchsa.trainers.series.regimes import find_regimes

    flags["columns"] = list(flags["columns"]) or None
    flags = output.with_saved(flags, logdir, resume)
    if flags["step_size"] is not None and not flags["online"]:
        raise InputError("--step-size needs --online")
    if flags["stationary"] and flags["online"]:
        raise InputError("--stationary applies only to a batch fit; leave it or --online out")
    with (
        Series(file, flags["columns"] or [], flags["decimal"]) as series,
        output.run_folder(logdir, file) as folder,
    ):
        regimes = find_regimes(series, flags, folder, resume)
    return _regimes_report(regimes, series.columns, folder)


def _regimes_report(regimes: "Regimes", columns: list[str], folder: pathlib.Path) -> Report:
    model = regimes.hmm
    files = {name: str(file) for name, file in regimes.files.items()}
    data = regimes.statistics | {
        "columns": columns,
        "initial": model.initial.tolist(),
        "transition": model.transition.tolist(),
        "emission": model.emission.describe(),
        "files": files,
        "logdir": str(folder),
    }
    statistics = {name.replace("_", "-"): value for name, value in regimes.statistics.items()}
    parts = [
        output.facts({"column": ", ".join(columns)} | statistics),
        _state_table(model, columns),
        _where_to_look(files, folder),
    ]
    return Report(data, "\n\n".join(parts))


def _state_table(model: "HMM", columns: list[str]) -> str:
    """A row for each state: its emission, its probability at the start, and its transitions."""
    emission = model.emission.table(columns)
    initial = model.initial.tolist()
    transition = model.transition.tolist()
    states = range(model.num_states)
    rows = []
    for state in states:
        parameters = [values[state] for values in emission.values()]
        probabilities = [f"{p:.3f}" for p in (initial[state], *transition[state])]
        rows.append([state, *parameters, *probabilities])
    header = ["state", *emission, "start", *(f"to {state}" for state in states)]
    return output.table(header, rows)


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
    from torchsa.trainers.series.tracking import track_level

    flags["columns"] = list(flags["columns"]) or None
    flags["levels"] = list(flags["levels"]) or None
    flags = output.with_saved(flags, logdir, resume)
    with (
        Series(file, flags["columns"] or [], flags["decimal"]) as series,
        output.run_folder(logdir, file) as folder,
    ):
        tracked = track_level(series, flags, folder, resume)
    return _tracking_report(tracked, folder)


def _tracking_report(tracked: "Tracked", folder: pathlib.Path) -> Report:
    files = {name: str(file) for name, file in tracked.files.items()}
    results = {
        "observations": tracked.observations,
        "step_size": tracked.step_size,
        "levels": tracked.levels,
        "estimate": tracked.estimate,
        "prediction_error": tracked.prediction_error,
    }
    shown = {name.replace("_", " "): value for name, value in results.items() if name != "levels"}
    parts = [
        output.facts(shown),
        output.table(["state", "level"], enumerate(tracked.levels)),
        _where_to_look(files, folder),
    ]
    data = results | {"files": files, "logdir": str(folder)}
    return Report(data, "\n\n".join(parts))


def _where_to_look(files: dict[str, str], folder: pathlib.Path) -> str:
    return output.facts(files | {"to view": output.tensorboard_command(folder)})
