"""The command for populations."""

from typing import Any

import click

from torchsa.core.errors import InputError
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report

_MOST_PERIODS = 1_000_000
"""Every period is logged and plotted."""


@click.command(context_settings={"show_default": True})
@click.option("--network", metavar="FILE", help="An edge list, whose degrees the agents take.")
@click.option("--agents", type=int, help="[default: the network's nodes, or 1000]")
@click.option("--periods", default=60, help="In each, every agent is updated once on average.")
@click.option("--infection", default=0.6)
@click.option("--recovery", default=0.2)
@click.option("--spontaneous", default=0.0)
@click.option("--adopted", default=0.1, help="The share at the start.")
@click.option(
    "--shock",
    type=(int, float),
    metavar="PERIOD INFECTION",
    help="Change the infection then, and detect it from noisy sentiment.",
)
@click.option("--noise", default=0.03, help="The deviation of the sentiment.")
@click.option("--seed", default=0)
@output.logdir_option
@output.reporting
def population(logdir: str | None, **flags: Any) -> Report:
    """Simulate adoption agent by agent, and plot it against the mean field."""
    from torchsa.trainers import adoption

    _check(flags)
    outcome = adoption.simulate(**flags)
    with output.run_folder(logdir, "population") as folder:
        plot = adoption.record(outcome, folder, flags)

    shown = {}
    for name, value in outcome.summary.items():
        shown[name.replace("_", " ")] = "none" if value is None else value
    shown |= {"plot": plot, "to view": output.tensorboard_command(folder)}
    return Report(outcome.summary | {"plot": str(plot)}, output.facts(shown))


def _check(flags: dict[str, Any]) -> None:
    """The flags that the models do not check for themselves."""
    from torchsa.core.checks import integer, number

    periods = integer(flags["periods"], "--periods", most=_MOST_PERIODS)
    if flags["shock"] is None:
        return
    shock_period, _ = flags["shock"]
    if not 0 <= shock_period < periods:
        raise InputError(f"the shock's period must be from 0 to {periods - 1}")
    number(flags["noise"], "--noise", 0)
