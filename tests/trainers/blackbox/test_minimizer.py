import json
import math

import numpy as np
import pytest
import torch

from torchsa import InputError
from torchsa.io import storage
from torchsa.trainers import Minimizer, minimize


def bowl(x):
    return ((np.asarray(x) - [1, -2, 3]) ** 2).sum()


def seeded_bowl(x, seed):
    return bowl(x + np.random.default_rng(seed).normal(0, 0.3, 3))


@pytest.mark.parametrize("integers", [None, [0]])
def test_is_minimize_even_if_saved_and_shuffled(integers, tmp_path):
    options = {"integers": integers, "seed": 3, "common_random_numbers": True}
    random = np.random.default_rng(0)
    minimizer = Minimizer(np.zeros(3), 400, **options)
    while points := minimizer.ask():
        points = [points[k] for k in random.permutation(len(points))]
        minimizer.tell(points[:3], [seeded_bowl(*point) for point in points[:3]])
        torch.save(minimizer.state_dict(), tmp_path / "state.pt")
        minimizer = Minimizer(np.zeros(3), 400, **options)
        minimizer.load_state_dict(torch.load(tmp_path / "state.pt", weights_only=True))
        minimizer.tell(points[3:], [seeded_bowl(*point) for point in points[3:]])
    found = minimize(seeded_bowl, np.zeros(3), 400, **options)
    assert minimizer.x.tolist() == found.x.tolist()
    assert (minimizer.value, minimizer.standard_error) == (found.value, found.standard_error)


@pytest.mark.parametrize(("out", "lost"), [(5, 0), (50, 0), (0, 0.3), (30, 0.2)])
def test_results_may_come_late_or_never(out, lost):
    random = np.random.default_rng(0)
    minimizer = Minimizer([0.0] * 3, 1500)
    running, asked = [], 0
    while (points := minimizer.ask()) or running:
        asked += len(points)
        running += [point for point in points if random.random() >= lost]
        while len(running) > (out if points else 0):
            point = running.pop(random.integers(len(running)))
            minimizer.tell([point], [bowl(point) + random.normal(0, 0.1)])
    assert asked == 1500 and bowl(minimizer.x) < 0.01
    assert minimizer.value == pytest.approx(bowl(minimizer.x), abs=4 * minimizer.standard_error)


def test_all_may_be_asked_before_any_is_told():
    minimizer = Minimizer(np.zeros(3), 203, bounds=(-5, 5))
    points = [point for batch in iter(minimizer.ask, []) for point in batch]
    assert len(points) == 203 and minimizer.x.tolist() == [0, 0, 0]
    minimizer.tell(points, map(bowl, points))
    assert bowl(minimizer.x) == min(map(bowl, points)) and minimizer.value is None


@pytest.mark.parametrize("start", [{"a": 0, "b": 0, "c": 0}, torch.zeros(3)])
def test_points_may_come_back_through_text(start):
    minimizer = Minimizer(start, 1000)
    while points := minimizer.ask():
        text = json.dumps(points, default=torch.Tensor.tolist)
        rounded = json.loads(text, parse_float=lambda number: float(f"{float(number):.6g}"))
        rows = [list(point.values()) if isinstance(point, dict) else point for point in rounded]
        minimizer.tell(rounded, [bowl(row) for row in rows])
    assert minimizer.value < 1e-6


def test_state_is_migrated_and_checked_as_a_file_is(monkeypatch):
    minimizer = Minimizer(np.zeros(3), 100)
    points = minimizer.ask()
    state = minimizer.state_dict()
    for wrong, message in [
        (state | {"torchsa": storage.FORMAT + 1}, "upgrade"),
        (state | {"state": {}}, "damaged"),
        (state | {"kind": "model"}, "holds a model"),
        (None, "not a torchsa Minimizer"),
    ]:
        with pytest.raises(InputError, match=message):
            Minimizer(np.zeros(3), 100).load_state_dict(wrong)

    def rename(content):
        content["state"]["budget"] = content["state"].pop("old name")

    state["state"]["old name"] = state["state"].pop("budget")
    monkeypatch.setitem(storage.MIGRATIONS, storage.FORMAT, rename)
    monkeypatch.setattr(storage, "FORMAT", storage.FORMAT + 1)
    later = Minimizer(np.zeros(3), 100)
    later.load_state_dict(state)
    later.tell(points, map(bowl, points))
    assert "old name" in state["state"]  # the caller's own is left as it was


def test_mistakes_lose_nothing():
    minimizer = Minimizer(np.zeros(3), 100)
    points = minimizer.ask()
    values = [bowl(point) for point in points]
    for wrong, message in [
        ((points, values[1:]), "values"),
        ((points, [*values[1:], np.nan]), "NaN"),
        ((points[:1] * 2, values[:2]), "told already"),
        (([points[0], points[1] + 1], values[:2]), "not asked"),
        ((points[0], values[0]), "3 numbers"),
    ]:
        with pytest.raises(InputError, match=message):
            minimizer.tell(*wrong)
    minimizer.tell(points, values)
    with pytest.raises(InputError, match="x0"):
        Minimizer(np.ones(3), 100).load_state_dict(minimizer.state_dict())


def test_values_in_no_order_are_refused():
    minimizer = Minimizer([0.0, 0.0], 100)
    points = minimizer.ask()
    with pytest.raises(InputError, match="in that order"):
        minimizer.tell(points, dict.fromkeys(range(len(points)), 1.0))


def test_a_refused_start_can_be_told_again():
    minimizer = Minimizer([0.0, 0.0], 100)
    points = minimizer.ask()
    for _ in range(2):
        with pytest.raises(InputError, match="inf at x0"):
            minimizer.tell(points, [math.inf] * len(points))
    minimizer.tell(points, [1.0] * len(points))
