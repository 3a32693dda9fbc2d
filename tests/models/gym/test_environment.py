import functools

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium import spaces
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from torchsa import InputError, ScoreFunction, WeakDerivative
from torchsa.models import Environment, GaussianPolicy, MLPPolicy, TabularPolicy


class Counter(gymnasium.Env):
    """Counts up in one reused array, pays 1 a step, and allows one action, which alternates."""

    observation_space, action_space = spaces.Box(0, 9, (1,)), spaces.Discrete(2, start=-2)

    def __init__(self, length, terminates=True):
        self.length, self.terminates, self.count = length, terminates, np.zeros(1, np.float32)

    def info(self):
        return {
            "action_mask": np.eye(2, dtype=np.int8)[int(self.count[0]) % 2],
            "cost": float(self.count[0]),
        }

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count[:] = 0
        return self.count, self.info()

    def step(self, action):
        assert action == int(self.count[0]) % 2 - 2
        self.count += 1
        over = bool(self.count[0] == self.length)
        return self.count, 1.0, over and self.terminates, over, self.info()


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_every_autoreset_mode_gives_the_same_real_steps(mode):
    makers = [functools.partial(Counter, 2), functools.partial(Counter, 3, terminates=False)]
    problem = Environment(
        SyncVectorEnv(makers, autoreset_mode=mode, copy=False), limits=[9], discount=0.5
    )
    policy = MLPPolicy(1, 2, seed=0)
    path = problem.sampler(policy, seed=0).sample(6)
    assert path.observations[..., 0].tolist() == [[0, 1] * 3, [0, 1, 2] * 2]
    assert torch.equal(path.next_observations, path.observations + 1)
    assert (path.costs == -1).all()
    assert torch.equal(path.constraint_costs.float(), path.next_observations)
    assert path.terminated.tolist() == [[False, True] * 3, [False] * 6]
    assert path.truncated.tolist() == [[False] * 6, [False, False, True] * 2]
    score = problem.evaluate(policy)
    assert (score.mean_return, score.value, score.constraints) == (2.5, 1.625, [2.375])


@pytest.mark.parametrize("estimator", [ScoreFunction(), WeakDerivative("critic")])
def test_forced_actions_give_no_gradient(estimator):
    policy = MLPPolicy(1, 2, seed=0)
    estimator(policy, Environment(Counter(3)).sampler(policy, seed=0).sample(50)).backward()
    assert max(param.grad.abs().max() for param in policy.parameters()) < 1e-5


class Shifted(gymnasium.Env):
    observation_space, action_space = spaces.Discrete(2, start=5), spaces.Discrete(2, start=-2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return 5, {}

    def step(self, action):
        assert action in (-2, -1)
        return action + 7, float(action), False, False, {}


def test_spaces_are_shifted_both_ways():
    path = Environment(Shifted).sampler(TabularPolicy(2, 2), seed=0, chains=2).sample(20)
    assert torch.equal(path.next_observations, path.actions) and path.num_states == 2
    assert torch.equal(path.costs, 2.0 - path.actions.double())


def test_box_actions_are_clipped_for_the_environment_only_and_replay_resumes():
    problem, policy = Environment("MountainCarContinuous-v0"), GaussianPolicy(2, 1, bounds=(-9, 9))
    first, second = (problem.sampler(policy, seed=seed, chains=2) for seed in (0, 1))
    path = first.sample(30)
    assert path.actions.abs().max() > 1 and path.costs.max() == pytest.approx(0.1)
    second.load_state_dict(first.state_dict())
    assert torch.equal(first.sample(10).observations, second.sample(10).observations)


def test_tuple_observations_are_flattened():
    problem = Environment("Blackjack-v1")
    assert problem.sampler(MLPPolicy(45, 2), seed=0).sample(5).observations.shape == (1, 5, 45)


def test_mistakes():
    with pytest.raises(InputError, match="info\\['cost'\\]"):
        Environment("CartPole-v1", limits=[1]).sampler(MLPPolicy(4, 2)).sample(1)
    with pytest.raises(InputError, match="runs 1 chains"):
        Environment(Shifted()).sampler(TabularPolicy(2, 2), chains=4)
