"""The command for populations."""

from typing import Any

import click

from torchsa.core.errors import InputError
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report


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
    import torch

    from torchsa.core.checks import integer
    from torchsa.models import Adoption, Population
    from torchsa.trainers.running import plots
    from torchsa.trainers.running.run import Run

    periods, shock = integer(flags["periods"], "--periods", most=1_000_000), flags["shock"]
    if shock and not 0 <= shock[0] < periods:
        raise InputError(f"the shock's period must be from 0 to {periods - 1}")
    infection = [flags["infection"], shock[1]] if shock else flags["infection"]
    rule = Adoption(infection, flags["recovery"], flags["spontaneous"], network=flags["network"])
    crowd = Population(rule.requires_grad_(False), rule.start(flags["adopted"]))
    agents = flags["agents"] if flags["agents"] is not None else rule.nodes or 1000
    nature = torch.arange(periods) >= (shock[0] if shock else periods)
    curves = {
        "agents": rule.adopted(crowd.simulate(agents, periods, nature, seed=flags["seed"])),
        "mean field": rule.adopted(crowd(periods, nature)),
    }
    data = {
        "agents": agents,
        "adopted": curves["agents"][-1].item(),
        "mean_field": curves["mean field"][-1].item(),
    }
    data["largest_gap"] = (curves["agents"] - curves["mean field"]).abs().max().item()
    if shock:
        curves["chance of a shock"], data["alarm"] = _sense(crowd, curves["agents"], agents, flags)
    with output.run_folder(logdir, "population") as folder, Run(folder, {}, flags) as run:
        for period in run.steps(periods):
            run.log(
                {
                    f"population/{name.replace(' ', '_')}": curve[period + 1].item()
                    for name, curve in curves.items()
                }
            )
        plots.save_png(plots.population_figure(curves, agents), plot := folder / "population.png")
    shown = {
        name.replace("_", " "): "none" if value is None else value for name, value in data.items()
    }
    return Report(
        data | {"plot": str(plot)},
        output.facts(shown | {"plot": plot, "to view": output.tensorboard_command(folder)}),
    )


def _sense(crowd: Any, adopted: Any, agents: int, flags: dict[str, Any]) -> tuple[Any, int | None]:
    import torch

    from torchsa.core.checks import number
    from torchsa.models import SocialSensor
    from torchsa.numerics.generators import new_generator

    noise, rate = number(flags["noise"], "--noise", 0), 1 / (1 + len(adopted))
    sentiment = adopted[1:] + noise * torch.randn(
        len(adopted) - 1, generator=new_generator(flags["seed"])
    )
    # The agents stray by about 0.6/√agents for several periods at a time, which counts for more.
    sensor = SocialSensor(crowd, [[1 - rate, rate], [0, 1]], (noise**2 + 2 / agents) ** 0.5)
    return torch.cat([torch.zeros(1), sensor.update(sentiment)[:, 1]]), sensor.alarm
