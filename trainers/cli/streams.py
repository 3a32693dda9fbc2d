"""The commands for series in CSV files: hmm and track."""

import pathlib
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from torchsa.core.errors import InputError
from torchsa.models.hmm.names import EMISSIONS, MAX_STATES
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report
from torchsa.trainers.cli.regime_report import regimes_data, regimes_text

if TYPE_CHECKING:
    from torchsa.models.csv.series import Series
    from torchsa.trainers.series.tracking import Tracked


def _one_column(_: Any, option: Any, names: tuple[str, ...]) -> str | None:
    """Click would keep the last."""
    if len(set(names)) > 1:
        raise InputError(f"--{option.name} takes one column; join {' and '.join(names)} into one")
    return names[0] if names else None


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
        click.option(
            "--gap",
            "gaps",
            multiple=True,
            metavar="TEXT",
            help="One more mark for a missing value, such as ND or -999.",
        ),
        click.option(
            "--time",
            multiple=True,
            callback=_one_column,
            metavar="COLUMN",
            help="Numbers or dates. A batch fit sorts by them, and a stream checks their order.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def _series(file: str, flags: dict[str, Any]) -> "Series":
    from torchsa.models.csv.series import Series

    others = [*(flags.get("covariates") or []), flags.get("id"), flags["time"]]
    named = list(filter(None, others))
    return Series(file, flags["columns"] or [], flags["decimal"], named, flags["gaps"] or [])


def _numbers_of_states(_: Any, __: Any, text: str | None) -> int | list[int] | None:
    if text is None:
        return None
    found = re.fullmatch(r"\s*(\d{1,9})\s*(?:[-–]\s*(\d{1,9})\s*)?", text)
    least, most = (int(found[1]), int(found[2] or found[1])) if found else (0, 0)
    if not found or not 1 <= least <= most <= MAX_STATES:
        raise click.BadParameter(f"give a number from 1 to {MAX_STATES}, or a range such as 1-5")
    return list(range(least, most + 1)) if found[2] else least


def _refuse_pairs(flags: dict[str, Any]) -> None:
    if flags["step_size"] is not None and not flags["online"]:
        raise InputError("--step-size needs --online")
    if flags["stationary"] and flags["online"]:
        raise InputError("--stationary applies only to a batch fit; leave it or --online out")
    if flags["online"] and isinstance(flags["states"], list):
        raise InputError("--online learns one model; choose among --states by a batch fit first")


@click.command()
@_series_options
@click.option(
    "--states",
    callback=_numbers_of_states,
    metavar="K",
    help="Or a range such as 1-5, of which the lowest BIC wins.  [default: 2]",
)
@click.option("--emission", type=click.Choice(list(EMISSIONS)), help="[default: gaussian]")
@click.option(
    "--lags", type=click.IntRange(0), metavar="L", help="Regress on the last L observations."
)
@click.option(
    "--covariate", "covariates", multiple=True, metavar="COLUMN", help="Regress on this too."
)
@click.option(
    "--id",
    multiple=True,
    callback=_one_column,
    metavar="COLUMN",
    help="One sequence for each value, all with one model.",
)
@click.option("--stationary", is_flag=True, help="Start from the stationary distribution.")
@click.option(
    "--online",
    is_flag=True,
    help="One pass in constant memory. Without --model, the first 2,000 rows are filtered by a "
    "model that was fitted to them; after those it never looks ahead.",
)
@click.option("--step-size", type=float, help="With --online: a constant step, to follow drift.")
@click.option("--model", metavar="FILE", help="Apply a saved model; with --online, go on learning.")
@output.seed_option
@output.logdir_option
@output.resume_option
@output.reporting
def hmm(file: str, logdir: str | None, resume: bool, **flags: Any) -> Report:
    """Find the regimes in a column of a CSV FILE, or of standard input for -.

    Repeat --column for Gaussian vectors, or vectors of counts.
    """
    from torchsa.trainers.series.regimes import find_regimes

    flags = output.with_saved(flags, logdir, resume)
    _refuse_pairs(flags)
    with _series(file, flags) as series, output.run_folder(logdir, file) as folder:
        regimes = find_regimes(series, flags, folder, resume)
    files = {name: str(file) for name, file in regimes.files.items()}
    data = regimes_data(regimes) | {
        "columns": series.columns,
        "files": files,
        "logdir": str(folder),
    }
    return Report(data, "\n\n".join([*regimes_text(regimes, data), _where_to_look(files, folder)]))


@click.command()
@_series_options
@click.option("--states", type=click.IntRange(1, MAX_STATES), metavar="K", help="[default: 2]")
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
    from torchsa.trainers.series.tracking import track_level

    flags = output.with_saved(flags, logdir, resume)
    with _series(file, flags) as series, output.run_folder(logdir, file) as folder:
        tracked = track_level(series, flags, folder, resume)
    return _tracking_report(tracked, folder)


def _tracking_report(tracked: "Tracked", folder: pathlib.Path) -> Report:
    files = {name: str(file) for name, file in tracked.files.items()}
    results = {name: value for name, value in vars(tracked).items() if name != "files"}
    shown = {name.replace("_", " "): value for name, value in results.items() if name != "levels"}
    resolution = tracked.prediction_error / 10
    shown["estimate"] = output.resolved(tracked.estimate, resolution, digits=6)
    levels = (output.resolved(level, resolution) for level in tracked.levels)
    parts = [
        output.facts(shown),
        output.table(["state", "level"], enumerate(levels)),
        _where_to_look(files, folder),
    ]
    data = results | {"files": files, "logdir": str(folder)}
    return Report(data, "\n\n".join(parts))


def _where_to_look(files: dict[str, str], folder: pathlib.Path) -> str:
    return output.facts(files | {"to view": output.tensorboard_command(folder)})
