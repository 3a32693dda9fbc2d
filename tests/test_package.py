"""The package as a whole: its layers and its wheel."""

import json
import os
import pkgutil
import re
import shutil
import subprocess
import sys

import pytest

import torchsa
from support import ROOT

MODULES = [
    m.name for m in pkgutil.walk_packages(torchsa.__path__, "torchsa.") if "__" not in m.name
]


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


@pytest.mark.slow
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
    script = "import torchsa; print(torchsa.__file__, end=' '); import torchsa.__main__"
    command = [sys.executable, "-c", script, "train", "two-state", "--iterations=30", "--json"]
    environment = os.environ | {"PYTHONPATH": str(site)}
    output = subprocess.check_output(command, cwd=project, env=environment, text=True)
    assert output.startswith(str(site)), "the installed copy was not the one that ran"
    assert list(site.rglob("*.nbi")), "the installed copy compiled nothing"
    assert json.loads(output[output.index("{") :])["value"] == pytest.approx(-361.538, rel=0.01)
