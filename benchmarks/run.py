"""Run every benchmark, or those named, and rewrite their sections of docs/benchmarks.md.

A benchmark is a function in one of the MODULES' `BENCHMARKS`. Its docstring is its title and its
method, and it returns a table.
"""

import importlib
import inspect
import os
import pathlib
import platform
import re
import sys
from importlib.metadata import version

from harness import in_new_process

MODULES = ["finite", "sizes", "black_boxes", "neural", "streams", "crowds", "processes"]
PAGE = pathlib.Path(__file__).parent.parent / "docs" / "benchmarks.md"


def preamble():
    processor = re.search(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())
    pins = (PAGE.parent.parent / "constraints.txt").name
    return (
        "# Benchmarks\n\n"
        "`make bench` measures everything here, each peer in the same run, and rewrites this page. "
        "It needs Linux.\n`.venv/bin/python benchmarks/run.py NAME` reruns one section. Times "
        "exclude imports and compiling.\n\n"
        f"Hardware: {processor[1] if processor else platform.machine()}, {os.cpu_count()} cores, "
        f"no GPU used. Python {platform.python_version()}, torch {version('torch')}, and the other "
        f"versions in `{pins}`.\n"
    )


def main(names):
    benchmarks = {f.__name__: f for m in MODULES for f in importlib.import_module(m).BENCHMARKS}
    if unknown := set(names) - set(benchmarks):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(benchmarks)}")
    parts = re.split(r"\n<!-- (\w+) -->\n", PAGE.read_text() if PAGE.exists() else "")
    sections = dict(zip(parts[1::2], parts[2::2], strict=True))
    for name in names or benchmarks:
        result, _ = in_new_process(benchmarks[name])
        sections[name] = f"## {inspect.getdoc(benchmarks[name]).replace('.', '', 1)}\n\n{result}\n"
        print(sections[name], flush=True)
        kept = (f"\n<!-- {key} -->\n{sections[key]}" for key in benchmarks if key in sections)
        PAGE.write_text(preamble() + "".join(kept))


if __name__ == "__main__":
    main(sys.argv[1:])
