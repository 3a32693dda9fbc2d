"""Run every benchmark, or those named, and rewrite their sections of the docs.

A benchmark is a function in one of the MODULES' `BENCHMARKS`. Its docstring is its title and its
method, and it returns a table. Its section starts at the comment that names it, and runs to the
next such comment or the end of the page. A new one is added to docs/benchmarks.md. The README's
figures are then worked out from the tables.
"""

import importlib
import inspect
import os
import pathlib
import platform
import re
import sys
from importlib.metadata import version

import figures
from harness import in_new_process

MODULES = [
    "race",
    "control",
    "parts",
    "recorded",
    "functions",
    "finite",
    "sizes",
    "growth",
    "black_boxes",
    "gradients",
    "neural",
    "streams",
]
MODULES += ["regimes", "third_party", "minimizing", "crowds", "processes"]
PAGE = pathlib.Path(__file__).parent.parent / "docs" / "benchmarks.md"


def hardware():
    processor = re.search(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())
    return (
        f"Hardware: {processor[1] if processor else platform.machine()}, {os.cpu_count()} cores, "
        f"no GPU used. Python {platform.python_version()} and torch {version('torch')}."
    )


def preamble():
    pins = (PAGE.parent.parent / "constraints.txt").name
    return (
        "# Benchmarks\n\n"
        "`make bench` measures everything here, each peer in the same run, and rewrites this page. "
        "It needs Linux.\n`.venv/bin/python benchmarks/run.py NAME` reruns one section. Times "
        "exclude imports and compiling. The estimators' variances are in\n"
        "[Which estimator?](estimators.md) and [Expectations](distributions.md)."
        " On a shared machine times differ by up to twice\n"
        "between runs, and ratios less. The figures of `tune_rule`, and of `train` on simulators "
        "and live\nenvironments, are of release 0.2.\n\n"
        f"{hardware()} The other versions are in `{pins}`.\n"
    )


def write(name, section):
    marker = f"\n<!-- {name} -->\n"
    page = next((p for p in PAGE.parent.glob("*.md") if marker in p.read_text("utf-8")), PAGE)
    if page != PAGE:
        section += f"\n{hardware()}\n"
    head, *parts = re.split(r"(\n<!-- \w+ -->\n)", page.read_text("utf-8"))
    sections = dict(zip(parts[::2], parts[1::2], strict=True)) | {marker: section}
    text = "".join(key + value for key, value in sections.items())
    page.write_text((preamble() if page == PAGE else head) + text, "utf-8")


def main(names):
    benchmarks = {f.__name__: f for m in MODULES for f in importlib.import_module(m).BENCHMARKS}
    if unknown := set(names) - set(benchmarks):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(benchmarks)}")
    for name in names or benchmarks:
        result, _ = in_new_process(benchmarks[name])
        section = f"## {inspect.getdoc(benchmarks[name]).replace('.', '', 1)}\n\n{result}\n"
        print(section, flush=True)
        write(name, section)
    figures.write()


if __name__ == "__main__":
    main(sys.argv[1:])
