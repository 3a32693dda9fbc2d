import copy
import itertools
import random
import sys
import threading
import types

import gymnasium
import numpy as np
import pytest
import simpy
import torch
from gymnasium import spaces
from gymnasium.utils import EzPickle
from gymnasium.wrappers import TimeLimit, TransformReward

from support import assert_mean, assert_same_state, checkpoint, gradient
from torchsa import InputError, WeakDerivative
from torchsa.models import Environment, GaussianPolicy, MLPPolicy, TabularPolicy
from torchsa.trainers import train

pytestmark = pytest.mark.usefixtures("no_pictures", "rough_scores")


class Store(gymnasium.Env):
    """Holds one unit, whose price is 1 and 3 in turn. The time is not seen."""

    observation_space = spaces.Box(0, 3, (3,))
    action_space = spaces.Discrete(2)

    def __init__(self, fixed=0.0, noise=0.0, length=8, terminates=True):
        self.fixed = fixed
        self.noise = noise
        self.length = length
        self.terminates = terminates

    def draw(self):
        return self.np_random.random()

    def look(self):
        self.load = self.draw()
        self.price = 1 + 2 * (self.time % 2)
        return np.array([self.price, self.full, self.load if self.noise else 0], np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        self.full = 0
        return self.look(), {}

    def step(self, action):
        assert self.time < self.length
        reward = self.price * (self.full - action) - self.fixed - self.noise * self.load
        self.full = action
        self.time += 1
        over = self.time == self.length
        return self.look(), reward, over and self.terminates, over, {}


def sample(env, policy, steps, chains=2, **options):
    problem = Environment(env, branch=True, **options)
    return problem.sampler(policy, seed=0, chains=chains).sample(steps)


def branch_everywhere(path, actions=(0, 1), horizon=None):
    steps = torch.arange(path.costs.numel())
    return path.branch(steps, torch.tensor(actions).expand(len(steps), -1), horizon)


def first_action(observations):
    return torch.zeros(len(observations), dtype=torch.int64)


@pytest.mark.parametrize("terminates", [True, False])
def test_costs_that_no_action_changes_cancel(terminates):
    """Filling costs the price now, and this rule sells at the next price, if there is a next."""
    path = sample(Store(50, 1000, terminates=terminates), first_action, 11, discount=0.9)
    excess = branch_everywhere(path).excess(path)[0, :, 1].view(2, 11)
    episode = [1 - 0.9 * 3, 3 - 0.9] * 3 + [1 - 0.9 * 3, 3]
    assert np.allclose(excess, (episode * 2)[:11], atol=1e-9)


@pytest.mark.parametrize("store", [Store(fixed=50), Store(noise=1000, terminates=False)])
def test_train_finds_the_best_trades_under_other_costs(store):
    result = train(Environment(store, branch=True), iterations=8, batch_steps=128)
    states = [[price, full, 0.5 * bool(store.noise)] for price in (1, 3) for full in (0, 1)]
    assert result.act(states).tolist() == [1, 1, 0, 0]
    assert result.simulated_steps > result.steps


@pytest.mark.parametrize("name", ["CartPole-v1", "FrozenLake-v1", "Taxi-v4"])
def test_phantom_that_takes_the_paths_action_pays_the_paths_cost(name):
    problem = Environment(lambda: gymnasium.make(name, max_episode_steps=5), branch=True)
    kind = TabularPolicy if problem.tabular else MLPPolicy
    policy = kind(problem.observation_size, problem.num_actions)
    sampler = problem.sampler(policy, seed=0, chains=2)
    sampler.sample(3)
    path = sampler.sample(12)
    sampler.sample(3)
    steps = torch.tensor([23, 0, 7, 7, 12, 11])
    taken = path.actions.flatten()[steps]
    actions = torch.stack([taken, (taken + 1) % problem.num_actions], 1)
    phantoms = path.branch(steps, actions, 1)
    assert torch.equal(phantoms.costs[0, :, 0], path.costs.flatten()[steps])
    assert torch.equal(path.branch(steps, actions, 9).costs, path.branch(steps, actions, 9).costs)


class Debt(gymnasium.Env):
    """Always looks the same. Action 1 earns 1, may end the episode, and is paid for at the end."""

    observation_space = spaces.Discrete(1)
    action_space = spaces.Discrete(3, start=-1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.time = 0
        self.debt = 0
        return 0, {"action_mask": [1, 1, 0]}

    def step(self, action):
        assert action != 1
        borrows = action + 1
        self.time += 1
        self.debt += borrows
        over = self.time == 3 or (borrows and self.np_random.random() < 0.5)
        reward = borrows - over * 3 * self.debt**2
        return 0, reward, over, False, {"action_mask": [1, 1, 0], "cost": 2.0 * (1 - borrows)}


def debt_costs(chance, time=0, debt=0):
    """The expected cost and constraint, by going through every episode."""
    total = 0
    for borrows, over in itertools.product((0, 1), repeat=2):
        ending = 1 if time == 2 else borrows / 2
        weight = (chance if borrows else 1 - chance) * (ending if over else 1 - ending)
        costs = torch.tensor([over * 3 * (debt + borrows) ** 2 - borrows, 2.0 * (1 - borrows)])
        if not over and time < 2:
            costs = costs + debt_costs(chance, time + 1, debt + borrows)
        total = total + weight * costs
    return total


@pytest.mark.slow
def test_coupled_gradient_is_exact_with_hidden_state_masks_and_limits():
    policy = TabularPolicy(1, 3)
    problem = Environment(Debt, discount=1, limits=[1], markov=False, branch=True)
    sampler = problem.sampler(policy, seed=0, chains=1)
    estimator = WeakDerivative("coupled")
    losses = [estimator(policy, sampler.sample(120)) for _ in range(20)]
    chances = policy.probabilities()[0]
    exact = debt_costs(chances[1] / chances[:2].sum())
    for kind in range(2):
        estimates = [gradient(loss[kind], policy) for loss in losses]
        assert_mean(estimates, gradient(exact[kind], policy), bias=0.02, resolution=0.3)
    assert estimator.unmet == 0


class Aim(gymnasium.Env):
    observation_space = spaces.Box(0, 1, (1,))
    action_space = spaces.Box(-2, 2, (1, 2))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        assert action in self.action_space
        cost = np.square(action - [1, -0.5], dtype=float).sum() + 1000 * self.np_random.random()
        return np.zeros(1, np.float32), -cost, True, False, {}


@pytest.mark.slow
def test_real_actions_are_learned_through_noise():
    result = train(Environment(Aim, branch=True), iterations=15, batch_steps=32)
    assert isinstance(result.policy, GaussianPolicy)
    assert np.allclose(result.act([[0.0]]), [[1, -0.5]], atol=0.25)


class Wasteful(gymnasium.Env):
    """The reward is one random number. Action 1 then draws another, and throws it away."""

    observation_space = spaces.Discrete(1)
    action_space = spaces.Discrete(2)

    def __init__(self, make):
        self.make = make

    def reset(self, *, seed=None, options=None):
        self.parts = {"generator": self.make(seed)}
        return 0, {}

    def step(self, action):
        generator = self.parts["generator"]
        if isinstance(generator, torch.Generator):
            draws = torch.rand(1 + action, generator=generator).tolist()
        else:
            draws = [generator.random() for _ in range(1 + action)]
        return 0, draws[0], False, False, {}


@pytest.mark.parametrize(
    "make",
    [
        np.random.default_rng,
        lambda seed: np.random.Generator(np.random.Philox(seed)),
        np.random.RandomState,
        random.Random,
        lambda seed: torch.Generator().manual_seed(seed),
    ],
)
def test_phantoms_that_drew_different_amounts_still_share_their_noise(make):
    path = sample(TimeLimit(Wasteful(make), 50), first_action, 10, discount=0.5)
    phantoms = branch_everywhere(path, horizon=4)
    assert torch.equal(phantoms.costs[..., 0], phantoms.costs[..., 1])
    assert phantoms.costs.unique().numel() == 20
    assert (phantoms.steps, phantoms.unmet, phantoms.started) == (160, 40, 40)


def test_copies_of_a_ready_made_environment_get_noise_of_their_own():
    class Unseeded(Store):
        def draw(self):
            return self.generator.random()

    env = Unseeded(noise=1)
    env.generator = np.random.default_rng(0)
    path = sample(env, first_action, 4)
    assert path.costs.unique().numel() == 8
    assert env.generator.random() == np.random.default_rng(0).random()


def store_with(**members):
    return type("Faulty", (Store,), members)(noise=1)


def locked():
    env = Store()
    env.lock = threading.Lock()
    return env


class Running(Store):
    def reset(self, **options):
        self.model = simpy.Environment()
        self.model.process(self.model.timeout(1) for _ in range(9))
        return super().reset(**options)


class Pickled(Store, EzPickle):
    def __init__(self):
        Store.__init__(self)
        EzPickle.__init__(self)


def shared_contents():
    shelf = [0]
    return store_with(full=property(lambda _: shelf[0], lambda _, full: shelf.__setitem__(0, full)))


def reads_the_original():
    inner = Store()
    return TransformReward(inner, lambda reward: reward - inner.full)


def draws_from_the_original():
    env = Store(noise=1)
    env.draw = lambda: env.np_random.random()
    return env


@pytest.mark.parametrize(
    "make, message",
    [
        (locked, "Store.lock cannot be copied.*__deepcopy__"),
        (Running, "Running.model cannot be copied.*minimize"),
        (Pickled, "EzPickle.*rebuilt from scratch"),
        (lambda: store_with(__deepcopy__=lambda env, _: type(env)()), "__deepcopy__.*rebuilt"),
        (lambda: store_with(__deepcopy__=lambda env, _: env), "same object"),
        (lambda: store_with(__reduce__=lambda env: (type(env), ())), "__reduce__.*rebuilt"),
        (lambda: store_with(draw=lambda _: np.random.rand()), "seeds np.random.*self.np_random"),
        (lambda: store_with(draw=lambda _: random.random()), "seeds random.*self.np_random"),
        (lambda: store_with(draw=lambda _: torch.rand(()).item()), "seeds torch"),
        (lambda: store_with(draw=lambda _: np.random.default_rng().random()), "unseeded"),
        (shared_contents, "share state.*keep it on self"),
        (reads_the_original, "share state"),
        (draws_from_the_original, "share state"),
        (lambda: gymnasium.make_vec("CartPole-v1", 2), "vector environment.*single"),
    ],
)
def test_environment_that_cannot_branch_is_refused(make, message):
    before = global_states()
    with pytest.raises(InputError, match=message):
        Environment(make(), branch=True)
    assert_same_state(global_states(), before)


def global_states():
    numpy_state = np.random.get_state()
    return [numpy_state[1].tolist(), numpy_state[2:], random.getstate(), torch.get_rng_state()]


@pytest.mark.parametrize("faulty", [False, True])
def test_original_is_left_in_the_middle_of_its_episode(faulty):
    make = draws_from_the_original if faulty else lambda: Store(noise=1)
    env, twin = TimeLimit(make(), 3), TimeLimit(make(), 3)
    for each in env, twin:
        each.reset(seed=5)
        each.step(1)
    if faulty:
        with pytest.raises(InputError):
            Environment(env, branch=True)
    else:
        branch_everywhere(sample(env, first_action, 5))
    for action in 0, 1:
        assert env.step(action)[1:] == twin.step(action)[1:]


def test_ezpickle_with_a_true_copy_is_accepted():
    class Copied(Pickled):
        def __deepcopy__(self, memo):
            twin = Copied()
            vars(twin).update(copy.deepcopy(vars(self), memo))
            return twin

    assert Environment(Copied(), branch=True).can_branch


def test_fault_that_shows_only_after_the_check_is_caught_in_the_replay():
    outside = [0.5]
    path = sample(store_with(draw=lambda _: outside[0]), first_action, 4)
    outside[0] = 0.25
    with pytest.raises(InputError, match="repeat the original"):
        branch_everywhere(path)


def test_branching_is_never_the_default():
    problem = Environment(locked())
    assert problem.sampler(first_action).sample(3).branch is None


def test_command_resumes_to_the_result_of_an_unbroken_run(cli, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    module = types.SimpleNamespace(make=lambda: Store(noise=1), __spec__=None)
    monkeypatch.setitem(sys.modules, "stores", module)
    flags = ["train", "stores:make", "--branch", "--batch-steps", 40]
    whole = cli.json(*flags, "--iterations", 4, "--logdir", "whole")
    cli.json(*flags, "--iterations", 2, "--logdir", "parts")
    parts = cli.json("train", "stores:make", "--resume", "--iterations", 4, "--logdir", "parts")
    assert "coupled" in parts["method"]
    assert parts["value"] == whole["value"]
    assert_same_state(torch.load("parts/policy.pt"), torch.load("whole/policy.pt"))
    assert checkpoint("parts")["settings"]["recipe"] == "copied-phantoms-1"
    with pytest.raises(InputError, match="branch True"):
        train(Environment(module.make), batch_steps=40, logdir="parts", resume=True)


def test_flag_steps_a_tabular_task_and_is_refused_elsewhere(cli):
    flags = ["--branch", "--iterations", 1, "--batch-steps", 16]
    assert "coupled" in cli.json("train", "gym:FrozenLake-v1", *flags)["method"]
    assert "Gymnasium" in cli.error("train", "two-state", *flags)
