"""What is public. The manual's reference and the tests of promises both ask here.

Run this file to append the names, arguments and flags that tests/fixtures/public.txt lacks.
"""

import functools
import importlib
import inspect
import pathlib
from collections.abc import Iterator
from typing import Any

from torchsa.analysis.chains import Bounds
from torchsa.analysis.recursion import Asymptotics
from torchsa.estimators.lookahead import Advantages
from torchsa.lms import Adapted
from torchsa.models.scores.limits import Verdict
from torchsa.models.scores.metrics import Metric
from torchsa.models.scores.score import Score
from torchsa.models.simulators.histories import Histories
from torchsa.trainers.blackbox.objective import Found
from torchsa.trainers.blackbox.searching import Searched
from torchsa.trainers.cli import _commands
from torchsa.trainers.control.comparison import Comparison
from torchsa.trainers.control.monitoring import Progress
from torchsa.trainers.hmm.batch import Fit
from torchsa.trainers.rules.contrasts import Compared, Comparisons
from torchsa.trainers.rules.tuning import Tuned
from torchsa.trainers.shipping.distilling import Distilled

PROMISES = pathlib.Path(__file__).parent.parent / "tests" / "fixtures" / "public.txt"
MODULES = [
    "torchsa.trainers",
    "torchsa.models",
    "torchsa.models.problems",
    "torchsa",
    "torchsa.optim",
    "torchsa.discrete",
    "torchsa.analysis",
]
"""Whatever these export is public."""
RETURNED = [
    Adapted,
    Advantages,
    Asymptotics,
    Bounds,
    Compared,
    Comparison,
    Comparisons,
    Distilled,
    Fit,
    Found,
    Histories,
    Metric,
    Progress,
    Score,
    Searched,
    Tuned,
    Verdict,
]
"""So are these, though users get them only as results."""

INTERNAL_EVERYWHERE = """
    advance fingerprint get_lr in_own_sign init_arguments invert kinds objective options
    as_observations contrast glimpse masks masks_for pairs tabular warn
    apply as_batch as_policy calendars compiled_step contrasts is_small refresh
    learners_sampler own_table rough_runs rule_family seen_by step_work
    count_as_seen glimpse_chains learned_mask numbered pair_costs remember_mask set_units spare
    as_actions compiled_system numbers_observed recorded score_of
    judged layouts measuring on_periods replicate runs_of stated_limits stated_multipliers unbroken
    with_metrics against_rule as_data effort facts tables value_text
"""
_OF_A_SPACE = """
    breadth candidates chances check_masks check_sides checked choose declared decode draw example
    features
    for_simulator from_rule likeliest log_prob misfit phantom_count phantoms preferences read_masks
    restrict sharpened sides straying tightened
"""
_OVERRIDDEN = "check expected first_guess free_parameters levels maximise reorder units"
INTERNAL = {
    "Adoption": "linear_form",
    "Verdict": "is_past",
    "Advantages": "distribution surrogates",
    "CategoricalEmission": _OVERRIDDEN,
    "Choice": _OF_A_SPACE,
    "Critic": "advantages learn own_loss prepare returns values",
    "Emission": """
        check_regressors floor floored_parameters has_m_step has_online_form keep_possible
        online_form online_inputs parameter_rows refusal_of_regressors set_parameter_rows table
        takes_regressors why_floored with_regressors
    """,
    "Environment": "actions mask_in observation split_actions",
    "Exponential": "fisher",
    "FiniteMDP": "all_costs moves stops",
    "GaussianEmission": _OVERRIDDEN,
    "HMM": """
        check_homogeneous filter_inputs free_parameters is_homogeneous is_stationary log_densities
        moves sort_states
    """,
    "Lookahead": "criterion",
    "MarkovChain": "as_mdp state_costs",
    "NegativeBinomialEmission": _OVERRIDDEN,
    "Normalizer": "share",
    "Path": """
        begins clock duration ends final on_host space stopped weighted weighted_costs weights
    """,
    "PerturbationLoss": "batches observations surrogates",
    "PoissonEmission": _OVERRIDDEN,
    "Population": "matrices",
    "Problem": "action_space label_of optimum score",
    "Real": _OF_A_SPACE,
    "Recorded": "column_called spans",
    "RecursiveMLE": "forecast",
    "RegressionEmission": _OVERRIDDEN,
    "Run": "is_interrupted stop_if_interrupted",
    "SharedPolicy": "blocks is_calibrated move_to on",
    "Simulation": "labels noise observe reset step steps_until trial_step",
    "Spherical": "fisher",
    "StudentTEmission": _OVERRIDDEN,
}
"""Members that only other parts of the library call, in a class and in its subclasses."""


def sections() -> dict[str, dict[str, Any]]:
    """By each section's title, its public classes and functions by name."""
    found = {}
    for title in MODULES:
        module = importlib.import_module(title)
        exported = {name: getattr(module, name) for name in sorted(module.__all__)}
        found[title] = {name: item for name, item in exported.items() if not inspect.ismodule(item)}
    found["Returned objects"] = {kind.__name__: kind for kind in RETURNED}
    return found


def commands() -> dict[str, Any]:
    return dict(_commands.commands)


def own_bases(kind: type) -> list[type]:
    """The class and those of its bases that are the library's, nearest first."""
    return [base for base in inspect.getmro(kind) if base.__module__.startswith("torchsa")]


def is_property(item: Any) -> bool:
    return isinstance(item, property | functools.cached_property)


def members(kind: type) -> dict[str, Any]:
    """Its public methods and properties."""
    internal = INTERNAL_EVERYWHERE.split()
    defined = {}
    for base in reversed(own_bases(kind)):
        internal += INTERNAL.get(base.__name__, "").split()
        defined |= vars(base)
    found = {}
    for name, item in sorted(defined.items()):
        if name in internal or (name.startswith("_") and name != "__call__"):
            continue
        if is_property(item):
            found[name] = item
        elif inspect.isroutine(item) and callable(getattr(kind, name)):
            found[name] = getattr(kind, name)
    return found


def signature(name: str, item: Any) -> str:
    if is_property(item) or item is Histories or name == "InputError":
        return name
    plain = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(plain)}"


def surface() -> Iterator[str]:
    """A line for each public name with its arguments, and for each command with its flags."""
    for title, items in sections().items():
        for name, item in items.items():
            yield f"{title}: {signature(name, item)}"
            if inspect.isclass(item):
                for key, member in members(item).items():
                    yield f"{title}: {signature(f'{name}.{key}', member)}"
    for name, command in commands().items():
        flags = [flag for parameter in command.params for flag in parameter.opts]
        yield f"command: {name} {' '.join(flags)}"


def unpromised() -> list[str]:
    promised = set(PROMISES.read_text("utf-8").splitlines())
    return [line for line in surface() if line not in promised]


if __name__ == "__main__":
    lines = [f"{line}\n" for line in unpromised()]
    with PROMISES.open("a", encoding="utf-8") as file:
        file.writelines(lines)
    print(*lines, sep="", end="")
