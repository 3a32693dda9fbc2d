"""stable-baselines3's PPO on a batched simulator."""

import copy
import time

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

CHAINS = 64


def as_actions(simulator, states, chosen):
    """From PPO's actions to the simulator's. A forbidden one becomes the earliest allowed."""
    chosen = torch.as_tensor(chosen)
    if hasattr(simulator, "action_size"):
        low, high = simulator.action_bounds
        return low + (high - low) * (chosen.clamp(-1, 1) + 1) / 2
    if not hasattr(simulator, "action_mask"):
        return chosen
    masks = simulator.action_mask(states).split(np.atleast_1d(simulator.num_actions).tolist(), 1)
    columns = [
        column.where(mask.gather(1, column[:, None])[:, 0], mask.byte().argmax(1))
        for mask, column in zip(masks, chosen.view(len(states), -1).T, strict=True)
    ]
    return torch.stack(columns, 1).view_as(chosen)


class Batched(VecEnv):
    """An endless system is restarted every `episode` steps, to forget an unstable first policy."""

    def __init__(self, simulator, seed, episode):
        self.episode = episode
        self.simulator, self.generator = simulator, torch.Generator().manual_seed(seed)
        if hasattr(simulator, "action_size"):
            actions = spaces.Box(-1, 1, (simulator.action_size,))
        elif isinstance(simulator.num_actions, tuple):
            actions = spaces.MultiDiscrete(simulator.num_actions)
        else:
            actions = spaces.Discrete(simulator.num_actions)
        super().__init__(CHAINS, spaces.Box(-np.inf, np.inf, self.reset().shape[1:]), actions)

    def reset(self):
        self.states, self.age = self.simulator.reset(CHAINS, self.generator), 0
        return self.states.numpy()

    def step_async(self, actions):
        self.actions = as_actions(self.simulator, self.states, actions)

    def step_wait(self):
        noise = self.simulator.noise(CHAINS, self.generator)
        self.states, costs = self.simulator.step(self.states, self.actions, noise)
        self.age += 1
        limit = getattr(self.simulator, "time_limit", None)
        over = self.age == (limit or self.episode)
        infos = [{} for _ in range(CHAINS)]
        if over:
            for info, state in zip(infos, self.states.numpy(), strict=True):
                info.update({"terminal_observation": state, "TimeLimit.truncated": not limit})
            self.reset()
        return self.states.numpy(), -costs.numpy(), np.full(CHAINS, over), infos

    def get_attr(self, *_, **__):
        return [None] * CHAINS

    set_attr = env_method = env_is_wrapped = close = get_attr


def snapshots(simulator, seed, times, episode):
    """PPO's likeliest actions as a rule, after each of these numbers of seconds."""
    env = VecNormalize(Batched(simulator, seed, episode))
    model = PPO("MlpPolicy", env, n_steps=64, batch_size=512, n_epochs=5, seed=seed, device="cpu")
    rules, began = [], time.perf_counter()

    def frozen():
        policy, moments = copy.deepcopy(model.policy), copy.deepcopy(env.obs_rms)

        def rule(states):
            seen = ((states.numpy() - moments.mean) / np.sqrt(moments.var + 1e-8)).clip(-10, 10)
            chosen = policy.get_distribution(torch.tensor(seen).float()).mode()
            return as_actions(simulator, states, chosen)

        return rule

    def going_on(*_):
        if time.perf_counter() - began >= times[len(rules)]:
            rules.append(frozen())
        return len(rules) < len(times)

    model.learn(10**9, going_on)
    return rules
