import os
import threading

import numpy as np
import pytest

from torchsa import InputError
from torchsa.trainers import minimize

TARGET = 1.0
RANDOM = np.random.default_rng(0)


def cost(x, seed):
    return ((x - TARGET - np.random.default_rng(seed).normal(0, 0.3, 2)) ** 2).sum()


def test_any_number_gives_the_same_answer_with_todays_globals(monkeypatch):
    monkeypatch.setitem(globals(), "TARGET", 3.0)
    one, two = (
        minimize(
            lambda x, seed: cost(x, seed),
            np.zeros(2),
            300,
            common_random_numbers=True,
            workers=count,
        )
        for count in (1, 2)
    )
    assert one.x.tolist() == two.x.tolist() == pytest.approx([3, 3], abs=0.3)
    assert (one.value, one.standard_error) == (two.value, two.standard_error)


def test_copies_of_a_generator_draw_different_noise(tmp_path):
    def noise(x):
        draw = RANDOM.normal()
        with open(tmp_path / str(os.getpid()), "a") as file:
            file.write(f"{draw}\n")
        return draw

    minimize(noise, np.zeros(2), 400, workers=2)
    draws = [line for file in tmp_path.iterdir() for line in file.read_text().split()]
    first = str(np.random.default_rng(0).normal())
    assert len(set(draws)) == 400 and first not in draws


def test_dead_worker_is_named_and_the_run_resumes(tmp_path):
    def crashing(x, seed):
        return os._exit(1) if x[0] > 0.9 else cost(x, seed)

    options = {"common_random_numbers": True, "workers": 2}
    with pytest.raises(ChildProcessError, match="worker died"):
        minimize(crashing, np.zeros(2), 200, logdir=tmp_path, **options)
    resumed = minimize(cost, np.zeros(2), 200, logdir=tmp_path, resume=True, **options)
    assert (
        resumed.x.tolist()
        == minimize(cost, np.zeros(2), 200, common_random_numbers=True).x.tolist()
    )


def test_errors_reach_the_caller():
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 // 0, np.zeros(2), workers=2)
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        minimize(lambda x: lock.locked(), np.zeros(2), workers=2)
