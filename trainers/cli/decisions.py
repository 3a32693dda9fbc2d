"""The commands for decision problems: train, solve and compare."""

import dataclasses
from typing import Any

import click

from torchsa._errors import InputError
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report

_PROBLEM = (
    "PROBLEM is two-state, queue, inventory or random; gym:ID for a Gymnasium task; "
    "or an .npz file."
)
_SHOWN_STATES = 40
_problem = click.argument("name", metavar="PROBLEM")
_discount = click.option(
    "--discount",
    type=float,
    metavar="R",
    help="From 0 to 1.  [default: the problem's; 0.99 with episodes; else the long-run average]",
)


@click.command(epilog=_PROBLEM)
@_problem
@click.option("--algorithm", type=click.Choice(["weak-derivative", "score-function"]))
@click.option("--policy", type=click.Choice(["exponential", "spherical"]))
@_discount
@click.option("--iterations", type=int, metavar="N", help="How many batches.")
@click.option("--batch-steps", type=int, metavar="N", help="Simulated steps in a batch.")
@click.option("--seed", type=int, metavar="S", help="[default: 0]")
@output.logdir_option
@click.option("--resume", is_flag=True, help="Carry on the run in --logdir, with its settings.")
@output.reporting
def train(name: str, logdir: str | None, resume: bool, **flags: Any) -> Report:
    """Learn a policy from simulated experience."""
    from torchsa.trainers import training
    from torchsa.trainers.cli.sources import open_problem
    from torchsa.trainers.run import saved_settings

    saved = saved_settings(logdir) if resume else {}
    given: dict[str, Any] = {
        key: saved.get(key) if flag is None else flag for key, flag in flags.items()
    }
    problem = open_problem(name, given.pop("discount"))
    given["seed"] = given["seed"] or 0
    with output.run_folder(logdir, name) as folder:
        result = training.train(problem, logdir=folder, resume=resume, **given)
    table = problem.table(result.policy).detach()
    data = vars(result) | {
        "problem": name,
        "criterion": problem.criterion,
        "policy": table.tolist(),
        "constraints": [],
        "logdir": str(folder),
    }
    real = None
    if name.startswith("gym:"):
        from torchsa.models.gym_table import make_env
        from torchsa.trainers.episodes import EPISODES, mean_return

        with make_env(name.removeprefix("gym:")) as env:
            data["mean_return"] = mean_return(env, table.numpy(), given["seed"])
        real = f"{data['mean_return']:.6g} (mean of {EPISODES} episodes on the real environment)"
    lines = {
        "problem": f"{name}: {problem!r}",
        "method": result.method,
        "trained": f"{result.steps:,} steps in {result.seconds:.1f} s",
        "value": result.value,
        "optimum": result.optimum,
        "return": real,
        "to view": output.tensorboard_command(folder),
    }
    return Report(data, output.facts(lines))


@click.command(epilog=_PROBLEM)
@_problem
@_discount
@output.reporting
def solve(name: str, discount: float | None) -> Report:
    """Compute the exact optimum of a finite model."""
    from torchsa.trainers.cli.sources import open_problem

    problem = open_problem(name, discount)
    solution = problem.solve()
    policy = solution.policy.tolist()
    data: dict[str, Any] = {
        "problem": name,
        "criterion": problem.criterion,
        "value": solution.value,
        "policy": policy,
        "constraints": solution.constraints.tolist(),
        "multipliers": solution.multipliers.tolist(),
    }
    parts = [output.facts({"problem": f"{name}: {problem!r}", "value": solution.value})]
    if problem.limits is not None:
        columns = data["constraints"], problem.limits.tolist(), data["multipliers"]
        rows = zip(range(len(problem.limits)), *columns, strict=True)
        parts.append(output.table(["constraint", "value", "limit", "multiplier"], rows))
    return Report(data, "\n\n".join([*parts, _policy_text(policy)]))


def _policy_text(policy: list[list[float]]) -> str:
    def describe(row: list[float]) -> str:
        taken = {action: chance for action, chance in enumerate(row) if chance > 1e-9}
        return ", ".join(f"{a} ({p:.1%})" if len(taken) > 1 else str(a) for a, p in taken.items())

    text = output.table(["state", "action"], enumerate(map(describe, policy[:_SHOWN_STATES])))
    hidden = len(policy) - _SHOWN_STATES
    return text + (f"\nand {hidden:,} more states; --json prints them all" if hidden > 0 else "")


@click.command(epilog=_PROBLEM)
@click.argument("name", metavar="[PROBLEM]", default="two-state")
@click.option("--policy", type=click.Choice(["exponential", "spherical"]), default="exponential")
@_discount
@click.option("--batch-steps", default=1000, show_default=True, help="Steps in one estimate.")
@click.option("--repeats", default=500, show_default=True, help="How many estimates.")
@click.option("--seed", default=0, show_default=True)
@output.logdir_option
@output.reporting
def compare(
    name: str, policy: str, discount: float | None, logdir: str | None, **options: Any
) -> Report:
    """Measure the estimators against the exact gradient.

    The gradient is taken at the uniform policy, or for two-state at the policy in the paper.
    """
    from torchsa.models.problems.finite import PAPER_POLICY
    from torchsa.models.tabular import TabularPolicy
    from torchsa.trainers import comparison, plots
    from torchsa.trainers.cli.sources import built_in_name, open_problem

    problem = open_problem(name, discount)
    module = TabularPolicy(problem.num_states, problem.num_actions, policy, mask=problem.mask)
    if built_in_name(name) == "two-state":
        module = TabularPolicy.from_probabilities(PAPER_POLICY, policy)
    norm = comparison.cost_gradient(problem.cost(module), module).norm().item()
    title = f"{name}: {options['repeats']:,} estimates from {options['batch_steps']:,} steps each"
    with output.run_folder(logdir, f"compare-{name}") as folder:
        if (plot := folder / "compare.png").exists():
            raise InputError(f"{plot} already exists; choose another --logdir")
        rows = comparison.compare(problem, module, **options)
        folder.mkdir(parents=True, exist_ok=True)
        plots.save_png(plots.comparison_figure(rows, title), plot)
    cells = [
        (r.estimator, r.bias, r.noise, r.variance, 1000 * r.seconds, output.percent(r.unmet))
        for r in rows
    ]
    text = [
        title,
        output.table(["estimator", "bias", "noise", "variance", "ms", "unmet phantoms"], cells),
        f"The exact gradient has length {norm:.4g}. A bias near the noise is no sign of any bias."
        f"\nPlot: {plot}",
    ]
    data = {
        "estimators": [*map(dataclasses.asdict, rows)],
        "gradient_norm": norm,
        "plot": str(plot),
    }
    return Report(data, "\n\n".join(text))
