import runpy

import pytest
import torch

from support import ROOT, events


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


@pytest.mark.slow
def test_every_sensor_learns_what_it_cannot_see():
    example = run("sensor_network")
    assert (example["estimates"] - example["truth"]).abs().max() < 0.1


@pytest.mark.slow
def test_simpy_workshop_finds_the_speed_that_the_queueing_formula_gives():
    """An M/M/1 queue holds λ / (μ - λ) jobs, so 4 / (μ - 1) + μ is least, 5, at μ = 3."""
    example = run("simpy_workshop")
    speed = example["found"].x.item()
    assert 4 / (speed - 1) + speed < 5 * 1.005
    assert abs(example["cost"] - 5) < 0.15


@pytest.fixture
def logged(tmp_path, monkeypatch):
    """Runs an example in a folder of its own. Also gives a scalar's curve in TensorBoard."""

    def run_and_read(name, tag):
        monkeypatch.chdir(tmp_path)
        with torch.random.fork_rng([]):
            example = run(name)
        return example, [event.value for event in events(example["run"].logdir).Scalars(tag)]

    return run_and_read


@pytest.mark.slow
def test_the_autoencoder_uses_its_code(logged):
    """Without one, each pixel would cost its own entropy. The pictures hold about 7 nats."""
    example, curve = logged("discrete_autoencoder", "loss/test")
    without = torch.distributions.Bernoulli(example["unseen"].mean(0)).entropy().sum()
    assert len(curve) == 10 and 7 < curve[-1] < 0.5 * without


@pytest.mark.slow
def test_the_neural_hmm_comes_near_the_true_model(logged):
    example, curve = logged("neural_hmm", "loss/test")
    assert len(curve) == 300 and curve[-1] == pytest.approx(example["least"], abs=0.5)
    assert example["hmm"].emission.rate.tolist() == pytest.approx([4, 25], rel=0.05)


@pytest.mark.slow
def test_the_constrained_policy_comes_near_the_linear_programs(logged):
    example, curve = logged("constrained_policy", "multiplier")
    assert len(curve) == 1000 and example["score"].constraints[0] <= 1.02 * 4
    assert example["score"].value == pytest.approx(example["best"].value, rel=0.05)


@pytest.mark.slow
def test_the_call_centre_keeps_each_hours_limit_for_less_than_erlang_c(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = run("call_centre")
    result, names = example["result"], {}
    exec(example["roster"].code, names)
    assert list(map(names["rule"], range(12))) == result.act(list(range(12)))
    fresh = example["centre"].evaluate(names["rule"], seed=1)
    assert fresh.feasible and fresh.metrics["late"].value.max() < 0.203
    assert fresh.value < 25 * sum(map(example["erlang_c"], range(12)))
    assert "better than your rule" in (result.logdir / "report.html").read_text("utf-8")
