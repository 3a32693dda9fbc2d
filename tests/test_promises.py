"""Programs keep working, and stored data keeps opening."""

import importlib
import itertools
import random
import re
import shutil
import warnings

import pytest
import torch
from stored import FIXTURES, LENGTH, RUNS, RUNS_OF, behaviour, minimizer, modules

import public
from support import assert_same_state, checkpoint
from torchsa import InputError, models
from torchsa.io.storage import FORMAT
from torchsa.moved import MOVED
from torchsa.trainers import Run
from torchsa.trainers.control.recipes import RECIPES, Recipe, gradient
from torchsa.trainers.control.recipes.retired import SUCCESSORS

FORMATS = sorted(FIXTURES.glob("format-*"))
PICKLED = [file for file in sorted(FIXTURES.glob("*/pickled/*.pt")) if file.stem != "expected"]
pytestmark = [
    pytest.mark.filterwarnings("ignore:constraint 0"),
    pytest.mark.usefixtures("no_pictures", "rough_scores"),
]


def parts(line):
    """A line of the surface as its name, what is passed by position, and what by name."""
    if line.startswith("command: "):
        _, name, *flags = line.split()
        return name, [], set(flags)
    name, bracket, arguments = line.partition("(")
    if not bracket:
        return name, [], set()
    listed = re.split(r", (?![^()]*\))", arguments[:-1]) if arguments != ")" else []
    cut = listed.index("*") if "*" in listed else len(listed)
    return name, listed[:cut], set(listed[cut + 1 :])


def test_released_names_arguments_and_flags_remain():
    """An argument may be added after the released ones, if it has a default."""
    today = {name: rest for name, *rest in map(parts, public.surface())}
    for line in public.PROMISES.read_text("utf-8").splitlines():
        name, positional, named = parts(line)
        now_positional, now_named = today[name]
        assert now_positional[: len(positional)] == positional and named <= now_named, line
        added = {*now_positional, *now_named} - {*positional, *named}
        assert all("=" in argument or argument.startswith("--") for argument in added), line


def test_every_public_name_argument_and_flag_is_promised():
    fix = "list it as internal in docs/public.py, or run that file to promise it"
    assert public.unpromised() == [], fix


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_released_module_paths_import(folder):
    for name in (folder / "modules.txt").read_text().split():
        module = importlib.import_module(name)
        assert module is importlib.import_module(MOVED.get(name, name))
    from torchsa.models.mdp import FiniteMDP

    assert FiniteMDP is models.FiniteMDP


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_stored_models_behave_as_they_did(folder):
    for name, (given, expected) in torch.load(folder / "expected.pt").items():
        torch.testing.assert_close(behaviour(models.load(folder / f"{name}.pt"), given), expected)
    assert models.load(folder / "hmm-labels.pt").emission.labels == ["rain", "sun"]


@pytest.mark.parametrize("file", PICKLED, ids=lambda file: f"{file.stem}-{file.parts[-3]}")
def test_modules_pickled_whole_load_and_can_be_saved(file, tmp_path):
    """A release wrote these with torch.save(module), which names each class's module."""
    given, expected = torch.load(file.with_name("expected.pt"))[file.stem]
    module = torch.load(file, weights_only=False)
    torch.testing.assert_close(behaviour(module, given), expected)
    models.save(module, tmp_path / "model.pt")
    torch.testing.assert_close(behaviour(models.load(tmp_path / "model.pt"), given), expected)


def test_the_present_format_has_its_fixtures():
    assert (FIXTURES / f"format-{FORMAT}").is_dir(), "run tests/stored.py"


@pytest.mark.parametrize("folder", FORMATS[1:], ids=lambda folder: folder.name)
def test_stored_minimizer_opens_whole_and_carries_on(folder):
    stored, asking = torch.load(folder / "minimizer.pt"), minimizer()
    asking.load_state_dict(stored)
    assert_same_state(asking.state_dict()["state"], stored["state"])
    while points := asking.ask():
        asking.tell(points, [(torch.as_tensor(point) - 3).square().sum() for point in points])
    assert asking.x.tolist() == pytest.approx([3, 3], abs=0.2)


@pytest.mark.parametrize(
    "stored_run",
    [FIXTURES / f"format-{number}" / name for number, runs in RUNS_OF.items() for name in runs],
    ids=lambda path: f"{path.name}-{path.parent.name}",
)
def test_stored_checkpoint_opens_whole_and_carries_on(stored_run, tmp_path):
    run, stored = shutil.copytree(stored_run, tmp_path / "run"), checkpoint(stored_run)
    name = stored_run.name
    resume = RUNS_OF[FORMAT][name]
    if stored["settings"].get("recipe") in SUCCESSORS:
        return check_retired(resume, run, stored)
    resume(LENGTH, logdir=run, resume=True)
    resumed = checkpoint(run)["state"]
    resumed.get("scheduler", {}).pop("verbose", None)  # torch 2.6 adds it
    if name in ("live", "live-amounts"):  # replayed, which another machine or NumPy may round apart
        seen = (
            state["sampler"]["environments"].pop("seen") for state in (resumed, stored["state"])
        )
        torch.testing.assert_close(*seen, rtol=0, atol=1e-5)
    assert_same_state(resumed, stored["state"])
    resume(LENGTH + 1, logdir=run, resume=True)
    assert checkpoint(run)["step"] > stored["step"]


def check_retired(resume, run, stored):
    """The policy, its average, the multipliers and the counts carry over, with one warning."""
    old, recipe = stored["state"], stored["settings"]["recipe"]
    with pytest.warns(UserWarning, match=f"{recipe}, which is retired"):
        result = resume(LENGTH, logdir=run, resume=True)
    new = checkpoint(run)["state"]
    assert checkpoint(run)["settings"]["recipe"] == SUCCESSORS[recipe]
    assert_same_state(new["policy"], old["policy"])
    weights = zip(result.policy.named_parameters(), old["average"]["values"], strict=False)
    for (name, weight), average in weights:
        assert name == "log_std" or weight.equal(average.float())  # that one is sharpened
    if "multipliers" in old:
        assert result.multipliers == old["average"]["values"][-1].tolist()
        assert_same_state(new["loss"].get("multipliers", old["multipliers"]), old["multipliers"])
    assert result.iterations == new["scheduler"]["last_epoch"] == LENGTH
    assert result.steps == old["clock"]["steps"] + old["clock"].get("trial_steps", 0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*retired")
        assert resume(LENGTH + 1, logdir=run, resume=True).iterations == LENGTH + 1


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slow
def test_run_that_crashes_at_random_ends_as_an_unbroken_one(name, tmp_path, monkeypatch):
    monkeypatch.setattr("torchsa.models.csv.series.CHUNK", 100)
    RUNS[name](5, logdir=tmp_path / "unbroken")
    moment, calls = random.Random(name).randrange(2, 5), itertools.count()

    def log(run, values):
        if next(calls) == moment:
            raise SystemError("crash")

    with monkeypatch.context() as patch, pytest.raises(SystemError):
        patch.setattr("torchsa.trainers.running.run._SAVE_SECONDS", 0)
        patch.setattr("torchsa.trainers.running.run._SAVE_SHARE", 1e9)
        patch.setattr(Run, "log", log)
        RUNS[name](5, logdir=tmp_path / "run")
    assert 0 < checkpoint(tmp_path / "run")["step"] < checkpoint(tmp_path / "unbroken")["step"]
    RUNS[name](5, logdir=tmp_path / "run", resume=True)
    assert_same_state(*(checkpoint(tmp_path / run)["state"] for run in ("run", "unbroken")))


def test_stored_run_keeps_its_recipe_when_the_default_changes(tmp_path, monkeypatch):
    newer = Recipe("newer-1", gradient.score_function)
    monkeypatch.setitem(RECIPES, "weak-derivative", [newer, *RECIPES["weak-derivative"]])
    old = shutil.copytree(FIXTURES / "format-1" / "table", tmp_path / "old")
    assert "pooled" in RUNS["table"](LENGTH + 1, logdir=old, resume=True).method
    assert checkpoint(old)["settings"]["recipe"] == "pooled-phantoms-1"
    RUNS["table"](1, logdir=tmp_path / "new")
    assert checkpoint(tmp_path / "new")["settings"]["recipe"] == "newer-1"
    monkeypatch.undo()
    with pytest.raises(InputError, match="recipe 'newer-1'"):
        RUNS["table"](2, logdir=tmp_path / "new", resume=True)


def test_damaged_model_is_refused_or_unharmed(tmp_path):
    _, module, given = next(modules())
    models.save(module, file := tmp_path / "model.pt")
    content, chance, refused = file.read_bytes(), random.Random(0), 0
    for _ in range(500):
        damaged = bytearray(content)
        damaged[chance.randrange(len(content))] = chance.randrange(256)
        file.write_bytes(damaged[: chance.choice([None, None, chance.randrange(len(content))])])
        try:
            assert torch.equal(behaviour(models.load(file), given), behaviour(module, given))
        except InputError:
            refused += 1
    assert refused > 250
