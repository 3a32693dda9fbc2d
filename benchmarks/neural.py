"""Neural policies."""

import statistics
import time

import numpy as np
import torch
from harness import table

from torchsa.models import POMDP, Environment, problems
from torchsa.trainers import train

TARGET = 475


class Judge:
    """Scores a policy's own actions on the real environment, and times itself."""

    def __init__(self):
        self.seconds, self.passed, self._real = 0.0, False, Environment("CartPole-v1")

    def __call__(self, policy):
        began = time.perf_counter()
        likely = self._real.evaluate(policy, runs=10, seed=1).mean_return >= TARGET - 50
        self.passed = likely and self._real.evaluate(policy).mean_return >= TARGET
        self.seconds += time.perf_counter() - began
        return self.passed


def _ours(problem, seed):
    result = train(problem, until=(judge := Judge()), seed=seed)
    return result.seconds - judge.seconds if judge.passed else float("inf"), result.simulated_steps


def _ppo(seed):
    from stable_baselines3 import PPO
    from stable_baselines3.common.env_util import make_vec_env

    settings = {"n_steps": 32, "batch_size": 256, "gae_lambda": 0.8, "gamma": 0.98, "n_epochs": 20}
    fading = {"learning_rate": lambda left: 1e-3 * left, "clip_range": lambda left: 0.2 * left}
    model = PPO(
        "MlpPolicy", make_vec_env("CartPole-v1", 8, seed=seed), seed=seed, **settings, **fading
    )
    judge, began = Judge(), time.perf_counter()

    def going_on(*_):
        due = model.num_timesteps % 1024 == 8
        return not (due and judge(lambda x: model.policy.get_distribution(x).distribution))

    model.learn(100_000, going_on)
    spent = time.perf_counter() - began - judge.seconds
    return spent if judge.passed else float("inf"), model.num_timesteps


def cart_pole():
    """Time to balance the pole.

    Seconds until the policy's own actions score a mean return of 475 over 100 episodes of
    Gymnasium's CartPole-v1, on one thread, without the time of that scoring. torchsa uses its
    defaults, and is scored after each batch. stable-baselines3's PPO has settings tuned for the
    task (8 environments, 32 steps, 20 epochs, γ 0.98, λ 0.8, fading rate and clip), and is scored
    every 1,024 steps. Steps are medians, and include the phantoms'. Seeds differ widely, so the
    medians of both 5 and 15 are given. A seed that ends below 475 counts as inf.
    """
    torch.set_num_threads(1)
    for warm in problems.CartPole(), "CartPole-v1":
        train(warm, iterations=1)
    routes = {
        "lookahead on `problems.CartPole`": lambda seed: _ours(problems.CartPole(), seed),
        "the live environment": lambda seed: _ours("CartPole-v1", seed),
        "PPO": _ppo,
    }
    runs = np.array([[route(seed) for route in routes.values()] for seed in range(15)])
    rows = []
    for count in 5, 15:
        medians, slowest = np.median(runs[:count], 0), runs[:count, :, 0].max(0)
        for name, (median, steps), worst in zip(routes, medians, slowest, strict=True):
            rows.append([name, count, median, worst, int(steps), medians[-1, 0] / median])
    return table(["route", "seeds", "median", "slowest", "steps", "PPO's time over this"], rows)


def classic_control():
    """Live environments.

    `train` with its defaults, on one thread. Returns are means of 100 episodes, and steps and
    seconds are medians.
    """
    torch.set_num_threads(1)
    rows = []
    for task, seeds in (
        ("CartPole-v1", 5),
        ("Acrobot-v1", 3),
        ("Pendulum-v1", 3),
        ("MountainCar-v0", 3),
    ):
        runs = [train(task, seed=seed) for seed in range(seeds)]
        returns = ", ".join(f"{run.mean_return:.0f}" for run in runs)
        steps = statistics.median(run.steps for run in runs)
        rows.append([task, returns, steps, statistics.median(run.seconds for run in runs)])
    return table(["task", "return for seeds 0, 1, ...", "steps", "seconds"], rows)


def tiger():
    """The tiger POMDP.

    `train` with its defaults, on the belief: the worst of seeds 0 to 4.
    """
    stay, reset, heard = [[1, 0], [0, 1]], [[0.5, 0.5]] * 2, [[0.85, 0.15], [0.15, 0.85]]
    rows = []
    for discount, optimum in (0.75, 1.933439), (0.95, 19.371368):
        model = POMDP(
            [stay, reset, reset],
            [heard, reset, reset],
            rewards=[[-1, -100, 10], [-1, 10, -100]],
            discount=discount,
        )
        run = min((train(model, seed=seed) for seed in range(5)), key=lambda run: run.value)
        rows.append(
            [discount, f"{run.value:.3f} ± {run.standard_error:.3f}", f"{optimum:.3f}", run.seconds]
        )
    return table(["discount", "value", "optimum", "seconds"], rows)


BENCHMARKS = [cart_pole, classic_control, tiger]
