"""stable-baselines3's PPO on a batched simulator."""

import copy
import functools
import math
import time

import numpy as np
import torch
from gymnasium import spaces
from ppo_settings import MINIBATCHES, STEPS, units
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

from torchsa.models.problems.standard import STANDARD


def allowed(simulator, states, chosen):
    """A forbidden action becomes the earliest that is allowed."""
    if not hasattr(simulator, "action_mask"):
        return chosen
    mask = simulator.action_mask(states)
    return chosen.where(mask.gather(1, chosen[:, None])[:, 0], mask.byte().argmax(1))


class Chains(VecEnv):
    """Systems side by side, whose `settings` change as training goes on."""

    def get_attr(self, *_, **__):
        return [None] * self.settings.chains

    set_attr = env_method = env_is_wrapped = close = get_attr


class Standard(Chains):
    """It never ends. A restart at random is one more move, so no value needs to be guessed."""

    def __init__(self, name, settings, seed):
        self.simulator, self.settings, self.units = STANDARD[name].make(), settings, units(name)
        self.generator = torch.Generator().manual_seed(seed)
        self.infos = [{} for _ in range(settings.chains)]
        counts = self.simulator.num_actions
        actions = (spaces.MultiDiscrete if isinstance(counts, tuple) else spaces.Discrete)(counts)
        observations = spaces.Box(-np.inf, np.inf, self.reset().shape[1:])
        super().__init__(settings.chains, observations, actions)

    def reset(self):
        self.states = self.simulator.reset(self.settings.chains, self.generator)
        return self.units.observe(self.states.numpy())

    def step_async(self, actions):
        self.actions = allowed(self.simulator, self.states, torch.as_tensor(actions))

    def step_wait(self):
        noise = self.simulator.noise(self.num_envs, self.generator)
        states, costs = self.simulator.step(self.states, self.actions, noise)
        lives = torch.rand(self.num_envs, 1, generator=self.generator) * self.settings.life > 1
        self.states = states * lives  # these systems start at 0
        rewards = self.units.reward(costs.numpy(), self.settings)
        ended = np.zeros(self.num_envs, bool)
        return self.units.observe(self.states.numpy()), rewards, ended, self.infos

    def rule(self, policy, states):
        seen = torch.from_numpy(self.units.observe(states.numpy()))
        return allowed(self.simulator, states, policy.get_distribution(seen).mode())


def learn(name, settings, seed, steps, shares):
    return learn_on(Standard(name, settings, seed), seed, steps, shares)


def learn_on(env, seed, steps, shares, policy="MlpPolicy"):
    """After each share of the steps: the CPU seconds, and the likeliest actions as a rule."""
    settings = env.settings
    model = PPO(
        policy,
        env,
        learning_rate=lambda _: env.settings.rate,
        n_steps=STEPS,
        batch_size=settings.chains * STEPS // MINIBATCHES,
        n_epochs=settings.epochs,
        gamma=1 - 1 / settings.horizon,
        gae_lambda=1 - 1 / settings.trace,
        ent_coef=settings.entropy,
        policy_kwargs={
            "activation_fn": torch.nn.ReLU,
            "net_arch": [settings.width] * 2,
            "log_std_init": math.log(settings.deviation),
        },
        seed=seed,
        device="cpu",
    )
    found = []

    def going_on(*_):
        env.settings = settings.at(model.num_timesteps / steps)
        if model.num_timesteps >= shares[len(found)] * steps:
            frozen = copy.deepcopy(model.policy)
            found.append((time.process_time() - began, functools.partial(env.rule, frozen)))
        return len(found) < len(shares)

    began = time.process_time()
    torch.distributions.Distribution.set_default_validate_args(False)
    model.learn(10**10, going_on)
    return found
