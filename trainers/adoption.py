"""An experiment on adoption: the agents, their mean field, and the detection of a shock."""

import pathlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.models.crowds.adoption import Adoption
from torchsa.models.crowds.population import Population
from torchsa.models.crowds.sensing import SocialSensor
from torchsa.numerics.generators import new_generator
from torchsa.trainers.running import plots
from torchsa.trainers.running.run import Run

_DEFAULT_AGENTS = 1000
"""Few enough that a plot shows them stray from the mean field."""
_AGENT_VARIANCE = 2
"""Over the number of agents, this is added to the variance of the sentiment.

The agents stray by only about 0.6/√agents, but for several periods at a time, so it counts more.
"""


class Outcome(NamedTuple):
    agents: int
    curves: dict[str, Tensor]
    """By name, each with a value for the start and for the end of every period."""
    summary: dict[str, Any]


def simulate(
    *,
    network: Any,
    agents: int | None,
    periods: int,
    infection: float,
    recovery: float,
    spontaneous: float,
    adopted: float,
    shock: tuple[int, float] | None,
    noise: float,
    seed: int,
) -> Outcome:
    """Run `Adoption` agent by agent, and as a mean field.

    Args:
        agents: by default, one for each node of the network.
        adopted: the share at the start.
        shock: a period, and the infection from then on.
        noise: the deviation of the sentiment from which a shock is detected.
    """
    infections: float | list[float] = infection
    nature = torch.zeros(periods, dtype=torch.int64)
    if shock is not None:
        shock_period, later_infection = shock
        infections = [infection, later_infection]
        nature[shock_period:] = 1
    rule = Adoption(infections, recovery, spontaneous, network=network).requires_grad_(False)
    crowd = Population(rule, rule.start(adopted))
    if agents is None:
        agents = _DEFAULT_AGENTS if rule.nodes is None else rule.nodes

    simulated = rule.adopted(crowd.simulate(agents, periods, nature, seed=seed))
    mean_field = rule.adopted(crowd(periods, nature))
    curves = {"agents": simulated, "mean field": mean_field}
    summary: dict[str, Any] = {
        "agents": agents,
        "adopted": simulated[-1].item(),
        "mean_field": mean_field[-1].item(),
        "largest_gap": (simulated - mean_field).abs().max().item(),
    }
    if shock is not None:
        chances, alarm = _detect_shock(crowd, simulated, agents, noise, seed)
        curves["chance of a shock"] = chances
        summary["alarm"] = alarm
    return Outcome(agents, curves, summary)


def record(outcome: Outcome, folder: pathlib.Path, settings: Mapping[str, Any]) -> pathlib.Path:
    """Log the curves for TensorBoard, and plot them. Returns the plot's file."""
    tagged = {
        f"population/{name.replace(' ', '_')}": curve for name, curve in outcome.curves.items()
    }
    periods = len(outcome.curves["agents"]) - 1
    plot = folder / "population.png"
    with Run(folder, {}, settings) as run:
        for period in run.steps(periods):
            run.log({tag: curve[period + 1].item() for tag, curve in tagged.items()})
        plots.save_png(plots.population_figure(outcome.curves, outcome.agents), plot)
    return plot


def _detect_shock(
    crowd: Population, adopted: Tensor, agents: int, noise: float, seed: int
) -> tuple[Tensor, int | None]:
    """The chance at each time that the shock has come, and the period of the alarm."""
    errors = noise * torch.randn(len(adopted) - 1, generator=new_generator(seed))
    sentiment = adopted[1:] + errors
    rate = 1 / (1 + len(adopted))  # about one shock is expected in a run
    deviation = (noise**2 + _AGENT_VARIANCE / agents) ** 0.5
    sensor = SocialSensor(crowd, [[1 - rate, rate], [0, 1]], deviation)
    chances = sensor.update(sentiment)[:, 1]
    return torch.cat([torch.zeros(1), chances]), sensor.alarm
