"""Environments from PyPI, as they come."""

import statistics
import warnings

import gymnasium
import numpy as np
import torch
from harness import table

from torchsa.trainers import train

EPISODES = 400
SEEDS = 3


def _score(task, choose, episodes=EPISODES):
    """The mean return, by a plain loop. Every episode has a new environment and its own seed."""
    returns = []
    for episode in range(episodes):
        env = gymnasium.make(task)
        inner = env.unwrapped
        if hasattr(inner, "item_weights"):  # its constructor draws the items without a seed
            random = np.random.default_rng(episode)
            inner.item_weights = random.integers(1, 100, inner.N)
            inner.item_values = random.integers(0, 100, inner.N)
        observation, _ = env.reset(seed=10**6 + episode)
        total, over = 0.0, False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(choose(observation))
            total, over = total + reward, terminated or truncated
        returns.append(total)
    return statistics.fmean(returns)


def _best_constant(task):
    """Each stage's order is tuned in turn, on 20 episodes."""
    orders = np.full(3, 20, np.int16)
    for step in 4, 2, 1:
        for stage in None, 0, 1, 2:
            move = np.int16(step) * (1 if stage is None else np.eye(3, dtype=np.int16)[stage])
            tries = [(orders + k * move).clip(0).astype(np.int16) for k in (0, -1, 1)]
            orders = max(tries, key=lambda each: _score(task, lambda _: each, 20))
    return lambda _: orders


def _legal(observation):
    return np.flatnonzero(observation["action_mask"]).tolist() or [0]


def _greedy(observation):
    weights, values = observation["state"][:-1].reshape(2, -1)
    return max(_legal(observation), key=lambda item: values[item] / weights[item])


def _ours(task, seed):
    result = train(task, seed=seed)
    space = gymnasium.make(task).action_space

    def choose(observation):
        action = result.act([observation])[0].numpy()
        return action.astype(space.dtype) if space.shape else int(action)

    return _score(task, choose), result


def _ppo(task, steps):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

    space = gymnasium.make(task).action_space

    def real(action):
        if not space.shape:
            return int(action)
        scaled = space.low + (action + 1) / 2 * (space.high - space.low)
        return (scaled if space.dtype.kind == "f" else scaled.round()).astype(space.dtype)

    def make():
        env = gymnasium.wrappers.FlattenObservation(gymnasium.make(task))
        unit = gymnasium.spaces.Box(-1, 1, space.shape) if space.shape else space
        return gymnasium.wrappers.TransformAction(env, real, unit)

    envs = VecNormalize(DummyVecEnv([make] * 16))
    model = PPO("MlpPolicy", envs, n_steps=256, batch_size=256, seed=0).learn(steps)
    seen = gymnasium.make(task).observation_space

    def choose(observation):
        flat = envs.normalize_obs(gymnasium.spaces.flatten(seen, observation))
        return real(model.predict(flat, deterministic=True)[0])

    return _score(task, choose)


def third_party():
    """Third-party environments.

    `train` with its defaults, on tasks from or-gym-inventory, gym-invmgmt and or-gymnasium. Every
    figure is the mean return of the same 400 new episodes, by a plain Gymnasium loop. Ours is of
    seeds 0 to 2. stable-baselines3's PPO gets as many steps and one seed, with 16 environments,
    batches of 256, normalised observations and rewards, actions rescaled to ±1, no mask, and no
    search of those settings. Each Knapsack has its own random items, so a policy is scored on
    items that it never saw. Choosing greedily by value over weight uses their structure, which
    neither network is given.
    """
    import gym_invmgmt  # noqa: F401 (each registers its tasks)
    import or_gym_inventory  # noqa: F401
    import or_gymnasium  # noqa: F401

    warnings.filterwarnings("ignore", module="gymnasium")
    torch.set_num_threads(1)
    random = np.random.default_rng(0)
    tasks = {
        "or_gym_inventory/Newsvendor-v0": {"the mean demand": lambda x: x[4:5]},
        "GymInvMgmt/Serial-v0": {"20 each time": lambda _: np.full(3, 20.0)},
        "InvManagement-v1": {"the best constant": _best_constant("InvManagement-v1")},
        "Knapsack-v0": {"random legal": lambda x: random.choice(_legal(x)), "greedy": _greedy},
    }
    rows = []
    for task, rules in tasks.items():
        scores, results = zip(*(_ours(task, seed) for seed in range(SEEDS)), strict=True)
        steps = results[0].steps
        known = "; ".join(f"{name}: {_score(task, rule):,.0f}" for name, rule in rules.items())
        ours = [round(statistics.median(scores)), round(min(scores))]
        rows.append([task, *ours, known, _ppo(task, steps), steps])
        print(rows[-1], flush=True)
    return table(["task", "median", "worst", "rules", "PPO", "steps"], rows)


BENCHMARKS = [third_party]
