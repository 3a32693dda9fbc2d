"""The command that minimises a noisy function."""

import math
from typing import TYPE_CHECKING, Any

import click

from torchsa.core.errors import InputError
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report

if TYPE_CHECKING:
    from torchsa.trainers.blackbox.objective import Found

_EXAMPLES = """\b
Examples:
  torchsa minimize model:cost --start 0,0 --bounds -5:5
  torchsa minimize shop:cost --start s=5,S=40 --bounds s=0:50,S=0: --integers s,S

With names the function gets a dict, and otherwise an array, or with --integers a list.
"""


@click.command(epilog=_EXAMPLES)
@click.argument("name", metavar="MODULE:FUNCTION")
@click.option(
    "--start",
    "--x0",
    "start",
    multiple=True,
    metavar="X,..",
    help="Numbers, or NAME=NUMBER for each.",
)
@click.option(
    "--bounds",
    multiple=True,
    metavar="LOW:HIGH,..",
    help="One for all, one for each, or NAME=LOW:HIGH. Either end may be empty.",
)
@click.option("--integers", multiple=True, metavar="NAME,..", help="Names, or positions from 0.")
@click.option("--evaluations", type=int, metavar="N", help="The budget.  [default: 2000]")
@click.option("--common-random-numbers", is_flag=True, help="Call function(x, seed).")
@click.option("--workers", default=1, metavar="N", help="Processes that share the calls.")
@click.option("--method", type=click.Choice(["second-order", "spsa"]))
@output.seed_option
@output.logdir_option
@output.resume_option
@output.reporting
def minimize(
    name: str,
    start: tuple[str, ...],
    bounds: tuple[str, ...],
    integers: tuple[str, ...],
    logdir: str | None,
    resume: bool,
    **flags: Any,
) -> Report:
    """Find the parameters of least mean cost, from a function that returns a noisy one."""
    import numpy as np

    from torchsa.trainers.blackbox import minimizing
    from torchsa.trainers.cli.sources import open_function

    function = open_function(name, "minimize")
    x0, box, whole = (
        _saved_parameters(logdir, minimizing.name_of(function)) if resume else (None, None, None)
    )
    x0 = _start(start) if start else x0
    if x0 is None:
        raise InputError("give the first point, as in --start 0,0 or --start s=5,S=40")
    box = _bounds(bounds, len(x0)) if bounds else box
    if integers:
        whole = [int(key) if key.isdecimal() else key for key in _items(integers)]
    if isinstance(x0, list) and not whole:
        x0 = np.array(x0)
    flags = output.with_saved(flags, logdir, resume)
    given = {key: value for key, value in flags.items() if value is not None}
    with output.run_folder(logdir, name) as folder:
        found = minimizing.minimize(
            function, x0, bounds=box, integers=whole, logdir=folder, resume=resume, **given
        )
    return _report(found)


def _report(found: "Found") -> Report:
    x = found.x if isinstance(found.x, dict | list) else found.x.tolist()
    data = vars(found) | {"x": x, "logdir": str(found.logdir)}
    if not math.isfinite(found.value):
        data["value"] = None
    error = "" if found.standard_error is None else f" ± {found.standard_error:.2g}"
    lines = {
        "x": _point_text(x),
        "value": f"{found.value:.6g}{error}",
        "took": f"{found.evaluations:,} evaluations in {found.seconds:.1f} s",
        "to view": output.tensorboard_command(str(found.logdir)),
    }
    return Report(data, output.facts(lines))


def _point_text(x: Any) -> str:
    if isinstance(x, dict):
        return ", ".join(f"{name}={_point_text(number)}" for name, number in x.items())
    if isinstance(x, list):
        return ", ".join(map(_point_text, x))
    return str(x) if isinstance(x, int) else f"{x:.6g}"


def _saved_parameters(logdir: str | None, function: str) -> tuple[Any, Any, Any]:
    """The start, the bounds and the whole numbers of a stored run, if it holds all of them."""
    from torchsa.trainers.running.run import saved_settings

    saved = saved_settings(logdir)
    if saved.get("function", function) != function:
        raise InputError(
            f"the run in {logdir} minimises {saved['function']}, not {function}; "
            "name the same function, or start a new run"
        )
    if "x0" not in saved or len(saved["x0"]) < saved["size"]:
        return None, None, None
    names = saved.get("names")
    x0 = dict(zip(names, saved["x0"], strict=True)) if names else saved["x0"]
    return x0, (saved["lower"], saved["upper"]), saved.get("integers")


def _start(texts: tuple[str, ...]) -> list[float] | dict[str, float]:
    named = _named(texts, "--start")
    if named is None:
        return [_number(item, "--start") for item in _items(texts)]
    return {name: _number(text, "--start") for name, text in named.items()}


def _bounds(texts: tuple[str, ...], size: int) -> Any:
    from torchsa.trainers.blackbox.parameters import Box

    named = _named(texts, "--bounds")
    if named is not None:
        return {name: _interval(text) for name, text in named.items()}
    pairs = [_interval(item) for item in _items(texts)]
    if len(pairs) not in (1, size):
        raise InputError(f"--bounds has {len(pairs)} ranges for {size} numbers; give 1 or {size}")
    return Box(*zip(*pairs, strict=True))


def _interval(text: str) -> tuple[float, float]:
    low, colon, high = text.partition(":")
    if not colon:
        raise InputError(f"--bounds takes LOW:HIGH, such as 0:10, or 0: for no top, not {text!r}")
    return _number(low or "-inf", "--bounds"), _number(high or "inf", "--bounds")


def _items(texts: tuple[str, ...]) -> list[str]:
    """A flag may be repeated, or hold a list with commas."""
    return [item.strip() for text in texts for item in text.split(",")]


def _named(texts: tuple[str, ...], flag: str) -> dict[str, str] | None:
    items = _items(texts)
    if not any("=" in item for item in items):
        return None
    named = {}
    for item in items:
        name, equals, text = (part.strip() for part in item.partition("="))
        if not equals or not name:
            raise InputError(f"{flag} names some entries, but not {item!r}; name all, as in a=1.5")
        if name in named:
            raise InputError(f"{flag} names {name!r} twice; give it once")
        named[name] = text
    return named


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} takes numbers such as 2.5, not {text!r}") from None
