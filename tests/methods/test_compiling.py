"""Numba's cache on disk never gives stale code, and never stops a run."""

import importlib
import sys

import pytest

HEAD = "from torchsa.numerics.compiling import compiled\n"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Imports a loop afresh, as a new process would. Gives its result, and if it was cached."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    (tmp_path / "outer.py").write_text(
        f"{HEAD}from inner import part\nfrom sizes import SIZE\n"
        "@compiled\ndef loop():\n    return part() + SIZE\n"
    )

    def call(value=1, size=10):
        (tmp_path / "inner.py").write_text(f"{HEAD}@compiled\ndef part():\n    return {value}\n")
        (tmp_path / "sizes.py").write_text(f"SIZE = {size}\n")
        monkeypatch.setattr("torchsa.numerics.caching._DIGESTS", {})
        for name in "outer", "inner", "sizes":
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        loop = importlib.import_module("outer").loop
        return loop(), bool(loop.stats.cache_hits), loop.stats.cache_path

    return call


def test_a_change_in_another_file_compiles_again(run):
    results = [run(), run(), run(value=2), run(value=2, size=20)]
    assert [each[:2] for each in results] == [(11, False), (11, True), (12, False), (22, False)]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("length", [0, 40])
def test_a_damaged_cache_is_replaced(run, suffix, length, tmp_path):
    files = list((tmp_path / run()[2]).glob(f"outer*.{suffix}"))
    for file in files:
        file.write_bytes(file.read_bytes()[:length])
    assert files and [run()[:2], run()[:2]] == [(11, False), (11, True)]


def test_a_full_disk(run, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", full)
    assert [run()[:2], run()[:2]] == [(11, False), (11, False)]


def test_machine_code_with_a_hole_in_it_is_not_run(run, tmp_path):
    (file,) = (tmp_path / run()[2]).glob("outer*.nbc")
    content = bytearray(file.read_bytes())
    start = content.index(b"\x7fELF" if sys.platform == "linux" else b"loop") + 64
    content[start : start + 512] = bytes(512)
    file.write_bytes(content)
    assert [run()[:2], run()[:2]] == [(11, False), (11, True)]


def test_a_failed_write_does_not_leave_old_code_under_a_new_index(run, monkeypatch):
    run()
    with monkeypatch.context() as patch:
        patch.setattr("numba.core.caching.IndexDataCacheFile._save_data", lambda *_: 1 / 0)
        assert run(value=2)[0] == 12
    assert run(value=2)[:2] == (12, False)
