"""Write api.md from the public names and their docstrings. A test keeps it current."""

import dataclasses
import importlib
import inspect
import pathlib
import re

from torchsa.analysis.chains import Bounds
from torchsa.analysis.recursion import Asymptotics
from torchsa.estimators.lookahead import Advantages
from torchsa.lms import Adapted
from torchsa.models.problem import Score
from torchsa.models.simulators.histories import Histories
from torchsa.trainers.blackbox.objective import Found
from torchsa.trainers.blackbox.searching import Searched
from torchsa.trainers.control.comparison import Comparison
from torchsa.trainers.control.contrasts import Compared, Comparisons
from torchsa.trainers.control.tuning import Tuned
from torchsa.trainers.hmm.batch import Fit

PAGE = pathlib.Path(__file__).with_name("api.md")
MODULES = ["", ".optim", ".discrete", ".analysis", ".models", ".models.problems", ".trainers"]
RETURNED = [
    Adapted,
    Advantages,
    Asymptotics,
    Bounds,
    Compared,
    Comparison,
    Comparisons,
    Fit,
    Found,
    Histories,
    Score,
    Searched,
    Tuned,
]
EVERYWHERE = """
    advance fingerprint get_lr in_own_sign init_arguments invert kinds objective options
    as_observations contrast glimpse masks masks_for pairs tabular warn
    apply as_batch as_policy calendars compiled_step contrasts few_outcomes is_small refresh
    rough_runs rule_family
    count_as_seen glimpse_chains learned_mask numbered pair_costs remember_mask set_units spare
"""
EMISSION = (
    "floor floored_parameters has_m_step has_online_form keep_possible online_form "
    "parameter_rows set_parameter_rows table check_regressors online_inputs "
    "refusal_of_regressors takes_regressors why_floored with_regressors"
)
BUILT_IN_EMISSION = (
    f"{EMISSION} check expected first_guess free_parameters levels maximise reorder units"
)
INTERNAL = {
    "Adoption": "linear_form",
    "CategoricalEmission": BUILT_IN_EMISSION,
    "Critic": "advantages learn prepare returns values",
    "Emission": EMISSION,
    "Environment": "actions mask_in observation split_actions",
    "Exponential": "fisher",
    "GaussianEmission": BUILT_IN_EMISSION,
    "HMM": "filter_inputs free_parameters is_stationary log_densities read sort_states",
    "MarkovChain": "as_mdp state_costs",
    "POMDP": "noise observe reset step steps_until",
    "Path": "all_costs clock duration ends stopped weighted",
    "PoissonEmission": BUILT_IN_EMISSION,
    "Population": "advance matrices",
    "RegressionEmission": BUILT_IN_EMISSION,
    "Simulation": "noise observe reset step steps_until",
    "Spherical": "fisher",
    "StudentTEmission": BUILT_IN_EMISSION,
}
"""Members that only other parts of the library call."""


def public():
    """Each section's title, and its objects by name."""
    for name in (f"torchsa{suffix}" for suffix in MODULES):
        module = importlib.import_module(name)
        found = {key: getattr(module, key) for key in sorted(module.__all__)}
        yield name, {key: item for key, item in found.items() if not inspect.ismodule(item)}
    yield "Returned objects", {kind.__name__: kind for kind in RETURNED}


def members(kind):
    own = [base for base in inspect.getmro(kind) if base.__module__.startswith("torchsa")]
    found = {name: item for base in reversed(own) for name, item in vars(base).items()}
    hidden = [*EVERYWHERE.split(), *INTERNAL.get(kind.__name__, "").split()]
    for name, item in sorted(found.items()):
        if (name[0] != "_" or name == "__call__") and name not in hidden:
            if isinstance(item, property):
                yield name, item
            elif inspect.isroutine(item) and callable(getattr(kind, name)):
                yield name, getattr(kind, name)


def signature(name, item):
    if isinstance(item, property) or item is Histories or name == "InputError":
        return name
    plain = [
        parameter.replace(annotation=inspect.Parameter.empty)
        for parameter in inspect.signature(item).parameters.values()
        if parameter.name != "self"
    ]
    return f"{name}{inspect.Signature(plain)}"


def prose(item):
    text = inspect.cleandoc(item.__doc__ or "").split("\n>>> ")[0].strip().replace("``", "`")
    lines, listing = [], False
    for line in text.splitlines():
        listing = line in ("Args:", "Attributes:") or (listing and line.startswith(" "))
        if listing and not line.startswith(" "):
            line = f"{line.replace('Args', 'Arguments')}\n"
        elif listing:
            line = re.sub(r"^    (\w+):", r"- `\1`:", line).replace(" " * 8, "  ")
        lines.append(line)
    return "\n".join(lines)


def notes_on_fields(kind):
    pattern = r'^    (\w+): .*\n    """(.*)"""$'
    notes = dict(re.findall(pattern, inspect.getsource(kind), re.MULTILINE))
    return [f"- `{name}`: {note.replace('``', '`')}" for name, note in notes.items()]


def page():
    parts = [
        "# API reference",
        "Only what is listed here is public. `docs/reference.py` writes this page.",
    ]
    for title, items in public():
        parts.append(f"## {title}")
        for name, item in items.items():
            parts += [f"### {name}", f"`{signature(name, item)}`", prose(item)]
            if inspect.isclass(item):
                record = dataclasses.is_dataclass(item) or issubclass(item, tuple)
                lines = notes_on_fields(item) if record else []
                for key, member in members(item):
                    about = " ".join(prose(member).split())
                    lines.append(f"- `{signature(f'.{key}', member)}` {about}".rstrip())
                parts.append("\n".join(lines))
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
