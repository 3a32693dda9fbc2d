"""Any file gives a result or an InputError. FUZZ=100 makes a hundred times as many."""

import contextlib
import copy
import io
import os
import random
import shutil
import tracemalloc
import zipfile

import numpy as np
import pytest
import torch
from stored import FIXTURES, LENGTH, RUNS

from torchsa import InputError, models

pytestmark = pytest.mark.filterwarnings("ignore")
TIMES = int(os.environ.get("FUZZ", 1))
POMDP = """discount: 0.9 values: reward states: a b actions: 2 observations: 2 start: 0.5 0.5
T: 0 identity T: 1 : * uniform O: * 0.8 0.2 0.3 0.7 R: * : a : * : * 1 R: 1 : b : a 2 -3 # end"""
WORDS = [*POMDP.split(), "1", "0", "-1", "1e308", "1e-320", "999", "9" * 30, "nan", "é", "\0", "\n"]
WORDS += ["reset", "include", "exclude", "cost", ":", ""]
ODD = [None, -1, 0, 1.5, 2**62, float("nan"), "x", "", [], {}, [0], True, torch.zeros(0)]
ODD += [torch.tensor(-7), torch.full((2, 2), torch.nan), torch.zeros(1).expand(10**9), {"x": 1}]


@pytest.fixture
def attempt(tmp_path):
    """Reads each file. No more memory may be traced than a small job needs."""

    def read(reader, content, name="file"):
        (tmp_path / name).write_bytes(content)
        tracemalloc.start()
        try:
            reader(tmp_path / name)
        except InputError:
            return False
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 400e6
        return True

    return read


def damaged(content, chance):
    content = bytearray(content)
    for _ in range(chance.choice([1, 1, 3])):
        at = chance.randrange(len(content))
        content[at : at + chance.choice([1, 1, 1, 0, 4])] = chance.choice(
            [chance.randbytes(1), b"9", b"99999", b"-", b"\xff" * 4]
        )
    return bytes(content)


def repacked(content, chance):
    """A member is damaged, and the archive's checksums are right."""
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        names = old.namelist()
        chosen = chance.choice([names[0], chance.choice(names)])
        for name in names:
            member = old.read(name)
            new.writestr(name, damaged(member, chance) if name == chosen and member else member)
    return result.getvalue()


def altered(content, chance):
    """One part of a saved state is dropped or replaced."""
    whole = part = copy.deepcopy(content)
    while True:
        key = chance.choice(list(part) if isinstance(part, dict) else range(len(part)))
        if not (isinstance(part[key], dict | list) and part[key] and chance.random() < 0.85):
            break
        part = part[key]
    if chance.random() < 0.2:
        del part[key]
    else:
        part[key] = chance.choice(ODD)
    result = io.BytesIO()
    torch.save(whole, result)
    return result.getvalue()


def test_pomdp_files(attempt):
    chance, opened = random.Random(0), 0
    assert attempt(models.read_cassandra, POMDP.encode())
    for _ in range(250 * TIMES):
        words = POMDP.replace("\n", " \n ").split(" ")
        for _ in range(chance.choice([1, 1, 2, 4])):
            at = chance.randrange(len(words))
            words[at : at + chance.choice([0, 1, 1, 2])] = [chance.choice(WORDS)]
        content = " ".join(words).encode()
        content = damaged(content, chance) if chance.random() < 0.2 else content
        opened += attempt(models.read_cassandra, content)
    assert 0 < opened < 125 * TIMES


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_files(save, attempt):
    arrays = {"transitions": np.ones((2, 2, 2)) / 2, "costs": np.eye(2), "discount": 0.5}
    arrays |= {"mask": np.ones((2, 2), bool), "terminal": [0, 1], "initial": [1, 0]}
    arrays |= {"constraint_costs": np.ones((1, 2, 2)), "limits": [9]}
    odd = [0, np.nan, [], np.zeros((2, 0, 0)), [[1, 2]], np.ones((2, 2), np.longdouble), "x", -1]
    odd += [np.ones((2, 2, 2), np.uint64), np.ones(2, ">f2"), np.full((2, 2), 1e308), True]
    chance, opened = random.Random(save.__name__), 0
    for _ in range(100 * TIMES):
        changed = {chance.choice(list(arrays)): chance.choice(odd)} if chance.random() < 0.3 else {}
        save(file := io.BytesIO(), **arrays | changed)
        harm = (lambda content, _: content) if changed else chance.choice([damaged, repacked])
        opened += attempt(models.read_npz, harm(file.getvalue(), chance))
    assert 0 < opened < 75 * TIMES


@pytest.mark.parametrize("name", ["table", "mlp", "gaussian", "hmm-full", "q"])
def test_saved_models(name, attempt):
    file = FIXTURES / "format-1" / f"{name}.pt"
    content, chance = torch.load(file), random.Random(name)
    files = (repacked(file.read_bytes(), chance) for _ in range(10 * TIMES))
    files = [*files, *(altered(content, chance) for _ in range(20 * TIMES))]
    assert sum(attempt(models.load, each) for each in files) < len(files) / 2


@pytest.mark.parametrize("name", ["table", "q-learning", "minimize", "root", "search"])
@pytest.mark.slow
def test_checkpoints(name, attempt, tmp_path, monkeypatch):
    class Opened(Exception):
        pass

    def stop(*_, **__):
        raise Opened

    def resume(file):
        shutil.rmtree(tmp_path / "run", ignore_errors=True)
        (tmp_path / "run").mkdir()
        file.rename(tmp_path / "run" / "checkpoint.pt")
        with contextlib.suppress(Opened):
            RUNS[name](LENGTH + 1, logdir=tmp_path / "run", resume=True)

    monkeypatch.setattr("torchsa.trainers.running.run.Board", stop)
    file = FIXTURES / "format-1" / name / "checkpoint.pt"
    content, chance = torch.load(file), random.Random(name)
    assert attempt(resume, file.read_bytes())
    files = (repacked(file.read_bytes(), chance) for _ in range(5 * TIMES))
    files = [*files, *(altered(content, chance) for _ in range(15 * TIMES))]
    assert sum(attempt(resume, each) for each in files) < len(files)
