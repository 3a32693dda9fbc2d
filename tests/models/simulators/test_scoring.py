"""Scores are true, or say that they are not."""

import math
import warnings

import gymnasium
import numpy as np
import pytest
import torch

from support import Toy, uniform_policy
from torchsa import InputError
from torchsa.core.policy import Likeliest
from torchsa.models import Environment, FunctionSimulator, Simulation, problems
from torchsa.models.problems.standard import STANDARD
from torchsa.models.simulators import scoring


def idle(observations):
    return torch.zeros(len(observations)).long()


def tossing(chance, step):
    """Its noise is a coin, so under `Likeliest` its long runs take the compiled loop."""
    return Toy(
        step, noise=lambda n, generator: (torch.rand(n, generator=generator) < chance).float()
    )


def flipping(chance):
    return tossing(chance, lambda x, u, heads: ((x - heads).abs(), x))


def relaxing(rate, start=0.0):
    return Toy(lambda x, u, z: (x + rate * (20 * z - x), x), start=start)


def is_true(score, truth):
    return abs(score.value - truth) <= 4 * score.standard_error + 0.005 * abs(truth)


@pytest.fixture
def short_runs(monkeypatch):
    """An eighth of each length, for systems whose states never repeat."""
    for name in "_FIRST_CHECK", "_LONGEST_AVERAGE", "_LONGEST_RUN":
        monkeypatch.setattr(scoring, name, getattr(scoring, name) // 8)


def test_a_slow_chain_gets_its_own_warm_up():
    score = Simulation(flipping(2e-4)).evaluate(Likeliest(idle))
    assert score.settled and is_true(score, 0.5) and score.standard_error < 0.015


@pytest.mark.parametrize("rate", [0.008, 0.5])
def test_a_slow_approach_is_waited_for(rate, short_runs):
    score = Simulation(relaxing(rate)).evaluate(idle, runs=800)
    assert score.settled and is_true(score, 10) and score.standard_error < 0.3


def test_an_unstable_queue_is_reported():
    queue = tossing(0.52, lambda x, u, heads: ((x + 2 * heads - 1).relu(), x))
    with pytest.warns(UserWarning, match="not settled"):
        assert not Simulation(queue).evaluate(Likeliest(idle), runs=200).settled


def test_a_creep_without_noise_is_reported(short_runs):
    creep = Toy(lambda x, u, z: (x + 1e-6 * (10 - x), x), start=5.0, dtype=torch.float64)
    with pytest.warns(UserWarning, match="not settled"):
        assert not Simulation(creep).evaluate(idle, runs=200).settled


@pytest.mark.parametrize(
    ("simulator", "truth"),
    [
        (Toy(lambda x, u, z: (x + 1, x % 7)), 3),
        (Toy(lambda x, u, z: (x, 0 * x)), 0),
        (Toy(lambda x, u, z: (x, z - 0.5)), 0),
    ],
    ids=["a clock and a cycle", "free", "mean 0"],
)
def test_steady_systems_are_not_taken_for_drifting(simulator, truth):
    score = Simulation(simulator).evaluate(idle, runs=100)
    assert score.settled and is_true(score, truth)


@pytest.mark.parametrize(("chance", "seeds"), [(0.2, 24), (0.004, 16)])
@pytest.mark.slow
def test_error_bars_cover(chance, seeds):
    problem = Simulation(flipping(chance))
    scores = [problem.evaluate(Likeliest(idle), seed=seed, runs=60) for seed in range(seeds)]
    errors = np.array([(score.value - 0.5) / score.standard_error for score in scores])
    assert abs(errors.mean()) < 3 / seeds**0.5 and np.abs(errors).max() < 4
    assert errors.std() == pytest.approx(1, abs=2.5 / (2 * seeds) ** 0.5)


def test_a_discount_near_one_is_summed_or_reported(monkeypatch):
    toy = Toy(lambda x, u, z: (x, x + 1))
    assert is_true(Simulation(toy, discount=0.998).evaluate(idle, runs=2), 500)
    monkeypatch.setattr(scoring, "_LONGEST_RUN", 500)
    with pytest.warns(UserWarning, match="lower discount"):
        assert not Simulation(toy, discount=0.993).evaluate(idle, runs=2).settled


def test_costs_that_grow_against_the_discount_are_followed():
    toy = Toy(lambda x, u, z: (1.09 * x, x), start=1.0, dtype=torch.float64, discount=0.9)
    assert is_true(Simulation(toy).evaluate(idle, runs=2), 1 / (1 - 0.9 * 1.09))


def test_durations_weigh_the_average_and_the_discount():
    toy = Toy(lambda x, u, z: (x, 1 + u), num_actions=2, duration=lambda x, u, z: 1 + 2 * u)
    assert is_true(Simulation(toy).evaluate(uniform_policy(2)), 1.5 / 2)
    survival = (0.8 + 0.8**3) / 2
    assert is_true(Simulation(toy, discount=0.8).evaluate(uniform_policy(2)), 1.5 / (1 - survival))
    toy.duration = lambda x, u, z: -z
    with pytest.raises(InputError, match="finite time from 0"):
        Simulation(toy)


def test_rules_are_checked():
    toy = Toy(lambda x, u, z: (x, x), num_actions=3, discount=0.5)
    toy.action_mask = lambda x: torch.tensor([False, True, True]).expand(len(x), 3)
    for action, message in (0, "mask forbids"), (3, "from 0 to 2"), (1.5, "round it"):
        with pytest.raises(InputError, match=message):
            Simulation(toy).evaluate(lambda x, action=action: torch.full((len(x),), action))


def test_rules_score_on_finite_and_live_problems():
    assert problems.two_state().evaluate(lambda x: 0 * x + 1).value == pytest.approx(-361.538462)
    assert Environment("CartPole-v1").evaluate(idle, runs=4).mean_return < 12


def test_contrast_cancels_the_common_noise():
    problem = Simulation(Toy(lambda x, u, z: (x, 100 * z + u), num_actions=2, discount=0.5))
    contrast = problem.contrast(idle, uniform_policy(2))
    assert abs(contrast.excess - 1) < 4 * contrast.error < contrast.first.standard_error / 5


class Pays(gymnasium.Env):
    observation_space = action_space = gymnasium.spaces.Discrete(1)

    def reset(self, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, 1.0, False, False, {}


def test_a_live_time_limit_is_run_to_its_end(monkeypatch):
    monkeypatch.setattr("torchsa.models.gym.environment._LONGEST_EPISODE", 100)
    limited = gymnasium.Wrapper(gymnasium.wrappers.TimeLimit(Pays(), 120))
    with warnings.catch_warnings(action="error"):
        assert Environment(limited, discount=1).evaluate(idle, runs=2).value == 120
        assert Environment(Pays(), discount=0.5).evaluate(idle, runs=2).settled
    with pytest.warns(UserWarning, match="100 steps"):
        assert not Environment(Pays(), discount=1).evaluate(idle, runs=2).settled


@pytest.mark.parametrize("name", [name for name in STANDARD if name != "six-class"])
@pytest.mark.slow
def test_each_standard_rule_costs_what_is_known(name):
    standard = STANDARD[name]
    simulator = standard.make()
    score = Simulation(simulator).evaluate(Likeliest(simulator.rule))
    assert score.settled
    assert math.isclose(score.value, standard.rule_cost, abs_tol=4 * score.standard_error + 0.002)
    assert score.standard_error < 0.025 * score.value


def test_six_class_keeps_its_routes_and_rates():
    """It takes too long to settle, so its mean flows are checked."""
    network, generator = problems.SixClass(), torch.Generator().manual_seed(0)
    jobs, rate = torch.ones(400_000, 6), 9 / 70 + 1 / 8 + 1 / 2 + 1 / 4 + 1 / 6 + 1 / 7 + 1
    drifts = []
    for served in range(3):
        after, _ = network.step(
            jobs, torch.full((len(jobs), 2), served), network.noise(len(jobs), generator)
        )
        drifts.append((after - jobs).mean(0) * rate)
    arrivals = torch.tensor([1, 0, 1, 0, 0, 0]) * 9 / 140
    expected = [
        [-1 / 8, 1 / 6, 0, 1 / 8 - 1 / 6, 0, 0],
        [0, -1 / 2, 0, 0, 1 / 2 - 1 / 7, 0],
        [0, 0, -1 / 4, 0, 0, 1 / 4 - 1],
    ]
    torch.testing.assert_close(
        torch.stack(drifts) - arrivals, torch.tensor(expected), atol=0.008, rtol=0
    )


def test_wear_that_has_not_yet_cost_anything_is_waited_for():
    def step(wear, action, rng):
        wear += rng.poisson(1)
        return (0, 1e4) if wear >= 3000 else (wear, 1.0)

    with warnings.catch_warnings(action="ignore"):
        score = FunctionSimulator(step, 0, num_actions=1).evaluate(lambda wear: 0, runs=200)
    assert score.value == pytest.approx(4.33, rel=0.05 if score.settled else 0.3)


@pytest.mark.parametrize("each", [0, 1])
def test_a_late_sum_at_the_end_of_an_episode_is_counted(each):
    toy = Toy(lambda x, u, z: (x + 1, each + 1e6 * (x == 999), x == 999))
    truth = each * (1 - 0.99**1000) / 0.01 + 1e6 * 0.99**999
    assert Simulation(toy).evaluate(idle, runs=2).value == pytest.approx(truth)


@pytest.mark.parametrize(("shape", "truth"), [(0.9, math.inf), (1.1, 10), (5, 0.25)])
@pytest.mark.filterwarnings("ignore:the score has no true error bar")
def test_a_heavy_tail_is_reported(shape, truth):
    problem = FunctionSimulator(lambda x, u, rng: (x, rng.pareto(shape)), 0, num_actions=1)
    for seed in range(4):
        score = problem.evaluate(lambda x: 0, seed=seed)
        assert score.settled == (shape == 5) and (is_true(score, truth) or not score.settled)
