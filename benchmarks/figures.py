"""The README's figures, worked out from the tables that the benchmarks wrote in the docs."""

import pathlib
import re

ROOT = pathlib.Path(__file__).parent.parent
README = ROOT / "README.md"
HEADER = "| | |\n| --- | --- |\n"


def rows(name):
    """The first table of a benchmark's section: a dictionary for each row."""
    pages = "".join(page.read_text("utf-8") for page in ROOT.glob("docs/*.md"))
    table = re.search(rf"<!-- {name} -->.*?\n((?:\|[^\n]*\n)+)", pages, re.DOTALL)[1]
    header, _, *lines = ([c.strip() for c in line[1:-1].split("|")] for line in table.splitlines())
    return [dict(zip(header, line, strict=True)) | dict(enumerate(line)) for line in lines]


def number(cell):
    return float(re.search(r"-?[\d,.]+", cell)[0].replace(",", ""))


def column(name, key):
    return [number(row[key]) for row in rows(name)]


def row(name, *first):
    return next(each for each in rows(name) if tuple(each[k] for k in range(len(first))) == first)


def share(cell):
    return float(cell.removesuffix("%"))


def span(values):
    ends = min(values), max(values)
    low, high = (f"{value:.2g}" if value < 10 else f"{value:,.0f}" for value in ends)
    return low if low == high else f"{low} to {high}"


def figures():
    for each in rows("time_to_policy"):
        ours = each["ours, median"]
        figure = f"{ours} seconds, {each['times sooner']} times sooner"
        target = each["its best gap"].split()[0]
        trials = (peer["best"] for peer in rows("peer_settings") if peer[0] == each["problem"])
        trial = min(trials, key=share)
        if share(trial) < share(target):
            figure += f". But that policy's gap is {target}, and PPO's best short trial had {trial}"
        yield (
            f"On {each['problem']}, time to the best policy of two tuned PPOs in two minutes",
            "not reached for good: PPO's best was better" if ours == "never" else figure,
        )
    yield (
        "Nine standard inventory and queueing problems, with the defaults, in "
        f"{span(column('standard_problems', 'seconds'))} seconds",
        f"within {max(column('standard_problems', 'worst')):.2f}% of the best known cost on all "
        "nine, on each of five seeds",
    )
    speed = row("function_speed", "`train`, lost-sales-4", "2")
    yield (
        "Training on a plain Python function",
        f"{float(speed['million steps/s']):.0f} million simulated steps a second on two cores, or "
        f"{float(speed['over the limit']):.0%} of a bare compiled loop on one core",
    )
    noisy = row("noisy_functions", "**all**")
    yield (
        "`minimize` on noisy functions, against the best of cma and nevergrad on each",
        f"leaves {float(noisy['geometric mean']):.1f} times the excess cost on average, and at "
        f"most 1.5 times on {noisy['within 1.5']}",
    )
    live, peer = (row("cart_pole", route, "15") for route in ("the live environment", "PPO"))
    yield (
        "Live steps to balance CartPole, the median of 15 seeds",
        f"{live['steps']}, against tuned PPO's {peer['steps']}",
    )
    variance = row("estimators", "pooled phantoms")["variance"]
    yield "Gradient variance on the paper's example", f"{variance}, against the paper's 22.9"
    ours, *peers = (row("gradient_variance", name) for name in ("torchsa", "Pyro", "Storchastic"))
    for latents in "200 binary", "20 × 10 categorical":
        least = min(number(peer[latents]) for peer in peers)
        yield (
            f"Gradient variance of an autoencoder with {latents} latents, at 8 evaluations",
            f"{number(ours[latents]):,.0f}, against {least:,.0f} for the better of Pyro and "
            "Storchastic",
        )
    yield (
        "FrozenLake, Taxi and CliffWalking, by the default method or by Q-learning",
        f"within {max(column('tabular_tasks', 'worst gap')):.2f}% of the optimum, in "
        f"{span(column('tabular_tasks', 'median seconds'))} seconds",
    )
    for what, name, key, peer in [
        ("Sampling a finite model", "sampling", "ratio", "quantecon"),
        ("Q-learning updates", "q_updates", "ratio", "pymdptoolbox"),
        ("HMM likelihood and gradient", "hmm_gradient", 4, "the faster of hmmlearn and dynamax"),
    ]:
        yield what, f"{span(column(name, key))} times as fast as {peer}"
    long = row("switching_regressions", "simulated")
    yield (
        "A switching regression on 100,000 rows, with standard errors",
        f"{float(long[5]) / float(long[4]):.0f} times as fast as statsmodels",
    )


def readme():
    """The README's text, with today's figures."""
    before, after = README.read_text("utf-8").split(HEADER)
    table = "".join(f"| {what} | {figure} |\n" for what, figure in figures())
    return before + HEADER + table + after[after.index("\n\n") + 1 :]


def write():
    README.write_text(readme(), "utf-8")
