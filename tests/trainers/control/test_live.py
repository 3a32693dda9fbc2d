"""The defaults on live tasks whose scales and noise are awkward."""

import functools
import math

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces

from support import Toy, assert_mean, assert_same_state, checkpoint, seeded
from torchsa import Path
from torchsa.estimators.twins import leave_one_out
from torchsa.models import Environment, GaussianPolicy, Simulation, ThresholdPolicy, load
from torchsa.trainers import train
from torchsa.trainers.control.starting.scaling import fit_units

pytestmark = [
    pytest.mark.filterwarnings("error:the gradient was lost"),
    pytest.mark.usefixtures("no_pictures", "rough_scores"),
]


class Newsvendor(gymnasium.Env):
    """Ordering the forecast plus 1.35 earns 574.6."""

    observation_space = spaces.Box(10, 30, (1,))

    def __init__(self, cap):
        self.action_space = spaces.Box(0, cap, (1,))

    def forecast(self):
        self.mean = self.np_random.uniform(10, 30)
        return np.array([self.mean], np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.forecast(), {}

    def step(self, order):
        reward = 4 * min(order[0], self.mean + 2 * self.np_random.normal()) - order[0]
        self.t += 1
        return self.forecast(), reward, self.t == 10, False, {}


@pytest.mark.parametrize("cap", [2000, math.inf])
@pytest.mark.slow
def test_orders_with_a_vast_cap_or_none(cap):
    result = train(functools.partial(Newsvendor, cap), iterations=2)
    assert result.mean_return > 0.95 * 574.6


@pytest.mark.usefixtures("few_phantoms")
def test_a_cap_that_is_just_a_large_number():
    class Stall:
        action_size, action_bounds, discount = 1, (0, 2000), 0.5

        def reset(self, n, generator):
            return 10 + 20 * torch.rand(n, 1, generator=generator)

        def noise(self, n, generator):
            return torch.cat([self.reset(n, generator), torch.randn(n, 1, generator=generator)], 1)

        def step(self, mean, order, noise):
            return noise[:, :1], order - 4 * order.minimum(mean + 2 * noise[:, 1:])

    assert train(Stall(), iterations=25).value == pytest.approx(-114.9, rel=0.03)


@pytest.mark.parametrize(
    ("bounds", "best", "cost"),
    [
        ((0, 1e9), [0.02], 1),
        ((None, None), [-3e4], 1),
        ((1000, 1e6), [1030], 1),
        ((-1e5, 1e5), [20, -30], 1),
        ((0, 1e5), [20, 3000], 1),
        ((-1e6, 1e6), [0], 0),  # noise only does harm, beside a cost of about 1
    ],
)
@pytest.mark.slow
def test_units_come_near_the_good_actions(bounds, best, cost):
    anchor = max(bounds[0] or 0, 0)
    scales = (torch.tensor(best) - anchor).abs() if cost else 1

    def step(state, action, noise):
        return state, noise + ((action - torch.tensor(best)) / scales).abs().sum(1)

    problem = Simulation(Toy(step, num_actions=None, action_size=len(best), action_bounds=bounds))
    policy = GaussianPolicy(1, len(best), bounds=bounds)
    fit_units(policy, problem, seed=0)
    assert ((policy.middle - torch.tensor(best)).abs() < 3 * policy.unit).all()
    assert (policy.unit < 30 * scales).all()


def test_a_fitting_box_is_left_alone():
    policy = GaussianPolicy(3, 1, bounds=(-2, 2))
    assert fit_units(policy, Environment("Pendulum-v1"), seed=0) < 5000
    assert (policy.middle.item(), policy.unit.item()) == (0, 2)


class Store(gymnasium.Env):
    """Buying at 1 and selling at 3 earns 48, beside costs that no action changes."""

    observation_space, action_space = spaces.Box(0, 3, (3,)), spaces.Discrete(2)

    def __init__(self, fixed=0, weather=0, seeded=True):
        self.fixed, self.weather, self.seeded = fixed, weather, seeded
        self.np_random = np.random.default_rng(next(UNSEEDED))

    def observe(self):
        self.u = self.np_random.random()
        return np.array([1 + 2 * (self.t % 2), self.full, self.u], np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed if self.seeded else None)
        self.t = self.full = 0
        return self.observe(), {}

    def step(self, full):
        cost = (1 + 2 * (self.t % 2)) * (full - self.full) + self.fixed + self.weather * self.u
        self.t, self.full = self.t + 1, full
        over = self.t == 48
        return self.observe(), -cost, over and not self.weather, over, {}


UNSEEDED = iter(range(10**9))


@pytest.mark.parametrize(
    "source", [lambda: Store(fixed=50), lambda: Store(weather=1000), Store(weather=1000)]
)
@pytest.mark.slow
def test_costs_that_no_action_changes_do_not_matter(source):
    result = train(source, iterations=1 if isinstance(source, Store) else 2)
    assert Environment(Store).evaluate(result.policy, runs=20).mean_return > 0.9 * 48


@pytest.mark.usefixtures("short_lessons")
@pytest.mark.slow
def test_a_gradient_lost_in_noise_is_reported(monkeypatch):
    monkeypatch.setattr("torchsa.trainers.control.recipes.live._LEAST_JUDGED", 4000)
    monkeypatch.setitem(globals(), "UNSEEDED", iter(range(10**9)))
    with pytest.warns(UserWarning, match="noise"):
        train(lambda: Store(weather=1000, seeded=False), iterations=1)


@pytest.mark.parametrize("luck", [0, 1, 100])
def test_twins_cancel_luck_without_bias(luck):
    """An advantage is the action itself, plus luck. Its covariance with the action must stay 1."""
    covariances, generator = [], seeded()
    ages = torch.arange(50).expand(16, 50)
    scenarios = (torch.arange(16) // 4)[:, None].expand(16, 50)
    path = Path(ages, ages, ages, ages, ages=ages, scenarios=scenarios)
    for _ in range(100):
        actions = torch.randn(16, 50, generator=generator, dtype=torch.float64)
        shared = torch.randn(4, 50, generator=generator).repeat_interleave(4, 0)
        left = leave_one_out(actions + luck * shared, path, 50)
        covariances.append((left * actions).mean())
        assert left.var() < 1.6  # 4/3 if luck is all
    assert_mean(covariances, 1, resolution=0.05)


@pytest.mark.filterwarnings("ignore:.*out of date")
@pytest.mark.slow
def test_cart_pole_stops_once_it_has_converged(cli):
    """Its episodes have at most 200 steps."""
    data = cli.json("train", "gym:CartPole-v0", "--logdir", "run")
    assert Environment("CartPole-v0").evaluate(load("run/policy.pt"), runs=5).mean_return >= 180
    assert data["stopped"] == "converged" and data["mean_return"] >= 195
    assert data["steps"] < 120_000


@pytest.mark.slow
def test_a_few_parameters_in_large_units_get_natural_steps():
    class Gate(Newsvendor):
        observation_space = spaces.Box(0, 3000, (1,))

        def __init__(self):
            self.action_space = spaces.Discrete(2)

        def forecast(self):
            return 10 * super().forecast()

        def step(self, action):
            reward = action * (self.mean - 22)
            self.t += 1
            return self.forecast(), reward, self.t == 10, False, {}

    policy = ThresholdPolicy([180.0], 10.0)
    assert "trust-region" in train(Gate, policy, iterations=30, batch_steps=512).method
    assert 188 < policy.thresholds.item() < 225  # the best is 220


@pytest.mark.usefixtures("short_lessons")
@pytest.mark.slow
def test_resumes_bit_identical_after_finding_its_units(tmp_path):
    def run(name, iterations, resume=False):
        make = functools.partial(Newsvendor, 2000)
        return train(
            make, iterations=iterations, batch_steps=400, logdir=tmp_path / name, resume=resume
        )

    run("a", 1)
    assert run("a", 2, resume=True).steps == run("b", 2).steps > 800
    assert_same_state(*(checkpoint(tmp_path / name)["state"] for name in "ab"))


@pytest.mark.usefixtures("short_lessons")
@pytest.mark.slow
def test_an_end_that_random_actions_seldom_reach_is_sought():
    """Uniform actions end about one of Acrobot's episodes in a hundred before its 500 steps."""
    assert train("Acrobot-v1", iterations=3).mean_return > -150


def test_the_copies_that_training_makes_are_closed():
    running = set()

    class Tracked(Store):
        def reset(self, **options):
            running.add(self)
            return super().reset(**options)

        def close(self):
            running.discard(self)

    train(Tracked, iterations=1, batch_steps=64)
    assert not running
    own = Tracked()
    train(own, iterations=1, batch_steps=64)
    assert running == {own}
