"""Learn a policy for a problem, with defaults that need no tuning."""

import pathlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.core.policy import policy_table
from torchsa.estimators.base import Estimator
from torchsa.io.ranks import Ranks
from torchsa.io.storage import File
from torchsa.models.adapting import as_problem
from torchsa.models.formats import saving
from torchsa.models.policies.q_factors import QFactors
from torchsa.models.problem import Problem, Score
from torchsa.numerics.random import derive_seed
from torchsa.trainers.control.fallback import Fallback
from torchsa.trainers.control.learner import Job, Learner
from torchsa.trainers.control.recipes import Recipe, pick_recipe
from torchsa.trainers.running.run import Run, saved_settings

POLICY_FILE = "policy.pt"
_REPORTS = 40


@dataclass(frozen=True, kw_only=True)
class Trained(Score):
    """What `train` found: the `Score` of the learned policy, and how it got there."""

    policy: nn.Module
    optimum: float | None
    """The best value of any policy, for a model small enough to solve."""
    multipliers: list[float]
    feasible: bool
    """False if a limit is passed by more than 1% of its scale plus 3 standard errors."""
    method: str
    iterations: int
    steps: int
    """On the path. Coupled phantoms simulate more."""
    seconds: float
    logdir: pathlib.Path | None


def train(
    problem: Any,
    policy: str | nn.Module | None = None,
    *,
    algorithm: str | Estimator | Recipe | None = None,
    iterations: int | None = None,
    batch_steps: int | None = None,
    monotone: str | None = None,
    until: Callable[[nn.Module], bool] | None = None,
    seed: int = 0,
    logdir: File | None = None,
    resume: bool = False,
    distributed: bool = True,
) -> Trained:
    """Learn a policy from experience, within the problem's limits if it has any.

    Args:
        problem: a `FiniteMDP`, a `POMDP`, a simulator, or a Gymnasium environment or its ID.
        policy: ``"exponential"`` or ``"spherical"`` for a table, ``"mlp"`` for a network, or any
            module, which is trained in place, in ``eval()`` mode. The default is a table if states
            are numbered.
        algorithm: ``"weak-derivative"``, ``"score-function"``, ``"spsa"``, ``"q-learning"``, or an
            estimator.
        iterations: how many batches. No schedule depends on it, so a finished run can be resumed
            with more.
        batch_steps: steps in a batch.
        monotone: for Q-learning, as in `QLearning`.
        until: gets a copy of the policy before each batch, and returns True to stop.
        logdir: a new folder for TensorBoard, checkpoints, and the learned policy if it is one of
            the library's modules. With None, nothing is written.
        resume: carry on the run in `logdir`, to the same result as if it had never stopped.
        distributed: under torchrun, each rank simulates its own batches, and they learn together.

    >>> from torchsa.models import problems
    >>> result = train(problems.two_state(), iterations=40, batch_steps=1000)
    >>> round(result.value, 3), round(result.optimum, 3)
    (-361.538, -361.538)
    """
    problem = as_problem(problem)
    algorithm = algorithm or "weak-derivative"
    recipe = pick_recipe(
        problem, algorithm, saved_settings(logdir).get("recipe") if resume else None
    )
    if batch_steps is not None:
        batch_steps = integer(batch_steps, "batch_steps")
    if monotone is not None and algorithm != "q-learning":
        raise InputError("monotone applies only to the algorithm q-learning")
    module = recipe.policy(problem, policy, derive_seed(seed, 0))
    ranks = Ranks(distributed)
    ranks.follow_leader(module.state_dict().values())
    learner = recipe.learner(
        Job(problem, module, batch_steps, monotone, derive_seed(seed, 1), ranks)
    )
    iterations = learner.iterations if iterations is None else integer(iterations, "iterations")
    optimum = problem.optimum()
    settings = {
        "problem": problem.fingerprint(),
        **problem.options(),
        "policy": type(policy).__name__ if isinstance(policy, nn.Module) else policy,
        "algorithm": recipe.name if algorithm is recipe else str(algorithm),
        "monotone": monotone,
        "recipe": recipe.name,
        "iterations": iterations,
        "batch_steps": batch_steps,
        "seed": seed,
    }
    fallback = Fallback()
    guarded = problem.limits is None and not problem.exact
    state = learner.state | {"fallback": fallback.state}
    with (
        Run(logdir, state, settings, resume=resume, distributed=distributed) as run,
        warnings.catch_warnings(),
    ):
        run.text("method", learner.method)
        if not isinstance(algorithm, Estimator):  # the horizon is short by design, and it is logged
            warnings.filterwarnings("ignore", ".*never met")
        for step in run.steps(iterations, lambda: until is not None and until(learner.learned())):
            began = time.perf_counter()
            scalars = learner.step()
            speed = ranks.size * learner.batch_steps / (time.perf_counter() - began)
            run.log(scalars | {"train/steps_per_second": speed})
            if guarded:
                fallback.note(scalars["train/cost"], learner.learned)
            if run.logdir and (
                step % max(1, iterations // _REPORTS) == 0 or step == iterations - 1
            ):
                _report(run, problem, learner, optimum)
        seconds, learned = run.seconds, learner.learned()
        if run.step >= iterations:  # otherwise it is the one that `until` accepted
            learned = fallback.better(learned, problem, derive_seed(seed, 3))
        if run.logdir and not ranks.rank and saving.can_save(learned):
            saving.save(learned, run.logdir / POLICY_FILE)
    module.load_state_dict(learned.state_dict())
    if isinstance(module, QFactors):
        module.exploration = 0.0
    score = problem.evaluate(module, seed=derive_seed(seed, 2))
    return Trained(
        **vars(score),
        policy=module,
        optimum=optimum,
        multipliers=learner.multipliers,
        feasible=_feasible(problem, score, learner),
        method=learner.method,
        iterations=run.step,
        steps=ranks.size * run.step * learner.batch_steps,
        seconds=seconds,
        logdir=run.logdir,
    )


def _feasible(problem: Problem, score: Score, learner: Learner) -> bool:
    for index, limit in enumerate([] if problem.limits is None else problem.limits.tolist()):
        value, spread = score.constraints[index], learner.constraint_scales[index]
        if (
            value
            > limit + 0.01 * max(spread, 1e-6 * abs(limit)) + 3 * score.constraint_errors[index]
        ):
            warnings.warn(
                f"constraint {index} is {value:.6g}, above its limit of {limit:.6g}: the limits "
                "may be infeasible. Raise them, or train for longer",
                stacklevel=3,
            )
            return False
    return True


@torch.no_grad()
def _report(run: Run, problem: Problem, learner: Learner, optimum: float | None) -> None:
    if problem.num_states and problem.num_actions:
        policy = learner.learned()
        run.picture("policy", policy_table(policy, problem.num_states).T)
        if optimum is not None:
            value = problem.evaluate(policy).value
            run.log({"exact/value": value, "exact/gap_to_optimum": abs(value - optimum)})
