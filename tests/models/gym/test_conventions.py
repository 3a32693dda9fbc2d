"""Environments as other people write them: masks, spaces, and older interfaces."""

import functools
import sys

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv
from gymnasium.wrappers import FrameStackObservation, TimeLimit
from gymnasium.wrappers.vector import DictInfoToList

from support import assert_mean, gradient, uniform_policy
from torchsa import Critic, InputError, ScoreFunction, WeakDerivative
from torchsa.models import Environment, MLPPolicy, TabularPolicy, load
from torchsa.trainers import train

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning:torchsa"),
    pytest.mark.usefixtures("no_pictures", "rough_scores", "short_lessons"),
]
QUICK = {"iterations": 4, "batch_steps": 512}


class Task(gymnasium.Env):
    """Five steps, and the reward is the action's number."""

    observation_space, action_space, length = spaces.Box(0, 99, (1,)), spaces.Discrete(3), 5

    def __init__(self, **members):
        vars(self).update(members)

    def observe(self):
        return np.array([self.t], np.float32)

    def info(self):
        return {}

    def reward(self, action):
        return float(action)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.observe(), self.info()

    def step(self, action):
        assert self.action_space.contains(action), action
        reward = self.reward(action)
        self.t += 1
        return self.observe(), reward, self.t == self.length, False, self.info()


def task(**members):
    return functools.partial(Task, **members)


class Masked(Task):
    """It allows actions 0 and 1 at even steps, and 0 alone at odd ones. So 3 can be earned."""

    def allowed(self):
        return np.array([True, self.t % 2 == 0, False])

    def reward(self, action):
        assert self.allowed()[action]
        return float(action)


class ByMethod(Masked):
    def action_masks(self):
        assert self.t < self.length
        return self.allowed().tolist()


class ByInfo(Masked):
    def info(self):
        return {"action_mask": self.allowed(), "cost": 1.0}


class ByObservation(Masked):
    observation_space = spaces.Dict(
        action_mask=spaces.Box(0, 1, (3,), np.int8), t=spaces.Discrete(6)
    )

    def observe(self):
        return {"action_mask": self.allowed().astype(np.int8), "t": self.t}


def vector(kind, mode):
    return SyncVectorEnv([kind] * 8, autoreset_mode=mode)


@pytest.mark.parametrize("kind", [ByMethod, ByInfo, ByObservation])
@pytest.mark.parametrize(
    "form",
    [
        lambda kind: lambda: TimeLimit(kind(), 9),
        lambda kind: Environment(kind, branch=True),
        *(functools.partial(vector, mode=mode) for mode in AutoresetMode),
        lambda kind: DictInfoToList(vector(kind, AutoresetMode.NEXT_STEP)),
        lambda kind: DictInfoToList(vector(kind, AutoresetMode.SAME_STEP)),
    ],
)
def test_every_convention_of_mask_is_obeyed(kind, form):
    made = form(kind)
    problem = made if isinstance(made, Environment) else Environment(made)
    path = problem.sampler(uniform_policy(3), seed=0).sample(40)
    assert torch.equal(path.masks[..., 1], path.ages % 2 == 0) and not path.masks[..., 2].any()
    assert path.actions.max() == 1


def test_masks_from_other_processes():
    envs = AsyncVectorEnv([ByMethod] * 2, autoreset_mode=AutoresetMode.SAME_STEP, context="fork")
    path = Environment(envs).sampler(uniform_policy(3), seed=0).sample(20)
    envs.close()
    assert torch.equal(path.masks[..., 1], path.ages % 2 == 0)


def test_listed_infos_hold_costs_too():
    problem = Environment(DictInfoToList(SyncVectorEnv([ByInfo] * 2)), limits=[9], discount=1)
    assert problem.evaluate(uniform_policy(3), runs=4).constraints == [5]


def test_training_and_acting_keep_to_an_observed_mask():
    result = train(ByObservation, **QUICK)
    assert result.mean_return == 3
    seen = [{"action_mask": [1, 1, 0], "t": 0}, {"action_mask": [1, 0, 0], "t": 0}]
    assert result.act(seen).tolist() == [1, 0]


def test_an_entry_of_another_size_is_only_an_observation():
    space = spaces.Dict(action_mask=spaces.MultiBinary(2))
    env = Task(observation_space=space, observe=lambda: {"action_mask": np.array([1, 0])})
    assert Environment(env).sampler(uniform_policy(3), seed=0).sample(30).masks is None


def test_a_mask_that_allows_nothing_restricts_nothing():
    class Packing(Task):
        def info(self):
            return {"action_mask": [0, 0, 0] if self.t == 4 else [1, 1, 0]}

    assert train(Packing, **QUICK).mean_return == 6


@pytest.mark.parametrize("policy", ["mlp", None])
def test_a_saved_policy_remembers_each_states_mask(policy, tmp_path):
    class Two(Task):
        observation_space, action_space = spaces.Discrete(2), spaces.Discrete(4)

        def observe(self):
            return self.t % 2

        def info(self):
            return {"action_mask": [1, 1, 1, 1 - self.t % 2]}

    result = train(Two, policy, iterations=8, batch_steps=256, logdir=tmp_path)
    saved = load(tmp_path / "policy.pt")
    assert saved(torch.tensor([1])).probs[0, 3] == 0
    assert result.act([0, 1]).tolist() == [3, 2]
    assert saved(torch.tensor([0]), mask=[[1, 1, 0, 0]]).probs[0, 2:].tolist() == [0, 0]


@pytest.mark.parametrize(
    ("space", "best", "iterations"),
    [
        (spaces.Box(0, 20, (2,), np.int32), [6, 20], 16),
        (spaces.Box(0, 5, (1, 2), np.uint8), [[5, 1]], 8),
        (spaces.MultiDiscrete([4, 3], start=[-2, 1]), [-1, 3], 4),
        (spaces.MultiBinary((2, 2)), [[1, 0], [0, 1]], 4),
    ],
)
@pytest.mark.slow
def test_whole_number_actions_are_learned(space, best, iterations):
    def reward(action):
        assert action.dtype == space.dtype and action.shape == space.shape
        return -np.abs(action - np.array(best)).sum()

    result = train(task(action_space=space, reward=reward), iterations=iterations, batch_steps=512)
    assert result.mean_return == 0
    assert (result.act([[0]]) + torch.tensor(getattr(space, "start", 0))).tolist() == [
        np.ravel(best).tolist()
    ]


@pytest.mark.slow
def test_numbered_states_with_real_actions():
    class Targets(Task):
        observation_space, action_space = spaces.Discrete(3, start=7), spaces.Box(-2, 2, (1,))

        def observe(self):
            return 7 + self.t % 3

        def reward(self, action):
            return -abs(action - [1, -1, 0.5][self.t % 3])  # one number, in an array

    result = train(Targets, iterations=10, batch_steps=512)
    assert result.act([0, 1, 2])[:, 0].tolist() == pytest.approx([1, -1, 0.5], abs=0.3)


@pytest.mark.parametrize("algorithm", [None, "weak-derivative"])
def test_a_box_of_any_shape(algorithm):
    wide = task(observation_space=spaces.Box(0, 1, (5,)), observe=lambda: np.ones(5, np.float32))
    result = train(lambda: FrameStackObservation(wide(), 1), algorithm=algorithm, **QUICK)
    assert result.mean_return == 10 and result.act(np.ones((2, 1, 5))).tolist() == [2, 2]


@pytest.mark.slow
def test_q_learning_numbers_a_tuple():
    problem = Environment("Blackjack-v1")
    result = train(problem, algorithm="q-learning", iterations=2)
    assert result.policy.values.shape == (32 * 11 * 2, 2)
    assert result.act([(20, 10, 0), (8, 10, 0)]).tolist() == [0, 1]  # stick, and hit
    assert problem.evaluate(result.policy, runs=600).mean_return > -0.2  # at random it is -0.39


def test_a_module_in_the_current_folder_registers_the_id(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.path", [entry for entry in sys.path if entry])
    (tmp_path / "own_tasks").mkdir()
    (tmp_path / "own_tasks" / "poles.py").write_text(
        "import gymnasium\n"
        "gymnasium.register('Pole-v0', 'gymnasium.envs.classic_control:CartPoleEnv',"
        " max_episode_steps=20)"
    )
    flags = "--iterations", 1, "--batch-steps", 64
    assert 8 < cli.json("train", "gym:own_tasks.poles:Pole-v0", *flags)["mean_return"] <= 20


@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: TimeLimit(env, 9)])
def test_copies_that_are_one_object_are_refused(wrap):
    env = Task()
    with pytest.raises(InputError, match="same"):
        Environment(lambda: wrap(env), discount=1).evaluate(uniform_policy(3))
    with pytest.raises(InputError, match="same"):
        Environment(SyncVectorEnv([lambda: wrap(env)] * 2))


@pytest.mark.parametrize(
    ("space", "observation", "shown"),
    [
        (spaces.Dict(stock=spaces.Discrete(4)), {"stock": -1}, "'stock'.* is -1"),
        (spaces.Dict(stock=spaces.Discrete(4)), {"stock": 4}, "is 4"),
        (spaces.MultiDiscrete([4, 2]), np.array([4, 0]), r"is \[4 0\]"),
        (spaces.Tuple([spaces.Box(0, 1), spaces.Discrete(2, start=1)]), ([0], 0), "is 0"),
        (spaces.Discrete(4), 4, "is 4"),
        (spaces.Discrete(4), 1.5, "is 1.5"),
    ],
)
def test_observations_outside_their_space_are_refused(space, observation, shown):
    with pytest.raises(InputError, match=f"{shown}, outside its observation space"):
        train(Task(observation_space=space, observe=lambda: observation))


def test_a_box_may_be_passed_and_a_terminal_state_may_be_anything():
    class Counting(Task):
        observation_space = spaces.Discrete(5)

        def observe(self):
            return self.t

    for env in Counting(), Task(observation_space=spaces.Box(0, 1, (1,))):
        assert Environment(env).evaluate(lambda x: torch.ones(len(x)), runs=2).mean_return == 5


class Foreign:
    observation_space, action_space = Task.observation_space, Task.action_space
    reset, step = Task.reset, Task.step


def four_values():
    return Task(step=lambda action: (np.zeros(1), 0.0, False, {}))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (Task(reset=lambda: np.zeros(1)), "reset does not take seed"),
        (TimeLimit(Task(reset=lambda seed: None), 5), "reset does not take seed and options"),
        (Task(reset=lambda seed: np.zeros(2)), "reset gave no info"),
        (four_values(), "step is in another style"),
        (TimeLimit(four_values(), 5), "step is in another style"),
        (Foreign(), "not a Gymnasium environment"),
        (Task(reward=lambda action: np.array([action, 1.0])), "reward is"),
        (Task(reward=lambda action: None), "reward is None"),
        (Task(info=lambda: {"action_mask": [1, 1]}), "mask has 2 entries"),
        (Task(observation_space=spaces.Dict(x=spaces.Box(0, 1), note=spaces.Space())), "'note'"),
    ],
)
def test_other_interfaces_are_refused_by_name(source, message):
    with pytest.raises(InputError, match=message):
        train(source)


def test_a_users_own_error_passes_through():
    with pytest.raises(TypeError, match="has no len"):
        train(Task(observe=lambda: len(3)))


class Paying(Task):
    """Action 1 pays 2, and has the constraint cost 1."""

    action_space, length, last = spaces.Discrete(2), 12, 0

    def reward(self, action):
        self.last = action
        return 2.0 * action

    def info(self):
        return {"cost": float(self.last)}


def paying(numbered, limit, discount):
    members = {"observation_space": spaces.Discrete(1), "observe": lambda: 0} if numbered else {}
    return Environment(lambda: TimeLimit(Paying(**members), limit), discount=discount, limits=[3])


@pytest.mark.parametrize(("limit", "discount"), [(99, 0.8), (6, 0.9), (99, 1)])
@pytest.mark.parametrize(
    "estimator",
    [WeakDerivative, ScoreFunction, lambda: ScoreFunction(critic=Critic(trace=1, epochs=1))],
)
@pytest.mark.slow
def test_a_live_loss_is_what_evaluate_reports(limit, discount, estimator):
    """The constraint is p Σ ρ^t, and p = 1/2 has the slope 1/4 in its logit."""
    weight = sum(discount**t for t in range(min(limit, 12)))
    policy, estimate = TabularPolicy(1, 2), estimator()
    sampler = paying(True, limit, discount).sampler(policy, seed=0, chains=20)
    losses = [estimate(policy, sampler.sample(24))[1] for _ in range(16)]
    assert_mean(losses, weight / 2, resolution=0.1)
    if estimator is not WeakDerivative or limit == 6:  # its model cannot see a hidden clock
        assert_mean([gradient(loss, policy)[1] for loss in losses], weight / 4, resolution=0.4)


@pytest.mark.parametrize(("numbered", "limit", "discount"), [(True, 99, 0.8), (False, 6, 0.9)])
@pytest.mark.slow
def test_a_live_limit_is_met(numbered, limit, discount):
    """It ends inside, by a margin for the error of the few episodes that it can afford."""
    problem = paying(numbered, limit, discount)
    policy = train(problem, iterations=60, batch_steps=240).policy
    assert 2.75 < problem.evaluate(policy, runs=1000).constraints[0] < 3.05


@pytest.mark.parametrize("vector", [False, True])
def test_an_episode_that_scoring_cuts_is_followed_by_a_new_one(vector, monkeypatch):
    class Endless(Task):
        length = None

        def reward(self, action):
            return float(self.t == 0)

    monkeypatch.setattr("torchsa.models.gym.environment._LONGEST_EPISODE", 30)
    problem = Environment(SyncVectorEnv([Endless] * 2) if vector else Endless, discount=0.5)
    assert problem.evaluate(uniform_policy(3), runs=46).value == 1


def test_an_endless_episode_goes_on_teaching():
    policy = MLPPolicy(1, 3, seed=0)
    endless = task(length=None, observe=lambda: np.zeros(1, np.float32))
    sampler = Environment(endless, discount=0.5).sampler(policy, seed=0, chains=20)
    sampler.sample(100)
    assert ScoreFunction()(policy, sampler.sample(100)).item() == pytest.approx(-2, abs=0.15)


class Mixed(gymnasium.Env):
    observation_space = action_space = spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 0, {}

    def step(self, action):
        return 0, 0.0, False, False, {"cost": 0.5 if action else 0}


@pytest.mark.parametrize("mode", AutoresetMode)
def test_a_cost_is_not_cut_to_the_type_of_the_first_copys(mode):
    envs = SyncVectorEnv([lambda: TimeLimit(Mixed(), 4)] * 8, autoreset_mode=mode)
    path = Environment(envs, limits=[1]).sampler(TabularPolicy(2, 2), seed=0).sample(200)
    assert torch.equal(path.constraint_costs[..., 0] > 0, path.actions == 1)
