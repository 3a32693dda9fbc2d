"""The command that reruns the paper's numerical results."""

from typing import Any

import click

from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report

_COMPONENTS = [f"({state},{action})" for state in (1, 2) for action in (1, 2, 3)]
_ON_THE_GRADIENT = """\
The signs differ: the paper prints the gradient of the reward, and this is that of the cost. It is
taken at the paper's stated policy, not at the optimum as the paper says."""
_ON_THE_VARIANCES = """\
Pasted phantoms are the paper's algorithm, with the weight that makes it consistent; as printed it
shrinks the gradient, and its variance with it. They have more variance than the paper's table.
Pooled phantoms, the default here, use every pasting at once, and have less. The score function's
variance grows with N as the paper says, but with a larger constant."""
_ON_THE_SEARCHES = """\
Each cell is ours [95% interval] / the paper's. A * marks a difference at the 1% level, supposing
that the paper made 100 runs. A round of random search counts as two evaluations, UCB's first sweep
is not counted, and ties are broken at random. The paper gives neither its number of runs nor its
rule for ties, on which the early cells depend."""
_ON_THE_EFFORT = """\
The paper gives about 98% for random search, which is the share of its challengers alone: half of
its evaluations are of the holder. As in the paper, adaptive search wastes less than UCB at first.
Here UCB overtakes it, because n^-0.2 still leaves adaptive search a high temperature."""


@click.command(context_settings={"show_default": True})
@click.option("--runs", type=click.IntRange(2, 100_000), default=200, help="For each search cell.")
@click.option("--repeats", type=click.IntRange(2, 10**7), default=2000, help="For each variance.")
@click.option("--seed", type=click.IntRange(0), default=0)
@output.logdir_option
@output.reporting
def reproduce(runs: int, repeats: int, seed: int, logdir: str | None) -> Report:
    """Rerun the paper's numerical results, and print ours beside them. It takes a minute or two."""
    from torchsa.trainers import paper
    from torchsa.trainers.running import plots
    from torchsa.trainers.running.run import Run

    def announce(part: int, parts: int) -> None:
        click.echo(f"running part {part} of {parts}", err=True)

    settings = {"runs": runs, "repeats": repeats, "seed": seed}
    with output.run_folder(logdir, "reproduce") as folder, Run(folder, {}, settings) as run:
        data = paper.results(runs, repeats, seed, announce)
        plot = folder / "effort.png"
        plots.save_png(plots.effort_figure(data["effort"]), plot)
        text = _text(data)
        run.text("results", text)
    return Report(data | {"plot": str(plot)}, f"{text}\nPlot: {plot}")


def _text(data: dict[str, Any]) -> str:
    gradients = [[who, *values] for who, values in data["gradient"].items()]
    wasted = [[name, f"{curve['wasted'][-1]:.1%}"] for name, curve in data["effort"].items()]
    sections = [
        output.table(["exact gradient", *_COMPONENTS], gradients),
        _ON_THE_GRADIENT,
        _variance_table(data["variances"]),
        _ON_THE_VARIANCES,
        f"Percent of runs at an optimum, λ = 1\n{_search_table(data['search_1'])}",
        f"Percent of runs at an optimum, λ = 10\n{_search_table(data['search_10'])}",
        _ON_THE_SEARCHES,
        output.table(["λ = 1, S = 100", "wasted of 10,000 evaluations"], wasted),
        _ON_THE_EFFORT,
    ]
    return "\n\n".join(sections)


def _variance_table(cases: list[dict[str, Any]]) -> str:
    def row(title: str, variances: list[float]) -> list[Any]:
        return [title, *map(float, variances), float(sum(variances))]

    rows = []
    for case in cases:
        rows.append(row(f"{case['estimator']}, N = {case['steps']:,}", case["ours"]))
        rows.append(row("  the paper's", case["paper"]))
    return output.table(["variance", *_COMPONENTS, "sum"], rows)


def _search_table(cells: list[dict[str, Any]]) -> str:
    """A column for each algorithm and size, and a row for each number of evaluations."""
    titles = dict.fromkeys(f"{cell['algorithm']}, S = {cell['largest']}" for cell in cells)
    rows: dict[int, list[str]] = {}
    for cell in cells:
        low, high = cell["interval"]
        mark = "*" if cell["disagrees"] else " "
        text = f"{cell['percent']:.0f} [{low:.0f}, {high:.0f}] / {cell['paper']}{mark}"
        rows.setdefault(cell["evaluations"], []).append(text)
    return output.table(["n", *titles], [[count, *texts] for count, texts in rows.items()])
