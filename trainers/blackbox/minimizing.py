"""Minimise a noisy function, with no gain to choose."""

import inspect
from collections.abc import Callable
from typing import Any

from torchsa.core.checks import choice, integer
from torchsa.core.errors import InputError
from torchsa.io.ranks import Ranks
from torchsa.io.storage import File
from torchsa.numerics.random import resolve_seed
from torchsa.trainers.blackbox.experiment import LEAST_EVALUATIONS, Experiment
from torchsa.trainers.blackbox.objective import BlackBox, Found
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.searches.adaptive_spsa import AdaptiveSPSA
from torchsa.trainers.blackbox.searches.batches import Search
from torchsa.trainers.blackbox.searches.mixed import MOST_PARAMETERS, default_search
from torchsa.trainers.running.run import Run, saved_settings

_METHODS = ("second-order", "spsa")
_LOGGED_PARAMETERS = 20


def minimize(
    objective: Callable[..., Any],
    x0: Any,
    evaluations: int = 2000,
    *,
    bounds: Any = None,
    integers: Any = None,
    method: str | None = None,
    seed: int = 0,
    common_random_numbers: bool = False,
    batched: bool = False,
    workers: int = 1,
    logdir: File | None = None,
    resume: bool = False,
    distributed: bool = True,
) -> Found:
    """Find a local minimum of E[objective(x)], check it against the start, and measure it.

    Args:
        objective: takes a copy of x, shaped and typed as `x0`, and returns one noisy number, or
            ``inf`` where x is not allowed.
        x0: a dict of named numbers, an array, or a tensor. Lists and numbers become tensors,
            unless some of them are `integers`.
        evaluations: the points to evaluate, the last check included. No schedule depends on it,
            so a finished run can be resumed with more.
        bounds: ``(lower, upper)``, each a number, None or an array; SciPy's pairs or `Bounds`; or
            for a dict a pair by name. No point lies outside.
        integers: the names or positions of the whole numbers, or True for all.
        method: ``"second-order"``, the default, or the paper's ``"spsa"``, which is the default
            above a million parameters. A resumed run keeps its own.
        common_random_numbers: call ``objective(x, seed)``, with one seed for the points that are
            compared. That lowers the noise, and lets a noisy run resume exactly.
        batched: pass several points at once, on a new first axis.
        workers: the processes that share the calls of a slow function.
        distributed: under torchrun, the ranks share the evaluations, and all get the same answer.

    >>> result = minimize(lambda x: 1000 * (x - 3).square().sum(), [0.0, 0.0], 400)
    >>> result.x.round(decimals=6).tolist()
    [3.0, 3.0]
    """
    parameters = Parameters(x0, bounds, integers)
    parameters.check_free()
    box = BlackBox(objective, parameters, batched=batched)
    _check_arguments(objective, common_random_numbers)
    ranks = Ranks(distributed)
    ranks.agree(
        logdir,
        resume,
        **parameters.compared(),
        evaluations=evaluations,
        method=method,
        common_random_numbers=bool(common_random_numbers),
        function=name_of(objective),
    )
    integer(evaluations, "evaluations", least=LEAST_EVALUATIONS * ranks.size)
    method = _chosen_method(method, parameters, logdir, resume, distributed)
    shared_seed = ranks.lead(lambda: resolve_seed(seed))
    search: Search
    if method == "spsa":
        search = AdaptiveSPSA(parameters, shared_seed, common_random_numbers, ranks.size)
    else:
        search = default_search(parameters, shared_seed, common_random_numbers)
    experiment = Experiment(parameters, search, evaluations)
    settings = {
        **parameters.settings(),
        "seed": seed,
        "common_random_numbers": common_random_numbers,
        "recipe": search.recipe,
        "evaluations": evaluations,
        "batched": batched,
        "function": name_of(objective),
    }
    run = Run(
        logdir,
        experiment.state,
        settings,
        resume=resume,
        distributed=distributed,
        may_change=("evaluations", "batched", "function"),
    )
    with box.in_workers(workers, common_random_numbers), run:
        _spend(experiment, box, parameters, run, ranks)
        (x,) = parameters.as_points(experiment.answer()[None])
        value, error = experiment.score()
        if value is None:  # it was resumed with nothing left for a check
            value = search.progress()["value"]
        return Found(x, value, experiment.calls, run.seconds, run.logdir, error)


def _chosen_method(
    method: str | None, parameters: Parameters, logdir: File | None, resume: bool, distributed: bool
) -> str:
    if method is not None:
        return choice(method or "second-order", "method", _METHODS)
    saved = saved_settings(logdir, distributed) if resume else {}
    is_spsa = saved.get("recipe") == AdaptiveSPSA.recipe or len(parameters.start) > MOST_PARAMETERS
    return "spsa" if is_spsa else "second-order"


def _spend(
    experiment: Experiment, box: BlackBox, parameters: Parameters, run: Run, ranks: Ranks
) -> None:
    """Evaluate one batch in each step of the run, until the budget is spent."""
    budget = experiment.budget
    for _ in run.steps(
        None, lambda: not experiment.left, progress=lambda: (experiment.calls, budget)
    ):
        first = experiment.calls
        batch = experiment.ask()
        values = box.on_ranks(batch.points, batch.seeds, ranks, first)
        experiment.tell(batch, slice(None), values[:, 0])
        run.log(_scalars(experiment, parameters, with_x=run.logdir is not None))


def name_of(function: Callable[..., Any]) -> str:
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', None)}:{named.__qualname__}"


def _check_arguments(objective: Callable[..., Any], seeded: bool) -> None:
    try:
        signature = inspect.signature(objective, follow_wrapped=False)
    except (TypeError, ValueError):  # a built-in function may have none
        return
    try:
        signature.bind(*["x", "seed"][: 1 + bool(seeded)])
    except TypeError:
        raise InputError(
            f"the function takes {signature}, but it gets all the parameters as one argument, "
            "and a seed after it only with --common-random-numbers (common_random_numbers=True)"
        ) from None


def _scalars(experiment: Experiment, parameters: Parameters, with_x: bool) -> dict[str, float]:
    progress = experiment.search.progress() | {"evaluations": experiment.calls}
    scalars = {f"minimize/{name}": value for name, value in progress.items()}
    if with_x:
        x = experiment.answer()[:_LOGGED_PARAMETERS]
        for name, value in zip(parameters.names or range(len(x)), x, strict=False):
            scalars[f"x/{name}"] = value
    return scalars
