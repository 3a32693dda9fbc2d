"""Minimise a noisy function, with no gain to choose."""

from collections.abc import Callable
from typing import Any

from torchsa.core.checks import integer
from torchsa.io.ranks import Ranks
from torchsa.io.storage import File
from torchsa.numerics.random import resolve_seed
from torchsa.trainers.blackbox.adaptive_spsa import AdaptiveSPSA
from torchsa.trainers.blackbox.objective import LEAST_EVALUATIONS, BlackBox, Found
from torchsa.trainers.running.run import Run

RECIPE = "adaptive-spsa-1"
"""The versioned name that a checkpoint stores."""


def minimize(
    objective: Callable[..., Any],
    x0: Any,
    evaluations: int = 2000,
    *,
    bounds: Any = None,
    seed: int = 0,
    common_random_numbers: bool = False,
    batched: bool = False,
    logdir: File | None = None,
    resume: bool = False,
    distributed: bool = True,
) -> Found:
    """Find a local minimum of E[objective(x)], by SPSA that calibrates itself as it goes.

    Args:
        objective: takes a copy of x, shaped and typed as `x0`, and returns one noisy number.
        x0: an array, or a tensor. Lists and numbers become tensors.
        evaluations: the most points to evaluate, calibration included. No schedule depends on it,
            so a finished run can be resumed with more.
        bounds: ``(lower, upper)``, each a number, None or an array. No point lies outside.
        common_random_numbers: call ``objective(x, seed)``, with one seed for the points that are
            compared. That lowers the noise, and lets a noisy run resume exactly.
        batched: pass several points at once, on a new first axis.
        distributed: under torchrun, the ranks share the evaluations, and all get the same answer.

    >>> result = minimize(lambda x: 1000 * (x - 3).square().sum(), [0.0, 0.0], 400)
    >>> result.x.round(decimals=6).tolist()
    [3.0, 3.0]
    """
    box = BlackBox(objective, x0, bounds, evaluations, scalar=True, batched=batched)
    ranks = Ranks(distributed)
    integer(evaluations, "evaluations", least=LEAST_EVALUATIONS * ranks.size)
    shared_seed = ranks.lead(lambda: resolve_seed(seed))
    search = AdaptiveSPSA(box, shared_seed, common_random_numbers, ranks)
    state = {"budget": box.state, **search.state}
    settings = {
        **box.settings(),
        "seed": seed,
        "common_random_numbers": common_random_numbers,
        "recipe": RECIPE,
    }
    with Run(logdir, state, settings, resume=resume, distributed=distributed) as run:
        for _ in run.steps(None, until=lambda: box.left < search.cost_of_step()):
            run.log(search.step())
        x, value = search.answer()
        return Found(box.as_given(x), value, box.calls, run.seconds, run.logdir)
