"""Run every benchmark, or those named, and rewrite their sections of the docs.

A benchmark is a function in one of the MODULES' `BENCHMARKS`. Its docstring is its title and its
method, and it returns a table. The result is stored in results/, from which the docs' sections and
the README's figures are written. A new one is added to docs/benchmarks.md.
"""

import importlib
import inspect
import sys

import figures
import results
from harness import in_new_process

MODULES = [
    "ppo_search",
    "race",
    "control",
    "limits",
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


def main(names):
    benchmarks = {f.__name__: f for m in MODULES for f in importlib.import_module(m).BENCHMARKS}
    if unknown := set(names) - set(benchmarks):
        sys.exit(f"unknown benchmark {unknown.pop()}; choose from {', '.join(benchmarks)}")
    for name in names or benchmarks:
        measured = results.circumstances()
        result, _ = in_new_process(benchmarks[name])
        section = f"## {inspect.getdoc(benchmarks[name]).replace('.', '', 1)}\n\n{result}\n"
        print(section, flush=True)
        results.store(name, section, measured)
        results.write()
    figures.write()


if __name__ == "__main__":
    main(sys.argv[1:])
