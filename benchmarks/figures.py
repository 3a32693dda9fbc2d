"""The README's figures, worked out from the benchmarks' stored results."""

import json
import pathlib
import re

ROOT = pathlib.Path(__file__).parent.parent
README = ROOT / "README.md"
HEADER = "| | |\n| --- | --- |\n"


def rows(name):
    """The first table of a benchmark's section: a dictionary for each row."""
    stored = json.loads((ROOT / "benchmarks" / "results" / f"{name}.json").read_text("utf-8"))
    header, lines = next(block for block in stored["blocks"] if isinstance(block, dict)).values()
    return [dict(zip(header, line, strict=True)) | dict(enumerate(line)) for line in lines]


def number(cell):
    return float(re.search(r"-?[\d,.]+", cell)[0].replace(",", ""))


def column(name, key):
    return [number(row[key]) for row in rows(name)]


def row(name, *first):
    return next(each for each in rows(name) if tuple(each[k] for k in range(len(first))) == first)


def span(values):
    ends = min(values), max(values)
    low, high = (f"{value:.2g}" if value < 10 else f"{value:,.0f}" for value in ends)
    return low if low == high else f"{low} to {high}"


def figures():
    ours, *peers = (row("gradient_variance", name) for name in ("torchsa", "Pyro", "Storchastic"))
    least = min(number(peer["200 binary"]) for peer in peers)
    yield (
        "Gradient variance of an autoencoder with 200 binary latents, at 8 evaluations",
        f"{number(ours['200 binary']):,.0f}, against {least:,.0f} for the better of Pyro and "
        "Storchastic",
    )
    variance = row("estimators", "pooled phantoms")["variance"]
    yield "Gradient variance on the paper's example", f"{variance}, against the paper's 22.9"
    yield (
        "Nine standard inventory and queueing problems, on which the defaults were tuned",
        f"within {max(column('standard_problems', 'worst')):.2f}% of the best known cost on each "
        f"of five seeds, in {span(column('standard_problems', 'seconds'))} seconds on one core",
    )
    sooner = column("time_to_policy", "times sooner")
    yield (
        "Time to the best gap of a tuned PPO in JAX after two minutes, on three of those problems",
        f"{span(sooner)} times sooner",
    )
    noisy = row("noisy_functions", "**all**")
    yield (
        "`minimize` on 60 noisy functions that it was not tuned on",
        f"leaves {float(noisy['geometric mean']):.1f} times the excess cost of the best of cma and "
        "nevergrad, in the geometric mean",
    )
    yield (
        "HMM likelihood and gradient",
        f"{span(column('hmm_gradient', 4))} times as fast as the faster of hmmlearn and dynamax",
    )


def readme():
    """The README's text, with today's figures."""
    before, after = README.read_text("utf-8").split(HEADER)
    table = "".join(f"| {what} | {figure} |\n" for what, figure in figures())
    return before + HEADER + table + after[after.index("\n\n") + 1 :]


def write():
    README.write_text(readme(), "utf-8")
