"""Checking what the caller gives `train`: options, an optimizer, a scheduler and a critic."""

from typing import Any

import torch
from torch import nn

from torchsa.core.errors import InputError
from torchsa.core.parameters import held_by
from torchsa.trainers.control.learner import Learner


def check_parts(policy: Any, optimizer: Any, scheduler: Any, critic: Any) -> None:
    """They must belong together, or the run would silently learn nothing."""
    if critic is not None and not isinstance(critic, nn.Module):
        raise InputError(
            "critic must be a module from observations to values; give a torchsa.Critic to an "
            "estimator, as in algorithm=ScoreFunction(critic=Critic())"
        )
    if scheduler is not None and not hasattr(scheduler, "optimizer"):
        raise InputError("scheduler must be a torch scheduler, built on the optimizer")
    if optimizer is None:
        return
    if not isinstance(optimizer, torch.optim.Optimizer) or not isinstance(policy, nn.Module):
        raise InputError(
            "an optimizer must be built on the parameters of a module that you pass, as in "
            "train(problem, policy, optimizer=torch.optim.Adam(policy.parameters()))"
        )
    if isinstance(optimizer, torch.optim.LBFGS):
        raise InputError("LBFGS needs a loss without noise; use an optimizer such as Adam or SGD")
    if scheduler is not None and scheduler.optimizer is not optimizer:
        raise InputError("the scheduler belongs to another optimizer; build it on the one passed")
    held = set(map(id, held_by(optimizer)))
    shared = set(map(id, policy.parameters()))
    critics = set() if critic is None else set(map(id, critic.parameters())) - shared
    for name, own in ("policy", shared), ("critic", critics):
        if own and not own & held:
            raise InputError(f"the optimizer holds no parameter of the {name}; build it on them")


def check_options(algorithm: Any, monotone: str | None, callback: Any) -> None:
    if callback is not None and not callable(callback):
        raise InputError("callback must be a function of one argument, the run's progress")
    if monotone is not None and algorithm != "q-learning":
        raise InputError("monotone applies only to the algorithm q-learning")


def check_used(learner: Learner, recipe: str, **given: Any) -> None:
    """Refuse what was `given` to a learner that has no use for it."""
    for name, value in given.items():
        used = learner.settings if name == "settings" else learner.state.get(name)
        if value is not None and used is not value:
            raise InputError(
                f"the recipe {recipe} takes no such {name}; leave it out, or choose another "
                "algorithm. LookaheadSettings suit a simulator, PerturbationSettings one with "
                "parts, and ProximalSettings and a critic the algorithm score-function without "
                "limits"
            )
