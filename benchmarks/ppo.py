"""stable-baselines3's PPO on a batched simulator."""

import copy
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


class Batched(VecEnv):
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

    def get_attr(self, *_, **__):
        return [None] * self.settings.chains

    set_attr = env_method = env_is_wrapped = close = get_attr


def learn(name, settings, seed, moments):
    """The seconds of compiling, the steps, and the likeliest actions as a rule at each moment."""
    env = Batched(name, settings, seed)
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda _: env.settings.rate,
        n_steps=STEPS,
        batch_size=settings.chains * STEPS // MINIBATCHES,
        n_epochs=settings.epochs,
        gamma=1 - 1 / settings.horizon,
        gae_lambda=1 - 1 / settings.trace,
        ent_coef=settings.entropy,
        policy_kwargs={"activation_fn": torch.nn.ReLU, "net_arch": [settings.width] * 2},
        seed=seed,
        device="cpu",
    )
    rules = []

    def frozen():
        policy = copy.deepcopy(model.policy)

        def rule(states):
            seen = torch.from_numpy(env.units.observe(states.numpy()))
            return allowed(env.simulator, states, policy.get_distribution(seen).mode())

        return rule

    def going_on(*_):
        elapsed = time.perf_counter() - began
        env.settings = settings.at(elapsed / moments[-1])
        if elapsed >= moments[len(rules)]:
            rules.append(frozen())
        return len(rules) < len(moments)

    began = time.perf_counter()
    torch.distributions.Distribution.set_default_validate_args(False)
    model.learn(10**10, going_on)
    return 0.0, model.num_timesteps, rules
