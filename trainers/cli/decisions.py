"""The commands for decision problems: train, solve and compare."""

import dataclasses
import pathlib
from typing import TYPE_CHECKING, Any

import click

from torchsa.core.errors import InputError
from torchsa.io.tables import text_of
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report

if TYPE_CHECKING:
    from torchsa.models.problem import Problem
    from torchsa.trainers.control.result import Trained

_PROBLEM = """\b
PROBLEM is one of:
  a finite model   two-state, two-state-constrained, queue, inventory,
                   replacement, transmission, random
  a simulator      cart-pole, queueing-network, modulation
  a standard one   lost-sales-2, lost-sales-4, lost-sales-geometric,
                   dual-sourcing, serial, five-periods, criss-cross-medium,
                   criss-cross-heavy, six-class
  gym:ID           a Gymnasium environment
  module:object    your own simulator, environment or problem
  a file           .npz, .mdp or .pomdp
"""
_SHOWN_STATES = 40
_STOPPED = {
    "converged": "the policy, or what it earns, had stopped changing",
    "iterations": "after its batches; for more, --resume with --iterations or --seconds",
    "seconds": "out of time; for more, --resume with --seconds",
}
_problem = click.argument("name", metavar="PROBLEM")
_discount = click.option(
    "--discount",
    type=float,
    metavar="R",
    help="From 0 to 1.  [default: the problem's; 0.99 with episodes; else the long-run average]",
)


@click.command(epilog=_PROBLEM)
@_problem
@click.option(
    "--algorithm",
    type=click.Choice(["weak-derivative", "score-function", "spsa", "q-learning"]),
    help="[default: weak-derivative; score-function for a network on a live environment]",
)
@click.option(
    "--policy",
    type=click.Choice(["exponential", "spherical", "mlp"]),
    help="[default: a table if states are numbered, else a network]",
)
@_discount
@click.option(
    "--limit",
    "limits",
    type=float,
    multiple=True,
    help="For each constraint of a simulator or an environment.",
)
@click.option(
    "--history",
    type=click.IntRange(0),
    metavar="N",
    help="For a POMDP: see the last N actions and observations, or with 0 the last "
    "observation alone.  [default: the belief]",
)
@click.option("--monotone", type=click.Choice(["increasing", "decreasing"]), help="For Q-learning.")
@click.option("--live", is_flag=True, help="Step a Gymnasium task even if it publishes its table.")
@click.option(
    "--branch",
    is_flag=True,
    help="Take phantoms from deep copies of a Gymnasium task. It implies --live.",
)
@click.option(
    "--rule",
    metavar="MODULE:FUNCTION",
    help="What you do today. Training starts from it, and reports the saving.",
)
@click.option("--deterministic", is_flag=True, help="Return a policy that draws nothing.")
@click.option("--iterations", type=int, metavar="N", help="How many batches.")
@click.option("--seconds", type=float, metavar="T", help="The most time to train for.")
@click.option("--batch-steps", type=int, metavar="N", help="Steps in a batch.")
@output.seed_option
@output.logdir_option
@output.resume_option
@output.reporting
def train(name: str, rule: str | None, logdir: str | None, resume: bool, **flags: Any) -> Report:
    """Learn a policy from experience. The status is 1 if it breaks a limit."""
    from torchsa.models import POMDP
    from torchsa.trainers.cli.sources import open_function, open_problem
    from torchsa.trainers.control import training

    budget = {name: flags[name] for name in ("iterations", "seconds")}
    flags = output.with_saved(flags, logdir, resume)
    if any(value is not None for value in budget.values()):  # a new budget replaces the old
        flags |= budget
    opening = {key: flags.pop(key) for key in ("discount", "limits", "live", "branch")}
    problem = open_problem(name, **opening)
    if opening["branch"] and not problem.copies_itself:
        raise InputError("--branch applies only to a Gymnasium environment; leave it out")
    history = flags.pop("history")
    if history is not None:
        if not isinstance(problem, POMDP):
            raise InputError("--history applies only to a POMDP")
        problem = problem.on_history(history) if history else problem.on_last_observation()
    flags |= {"seed": flags["seed"] or 0, "deterministic": bool(flags["deterministic"])}
    start = None if rule is None else open_function(rule, "--rule")
    with output.run_folder(logdir, name) as folder:
        result = training.train(problem, start=start, logdir=folder, resume=resume, **flags)
    return _trained(name, problem, result, flags["seed"])


def _trained(name: str, problem: "Problem", result: "Trained", seed: int) -> Report:
    from torchsa import models
    from torchsa.core.policy import policy_table

    data = result.as_data() | {"problem": name, "policy": None}
    if problem.tabular:
        table = policy_table(result.policy, problem.observation_size, problem.num_actions)
        data["policy"] = table.tolist()
    episodes = "of an episode"
    if name.startswith("gym:"):
        episodes = "mean of 100 episodes on the real environment"
        if result.mean_return is None:
            real = models.Environment(name.removeprefix("gym:"))
            data["mean_return"] = real.evaluate(result.policy, seed=seed).mean_return
    lines = {
        "problem": f"{name}: {problem!r}",
        **result.effort(),
        "stopped": _STOPPED[result.stopped],
        "value": _value_text(result),
        "on the training periods": result.training_value,
        "optimum": result.optimum,
    }
    lines |= result.against_rule()
    lines |= _against_standard(name, problem, result, data, seed)
    if data["mean_return"] is not None:
        lines["return"] = f"{data['mean_return']:.6g} ({episodes})"
    lines |= _where_to_look(pathlib.Path(str(data["logdir"])))
    parts = [output.facts(lines), *filter(None, [text_of(result.tables()[1:])])]
    return Report(data, "\n\n".join(parts), status=0 if result.feasible else 1)


def _where_to_look(folder: pathlib.Path) -> dict[str, str]:
    from torchsa.trainers.control.training import POLICY_FILE
    from torchsa.trainers.running.policies.reporting import DECISIONS_FILE, PICTURE_FILE
    from torchsa.trainers.running.report import REPORT_FILE

    lines = {}
    if (folder / POLICY_FILE).exists():
        lines["saved"] = f"{folder}/{POLICY_FILE}"
    if (folder / PICTURE_FILE).exists():
        lines["picture"] = f"{folder}/{PICTURE_FILE}, with {DECISIONS_FILE} beside it"
    lines["report"] = f"{folder}/{REPORT_FILE}"
    return lines | {"to view": output.tensorboard_command(folder)}


def _value_text(result: "Trained") -> str:
    if not result.settled:
        return f"{result.value:.6g}, which has not settled, so it has no error bar"
    if result.standard_error:
        return f"{result.value:.6g} ± {result.standard_error:.2g} (standard error)"
    return f"{result.value:.6g}"


def _against_standard(
    name: str, problem: "Problem", result: "Trained", data: dict[str, Any], seed: int
) -> dict[str, str]:
    """For a standard problem: the lines to print. The figures are added to `data`."""
    from torchsa.models.problems.standard import STANDARD, gaps
    from torchsa.trainers.cli.sources import built_in_name

    standard = STANDARD.get(built_in_name(name))
    found = None if standard is None else gaps(standard, problem, result.policy, seed)
    if standard is None or found is None:
        return {}
    data |= {"rule_cost": standard.rule_cost, "reference": standard.reference, **found._asdict()}
    error = f"± {found.gap_error:.2%}"
    return {
        "rule": f"{standard.rule_cost:g}, by {standard.rule}; gap {found.gap_to_rule:+.2%} {error}",
        "reference": f"{standard.reference:g}, {standard.standing}; gap {found.gap:+.2%} {error}",
    }


def _limits_text(problem: "Problem", data: dict[str, Any]) -> list[str]:
    if problem.limits is None:
        return []
    columns = data["constraints"], problem.limits.tolist(), data["multipliers"]
    rows = zip(range(len(problem.limits)), *columns, strict=True)
    return [output.table(["constraint", "value", "limit", "multiplier"], rows)]


@click.command(epilog=_PROBLEM)
@_problem
@_discount
@output.reporting
def solve(name: str, discount: float | None) -> Report:
    """Compute the exact optimum of a finite model."""
    from torchsa.trainers.cli.sources import open_finite

    problem = open_finite(name, discount)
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
    facts = output.facts({"problem": f"{name}: {problem!r}", "value": solution.value})
    return Report(data, "\n\n".join([facts, *_limits_text(problem, data), _policy_text(policy)]))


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
    from torchsa.models.policies.tabular import TabularPolicy
    from torchsa.models.problems.finite import PAPER_POLICY
    from torchsa.trainers.cli.sources import built_in_name, open_finite
    from torchsa.trainers.control import comparison
    from torchsa.trainers.running import plots

    problem = open_finite(name, discount)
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
