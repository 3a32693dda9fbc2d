"""Scoring a policy on a real Gymnasium environment."""

from typing import Any

import numpy as np

EPISODES = 100
_LONGEST_EPISODE = 10_000


def mean_return(env: Any, table: np.ndarray, seed: int) -> float:
    """The mean total reward of 100 episodes. One with no time limit is cut at 10,000 steps."""
    random = np.random.default_rng(seed)
    cumulative = table.cumsum(1)
    total = 0.0
    for episode in range(EPISODES):
        observation, _ = env.reset(seed=None if episode else seed)
        for _ in range(_LONGEST_EPISODE):
            row = cumulative[observation - env.observation_space.start]
            action = int(row.searchsorted(random.random() * row[-1], "right"))
            observation, reward, *ended, _ = env.step(action + int(env.action_space.start))
            total += float(reward)
            if any(ended):
                break
    return total / EPISODES
