"""The package as a whole: its layers, its wheel, and every example in its code and docs."""

import doctest
import importlib
import json
import os
import pkgutil
import re
import runpy
import shutil
import subprocess
import sys

import pytest

import torchsa
from support import ROOT
from torchsa.trainers.control import policy_gradient
from torchsa.trainers.control.learner import batch_shape

MODULES = [
    m.name for m in pkgutil.walk_packages(torchsa.__path__, "torchsa.") if "__" not in m.name
]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)


def test_docstring_examples():
    results = [doctest.testmod(importlib.import_module(name)) for name in MODULES]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
@pytest.mark.filterwarnings("ignore:constraint 0")
def test_code_in_docs_runs(page, tmp_path, monkeypatch):
    """Other tests hold the defaults to their results, so here they stop after three batches."""
    monkeypatch.setattr(
        policy_gradient, "batch_shape", lambda *given: (*batch_shape(*given)[:2], 3)
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(BLOCK.findall(page.read_text())))
    assert "torchsa" in (tmp_path / "page.py").read_text()
    runpy.run_path("page.py")


def test_links_in_docs_resolve():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", BLOCK.sub("", page.read_text())):
            assert (page.parent / target).exists(), (page.name, target)


@pytest.mark.parametrize(
    ("folder", "above"), [("torchsa", "models|trainers"), ("models", "trainers")]
)
def test_imports_go_one_way(folder, above):
    files = [os.path.join(at, f) for at, _, names in os.walk(ROOT / folder) for f in names]
    for file in (f for f in files if f.endswith(".py") and not f.endswith("__main__.py")):
        source = (ROOT / file).read_text()
        assert not re.search(rf"^\s*(from|import) torchsa(\.| import )({above})", source, re.M), (
            file
        )


def test_help_does_not_import_torch():
    code = "import sys, torchsa.trainers.cli; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_wheel_works_beside_a_users_own_models(tmp_path):
    source, site, project = tmp_path / "source", tmp_path / "site", tmp_path / "project"
    ignored = shutil.ignore_patterns(".*", "runs", "build", "*.egg-info", "__pycache__")
    shutil.copytree(ROOT, source, symlinks=True, ignore=ignored)
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--no-index", "--target", site, source], check=True)
    assert {p.name for p in site.iterdir() if "dist-info" not in p.name} == {"torchsa", "bin"}
    for name in MODULES:
        stem = site.joinpath(*name.split("."))
        assert stem.with_suffix(".py").exists() or (stem / "__init__.py").exists(), name
    project.mkdir()
    (project / "models.py").write_text("raise SystemExit('the wrong models')")
    command = [sys.executable, "-m", "torchsa", "train", "two-state", "--iterations=30", "--json"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output(command, cwd=project, env=environment)
    assert json.loads(output)["value"] == pytest.approx(-361.538, rel=0.01)
    assert list(site.rglob("*.nbi")), "the installed copy was not the one that ran"


def test_api_reference_is_current():
    reference = runpy.run_path(str(ROOT / "docs" / "reference.py"))
    assert reference["PAGE"].read_text("utf-8") == reference["page"](), "run docs/reference.py"
