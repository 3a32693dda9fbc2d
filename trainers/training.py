"""Learn a policy for a problem, with defaults that need no tuning."""

import pathlib
import time
from dataclasses import dataclass

import torch
from torch import nn

from torchsa._checks import choice, integer
from torchsa._errors import InputError
from torchsa._random import resolve_seed
from torchsa._storage import File
from torchsa.estimators.base import Estimator
from torchsa.models.mdp import FiniteMDP
from torchsa.models.tabular import TabularPolicy
from torchsa.trainers.learner import Learner
from torchsa.trainers.policy_gradient import PolicyGradient
from torchsa.trainers.run import Run

ALGORITHMS = ("weak-derivative", "score-function")
POLICIES = ("exponential", "spherical")
_SOLVABLE_PAIRS = 20_000
_REPORTS = 40


@dataclass(frozen=True)
class Trained:
    """What `train` found. Values are in the problem's own sign."""

    policy: nn.Module
    value: float
    optimum: float | None
    """The best value of any policy, for a model small enough to solve."""
    method: str
    iterations: int
    steps: int
    seconds: float
    logdir: pathlib.Path | None


def train(
    problem: FiniteMDP,
    policy: str | nn.Module | None = None,
    *,
    algorithm: str | Estimator | None = None,
    iterations: int | None = None,
    batch_steps: int | None = None,
    seed: int = 0,
    logdir: File | None = None,
    resume: bool = False,
) -> Trained:
    """Learn a policy from simulated experience.

    Args:
        policy: ``"exponential"`` or ``"spherical"`` for a new table, or a `TabularPolicy`, which
            is trained in place.
        algorithm: ``"weak-derivative"``, ``"score-function"``, or an estimator.
        iterations: how many batches. No schedule depends on it, so a finished run can be resumed
            with more.
        batch_steps: simulated steps in a batch.
        logdir: a new folder for TensorBoard and checkpoints. With None, nothing is written.
        resume: carry on the run in `logdir`, to the same result as if it had never stopped.

    >>> from torchsa.models import problems
    >>> result = train(problems.two_state(), iterations=40, batch_steps=1000)
    >>> round(result.value, 3), round(result.optimum, 3)
    (-361.538, -361.538)
    """
    if not isinstance(problem, FiniteMDP):
        raise InputError(f"problem must be a FiniteMDP, not {type(problem).__name__}")
    if problem.limits is not None:
        raise InputError("train does not keep to limits; problem.solve() does")
    policy, algorithm = policy or "exponential", algorithm or "weak-derivative"
    if not isinstance(algorithm, Estimator):
        choice(algorithm, "algorithm", ALGORITHMS)
    if batch_steps is not None:
        batch_steps = integer(batch_steps, "batch_steps")
    module = _policy(problem, policy)
    learner = PolicyGradient(problem, module, algorithm, batch_steps, resolve_seed(seed))
    iterations = learner.iterations if iterations is None else integer(iterations, "iterations")
    settings = {
        "problem": problem._fingerprint(),
        "discount": problem.discount,
        "policy": policy if isinstance(policy, str) else type(policy).__name__,
        "algorithm": str(algorithm),
        "method": learner.method,
        "iterations": iterations,
        "batch_steps": learner.batch_steps,
        "seed": seed,
    }
    with Run(logdir, learner.state, settings, resume=resume) as run:
        optimum = problem.solve().value if problem.mask.numel() <= _SOLVABLE_PAIRS else None
        for step in run.steps(iterations):
            began = time.perf_counter()
            scalars = learner.step()
            speed = learner.batch_steps / (time.perf_counter() - began)
            run.log(scalars | {"train/steps_per_second": speed})
            if run.logdir and (
                step % max(1, iterations // _REPORTS) == 0 or step == iterations - 1
            ):
                _report(run, problem, learner, optimum)
        module.load_state_dict(learner.learned().state_dict())
        value = problem.in_own_sign(problem.cost(module).item())
        steps = run.step * learner.batch_steps
        return Trained(
            module, value, optimum, learner.method, run.step, steps, run.seconds, run.logdir
        )


def _policy(problem: FiniteMDP, policy: str | nn.Module) -> TabularPolicy:
    if isinstance(policy, TabularPolicy):
        problem.table(policy)
        return policy
    name = choice(policy, "policy", POLICIES)
    return TabularPolicy(problem.num_states, problem.num_actions, name, mask=problem.mask)


@torch.no_grad()
def _report(run: Run, problem: FiniteMDP, learner: Learner, optimum: float | None) -> None:
    table = problem.table(learner.learned())
    run.picture("policy", table.T)
    if optimum is not None:
        value = problem.in_own_sign(problem.cost(table).item())
        run.log({"exact/value": value, "exact/gap_to_optimum": abs(value - optimum)})
