import runpy

import pytest

from support import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


@pytest.mark.slow
def test_modulation_ends_within_one_percent_of_a_grid():
    example = run("modulation")
    grid = [example["radio"].throughput(k / 50, 1, links=2000, steps=200) for k in range(2, 8)]
    assert example["throughput"] >= 0.99 * max(grid)


@pytest.mark.usefixtures("rough_scores")
@pytest.mark.slow
def test_own_network_shortens_the_queues():
    example = run("own_network")
    assert example["after"].value < 0.6 * example["before"].value
    assert len((ROOT / "examples" / "own_network.py").read_text().splitlines()) < 60


def test_every_sensor_learns_what_it_cannot_see():
    example = run("sensor_network")
    assert (example["estimates"] - example["truth"]).abs().max() < 0.1


def test_simpy_workshop_finds_the_speed_that_the_queueing_formula_gives():
    """An M/M/1 queue holds λ / (μ - λ) jobs, so 4 / (μ - 1) + μ is least, 5, at μ = 3."""
    example = run("simpy_workshop")
    speed = example["found"].x.item()
    assert 4 / (speed - 1) + speed < 5 * 1.005
    assert abs(example["cost"] - 5) < 0.15
