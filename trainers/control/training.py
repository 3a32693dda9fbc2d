"""Learn a policy for a problem, with defaults that need no tuning."""

import pathlib
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, is_dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import nn

from torchsa.core.checks import integer, positive
from torchsa.core.errors import InputError
from torchsa.core.memory import has_memory
from torchsa.core.modes import eager
from torchsa.core.path import closed_after
from torchsa.core.policy import Policy
from torchsa.estimators.base import Estimator
from torchsa.estimators.vetting import check_policy
from torchsa.io import storage
from torchsa.io.ranks import Ranks
from torchsa.io.storage import File
from torchsa.models.adapting import as_problem
from torchsa.models.formats import saving
from torchsa.models.policies.sharpening import soften
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.models.problem import Unsettled
from torchsa.models.scores.limits import warn_of_broken
from torchsa.numerics.random import derive_seed
from torchsa.trainers.control import finishing
from torchsa.trainers.control.fallback import Fallback
from torchsa.trainers.control.learner import Job, Learner
from torchsa.trainers.control.losses.lookahead import LookaheadSettings
from torchsa.trainers.control.losses.perturbation import PerturbationSettings
from torchsa.trainers.control.losses.proximal import ProximalSettings
from torchsa.trainers.control.monitoring import History, Monitor, Progress
from torchsa.trainers.control.recipes import Recipe, pick_recipe
from torchsa.trainers.control.recipes.retired import SUCCESSORS, carry_over
from torchsa.trainers.control.restoration import restore_feasibility
from torchsa.trainers.control.result import Trained as Trained
from torchsa.trainers.control.starting.imitation import imitate
from torchsa.trainers.control.starting.options import check_options, check_parts, check_used
from torchsa.trainers.control.starting.preparing import dense_gradients, prepare, remember_mask
from torchsa.trainers.control.starting.scaling import fit_units
from torchsa.trainers.control.starting.signatures import signature_of, warn_of_change
from torchsa.trainers.control.stopping import Stopping
from torchsa.trainers.running.run import Run, saved_settings

POLICY_FILE = "policy.pt"
_MAY_CHANGE = ("iterations", "seconds", "signature", "deterministic")


@eager
@torch.inference_mode(False)
@torch.enable_grad()
def train(
    problem: Any,
    policy: str | nn.Module | None = None,
    *,
    algorithm: str | Estimator | Recipe | None = None,
    settings: LookaheadSettings | PerturbationSettings | ProximalSettings | None = None,
    optimizer: torch.optim.Optimizer | None = None,
    scheduler: Any = None,
    critic: nn.Module | None = None,
    callback: Callable[[Progress], Any] | None = None,
    iterations: int | None = None,
    seconds: float | None = None,
    start: Policy | None = None,
    deterministic: bool = False,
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
            estimator. The default is the weak derivative, but for a network on a live environment
            without limits, which gets the score function. On a simulator the weak derivative gives
            a `LookaheadLoss`, and live the score function gives a `ProximalLoss`. A system that a
            `SharedPolicy` suits gets SPSA, in a `PerturbationLoss`.
        settings: those of one of these losses, and of the loop round it.
        optimizer: a torch optimizer on the policy's parameters, and on the critic's.
        scheduler: a torch scheduler, which is stepped after each batch. Without one, the
            `optimizer` keeps its rate.
        critic: a module from observations to values, which may share layers with the policy. It
            picks the `ProximalLoss`, in which it is a `ModuleCritic`.
        callback: gets a `Progress` after each batch.
        iterations: how many batches. No schedule depends on it, so a finished run can be resumed
            with more.
        seconds: the most time to train for, over all resumptions. Scoring comes on top.
        start: a rule, from observations to actions. The policy begins by imitating it,
            and if the rule still does better on the same noise, the result is the rule.
        deterministic: return a policy that draws nothing, even under limits or with hidden state,
            where the best one is random. It is held to the limits, and scored, as such.
        batch_steps: steps in a batch.
        monotone: for Q-learning, as in `QLearning`.
        until: gets a copy of the policy before each batch, and returns True to stop.
        logdir: a new folder for TensorBoard, checkpoints, the policy's picture and decisions, a
            report, and the policy if it is one of the library's modules. None writes nothing.
        resume: carry on the run in `logdir`, to the same result as if it had never stopped.
        distributed: under torchrun, each rank simulates its own batches, and they learn together.

    >>> from torchsa.models import problems
    >>> result = train(problems.two_state(), iterations=40, batch_steps=1000)
    >>> round(result.value, 3), round(result.optimum, 3), result.act([0, 1]).tolist()
    (-361.538, -361.538, [1, 1])
    """
    problem = as_problem(problem).seen_by(policy)
    optimizer = getattr(scheduler, "optimizer", None) if optimizer is None else optimizer
    check_parts(policy, optimizer, scheduler, critic)
    check_options(algorithm, monotone, callback)
    if algorithm == "q-learning" or isinstance(policy, TabularPolicy):
        problem = problem.numbered()
    start = None if start is None else problem.as_policy(start)
    asked = {
        "problem": problem.fingerprint(),
        **problem.options(),
        "policy": _named(policy),
        "algorithm": _named(algorithm),
        "iterations": None if iterations is None else integer(iterations, "iterations"),
        "batch_steps": None if batch_steps is None else integer(batch_steps, "batch_steps"),
        "deterministic": bool(deterministic) or None,
        "optimizer": _named(optimizer),
        "scheduler": _named(scheduler),
        "critic": _named(critic),
        "settings": asdict(settings) if is_dataclass(settings) else None,
    }
    ranks = Ranks(distributed)
    ranks.agree(logdir, resume, **asked, rule=None if start is None else "given")
    stored = saved_settings(logdir, distributed) if resume else {}
    if stored.get("start") and start is None:
        raise InputError(
            f"the run in {logdir} began from a rule; pass it again, as --rule (start=)"
        )
    algorithm, recipe = pick_recipe(
        problem, algorithm, stored, remembers=has_memory(policy), critic=critic, settings=settings
    )
    chosen: dict[str, Any] = asked | {
        "algorithm": recipe.name if algorithm is recipe else str(algorithm),
        "monotone": monotone,
        "recipe": recipe.name,
        "seconds": None if seconds is None else positive(seconds, "seconds"),
        "start": None if start is None else "rule",
        "seed": seed,
        "signature": None if logdir is None else signature_of(problem),
    }

    module = recipe.policy(problem, policy, seed)
    callers = optimizer, scheduler, critic, settings
    job = Job(problem, module, batch_steps, monotone, seed, ranks, *callers, bool(deterministic))
    job = _make_ready(job, start, module is policy, resume)
    learner = recipe.learner(job)
    fallback = Fallback()
    history = History(fallback.state)
    state = learner.state | {"fallback": fallback.state}
    is_retired = SUCCESSORS.get(stored.get("recipe", "")) == recipe.name
    migrate = partial(_carried_over, stored["recipe"], state) if is_retired else None
    may_change = [*_MAY_CHANGE, *["recipe"] * is_retired]

    with ExitStack() as stack:
        stack.enter_context(closed_after(learner.state.get("sampler")))
        check_used(learner, recipe.name, optimizer=optimizer, critic=critic, settings=settings)
        options: Any = {"distributed": distributed, "may_change": may_change, "migrate": migrate}
        run = stack.enter_context(Run(logdir, state, chosen, resume=resume, **options))
        warn_of_change(stored.get("signature"), chosen["signature"], logdir)
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", Unsettled)  # only the policy that is returned matters
        if not isinstance(algorithm, Estimator):  # the horizon is short by design, and it is logged
            warnings.filterwarnings("ignore", ".*never met")
        stopping = Stopping(job, learner, run, iterations, seconds, until)
        monitor = Monitor(job, learner, run, history, stopping.iterations, derive_seed(seed, 6))
        with dense_gradients(module):
            _learn(learner, run, stopping, fallback, monitor, callback)
            effort = _effort(job, learner, run, stopping)
            likeliest = _adopt(job, learner, fallback, stopping.reason, module is policy)
            if problem.limits is not None and stopping.reason != "until":
                _restore(job, learner, likeliest, run.step)
        outcome = finishing.finish(problem, module, likeliest, start, derive_seed(seed, 2))
        if run.logdir and not ranks.rank:
            _save(outcome.module, run.logdir / POLICY_FILE)
        result = _result(job, learner, outcome, history, optimum=monitor.optimum, **effort)
        monitor.finish(result, outcome.acting, chosen | {"signature": None})

    result.warn()
    warn_of_broken(result.verdicts, "loosen them, or train for longer", stacklevel=5)
    if learner.doubt is not None and outcome.module is module:
        warnings.warn(learner.doubt, stacklevel=5)
    return result


def _named(choice: Any) -> str | None:
    return choice if isinstance(choice, str | None) else type(choice).__name__


def _make_ready(job: Job, start: Policy | None, is_callers: bool, resume: bool) -> Job:
    """Give every rank the same first policy. A resumed run has its units and its start already."""
    module = job.policy
    problem = job.problem
    seed = job.seed
    prepare(module, problem, derive_seed(seed, 7))
    if not is_callers and not resume:
        job = replace(job, trial_steps=fit_units(module, problem, derive_seed(seed, 8)))
    for part in [module] if job.critic is None else [module, job.critic.eval()]:
        job.ranks.follow_leader(part.state_dict().values())
    if is_callers and job.parameters and not problem.action_space.is_decoded:
        glimpse = problem.glimpse(module, derive_seed(seed, 4))
        check_policy(module, glimpse)
        soften(module, glimpse)
    if start is not None and not resume:
        with dense_gradients(module):
            imitate(job, start)
    return job


def _learn(
    learner: Learner,
    run: Run,
    stopping: Stopping,
    fallback: Fallback,
    monitor: Monitor,
    callback: Callable[[Progress], Any] | None,
) -> None:
    for _ in run.steps(stopping.iterations, stopping):
        progress = monitor.step()
        if learner.may_collapse and "train/cost" in progress.scalars:
            fallback.note(progress.scalars["train/cost"], learner.learned)
        if callback is not None:
            callback(progress)


def _carried_over(
    retired: str, state: dict[str, Any], old: dict[str, Any], batches: int
) -> dict[str, Any]:
    """The migration of a run whose recipe is retired."""
    warnings.warn(
        f"this run followed the recipe {retired}, which is retired. It goes on under "
        f"{SUCCESSORS[retired]}, with its policy, multipliers and logs, and a new optimizer",
        stacklevel=7,
    )
    return carry_over(old, storage.state_of(state), batches)


def _adopt(
    job: Job,
    learner: Learner,
    fallback: Fallback,
    reason: str,
    is_callers: bool,
) -> bool | None:
    """Give the job's module the result. Returns whether it is to take its likeliest actions.

    A policy that `until` accepted is left as it saw it.
    """
    learned = learner.learned()
    likeliest = learner.likeliest if job.problem.limits is None else False
    if reason == "until":
        likeliest = bool(likeliest)
    else:
        learned = fallback.better(learned, job.problem, derive_seed(job.seed, 3))
    learner.adopt(job.policy, learned)
    remember_mask(job.policy, job.problem, is_callers)
    return True if job.deterministic else likeliest


def _restore(job: Job, learner: Learner, likeliest: bool | None, batches: int) -> None:
    """Move the job's module onto its limits, in the form in which it will act."""

    def acting(module: nn.Module) -> Policy:
        return finishing.greedy(job.problem, module, job.seed) if likeliest else module

    restore_feasibility(job, learner, acting, batches, derive_seed(job.seed, 10))


def _effort(job: Job, learner: Learner, run: Run, stopping: Stopping) -> dict[str, Any]:
    """The fields of the result that tell of the training, which has just ended."""
    steps, phantom_steps = learner.steps_taken(run.step)
    return {
        "seconds": run.seconds,
        "stopped": stopping.reason,
        "iterations": run.step,
        "steps": job.ranks.size * steps,
        "simulated_steps": job.ranks.size * (steps + phantom_steps),
        "logdir": run.logdir,
    }


def _result(
    job: Job, learner: Learner, outcome: finishing.Outcome, history: History, **fields: Any
) -> Trained:
    problem = job.problem
    is_learned = outcome.module is job.policy
    act = problem.controller(outcome.acting, seed=derive_seed(job.seed, 5))
    history.tell(act if is_learned else None)
    if against := outcome.against_rule:
        fields |= {"start_value": against.first.value, "start_score": against.first}
        fields |= {"saving": 0.0 - against.excess, "saving_error": against.error}
    return Trained(
        **vars(outcome.score),
        **fields,
        policy=outcome.module,
        act=act,
        multipliers=problem.stated_multipliers(learner.multipliers, outcome.score),
        method=learner.method if is_learned else "the rule that was given as start",
        training_value=finishing.training_value(problem, outcome, derive_seed(job.seed, 2)),
    )


def _save(module: nn.Module, file: pathlib.Path) -> None:
    """A file from before the run was resumed must not pass for the result."""
    if saving.can_save(module):
        saving.save(module, file)
    else:
        file.unlink(missing_ok=True)
