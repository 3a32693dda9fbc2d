import importlib
import os
import subprocess
import sys
import threading

import numpy as np
import pytest
import torch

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


SETTINGS = """
import threading
LOCK = threading.Lock()
TARGET = 1.0
SHARED = {}
ALIAS = SHARED
class Prices:
    holding = 1.0
def cost(x, seed):
    with LOCK:
        SHARED["x"] = x[0]
        return (ALIAS["x"] - TARGET) ** 2 + (x[1] - Prices.holding) ** 2
"""


def importing(x, seed):
    import shop_settings

    return shop_settings.cost(x, seed)


def test_workers_see_what_has_been_set_in_other_modules(tmp_path, monkeypatch):
    (tmp_path / "shop_settings.py").write_text(SETTINGS)
    monkeypatch.syspath_prepend(tmp_path)
    shop = importlib.import_module("shop_settings")
    for target, function in enumerate([shop.cost, lambda x, s: shop.cost(x, s), importing], 7):
        shop.TARGET, shop.Prices.holding = target, -target
        found = minimize(function, np.zeros(2), 300, common_random_numbers=True, workers=2)
        assert found.x == pytest.approx([target, -target], abs=1e-3)


@pytest.mark.parametrize("library", ["numpy", pytest.param("torch", marks=pytest.mark.slow)])
def test_copies_of_a_generator_draw_different_noise(library, tmp_path):
    held = {"it": torch.Generator()}

    def from_torch():
        return torch.randn((), generator=held["it"], dtype=torch.float64).item()

    sample = (lambda: RANDOM.normal()) if library == "numpy" else from_torch

    def noise(x):
        draw = sample()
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


class ShortageError(Exception):
    def __init__(self, item, count):
        super().__init__(f"{count} short of {item}")


def fail(error):
    raise error


def test_errors_reach_the_caller():
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 // 0, np.zeros(2), workers=2)
    with pytest.raises(ShortageError, match="3 short of bolts"):
        minimize(lambda x: fail(ShortageError("bolts", 3)), np.zeros(2), workers=2)
    with pytest.raises(RuntimeError, match=r"KeyError: <unlocked"):
        minimize(lambda x: fail(KeyError(threading.Lock())), np.zeros(2), workers=2)
    lock = threading.Lock()
    with pytest.raises(InputError, match="cannot be sent"):
        minimize(lambda x: lock.locked(), np.zeros(2), workers=2)


WAITING = """
import os, time
from torchsa.trainers import minimize
minimize(lambda x: print(os.getpid(), flush=True) or time.sleep(100), {"x": 0.0}, workers=2)
"""


@pytest.mark.slow
def test_workers_and_their_folder_end_with_a_killed_run(tmp_path):
    environment = os.environ | {"TMPDIR": str(tmp_path)}
    with subprocess.Popen([sys.executable, "-c", WAITING], stdout=-1, env=environment) as run:
        assert run.stdout.readline() and list(tmp_path.glob("torchsa-*"))
        run.kill()
        run.communicate(timeout=30)  # until all that share its output have ended
    assert not list(tmp_path.glob("torchsa-*"))
