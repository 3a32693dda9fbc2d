"""What any module needs round its training, whichever layers it has."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchsa.core.errors import InputError
from torchsa.core.memory import Recurrence
from torchsa.core.modes import uncompiled
from torchsa.core.networks import Normalizer
from torchsa.core.path import Path
from torchsa.core.policy import call_policy
from torchsa.io.ranks import Ranks
from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.parts.units import fit_amounts
from torchsa.models.policies.networks import MLPPolicy
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.models.problem import Problem
from torchsa.numerics.generators import new_generator, seeded
from torchsa.trainers.control.learner import Job

_FIRST_ROWS = 512
_NUMBERED_ROWS = 2048
"""A finite model's batch can have millions of steps, of which a few show their statistics."""


def prepare(policy: nn.Module, problem: Problem, seed: int) -> None:
    """Call it once if it has lazy layers, which have no parameters until then."""
    if any(map(nn.parameter.is_lazy, [*policy.parameters(), *policy.buffers()])):
        with seeded(seed, []):
            problem.glimpse(policy, seed, steps=1)
    norms = [module for module in policy.modules() if isinstance(module, _BatchNorm)]
    if not problem.exact and not all(norm.track_running_stats for norm in norms):
        raise InputError(
            "a BatchNorm without running statistics makes each action depend on the rest of its "
            "batch; give it track_running_stats=True, or use LayerNorm"
        )


def remember_mask(policy: nn.Module, problem: Problem, is_callers: bool) -> None:
    """Teach it what each numbered state allowed. The caller's module must gain no buffer."""
    mask = problem.learned_mask()
    if mask is None:
        return
    if isinstance(policy, TabularPolicy) or (isinstance(policy, MLPPolicy) and not is_callers):
        policy.remember_mask(mask)


@contextlib.contextmanager
def dense_gradients(policy: nn.Module) -> Iterator[None]:
    """The library's steps take no sparse gradient, so embeddings give none meanwhile."""
    sparse = [module for module in policy.modules() if getattr(module, "sparse", None) is True]
    for module in sparse:
        vars(module)["sparse"] = False
    try:
        yield
    finally:
        for module in sparse:
            vars(module)["sparse"] = True


def averaged(policy: nn.Module) -> list[Tensor]:
    """A weight is right only for the inputs that it was fitted to, so their scales count too."""
    tensors: list[Any] = [param.detach() for param in policy.parameters() if param.requires_grad]
    for module in _followers(policy):
        if isinstance(module, Normalizer):
            tensors += [module.mean, module.scale]
        else:
            tensors += [module.running_mean, module.running_var]
    return tensors


def update_statistics(job: Job, path: Path) -> None:
    """Show each `Normalizer` and batch norm its own input on the path.

    Call it between batches, so that one policy both acts and is differentiated.
    """
    stride = 1 if job.problem.num_states is None else 1 + path.costs.numel() // _NUMBERED_ROWS
    rows = slice(None, None, stride)
    follow_inputs(job.policy, job.ranks, lambda: Recurrence(job.policy).on_path(path, rows))


@torch.no_grad()
def follow_inputs(policy: nn.Module, ranks: Ranks, call: Callable[[], Any]) -> None:
    """Update each `Normalizer` and batch norm by what it gets in one `call` of the policy."""
    followers = _followers(policy)
    if not followers:
        return
    with contextlib.ExitStack() as stack:
        stack.enter_context(uncompiled())  # a compiled graph would not call the hooks
        for module in followers:
            stack.enter_context(module.register_forward_pre_hook(_follow, with_kwargs=True))
        call()
    ranks.follow_leader(buffer for module in followers for buffer in module.buffers())


@torch.no_grad()
def calibrate(
    policy: SharedPolicy, problem: Any, seed: int, ranks: Ranks, guide: Any = None
) -> int:
    """Give it its units, and the scales of the states that it, or a `guide`, leads to at first.

    Returns the steps that it took.
    """
    steps = fit_amounts(policy, problem, seed)
    ranks.follow_leader([policy.log_units, policy.divisors, policy.multipliers])
    path = problem.glimpse(guide or policy, seed, min(problem.time_limit or 32, 256))
    rows = torch.randperm(path.costs.numel(), generator=new_generator(seed))[:_FIRST_ROWS]
    follow_inputs(policy, ranks, lambda: call_policy(policy, path.observations.flatten(0, 1)[rows]))
    return steps


def _followers(policy: nn.Module) -> list[nn.Module]:
    """A batch norm whose parameters are frozen keeps its statistics too."""
    return [
        module
        for module in policy.modules()
        if isinstance(module, Normalizer)
        or (
            isinstance(module, _BatchNorm)
            and module.track_running_stats
            and all(param.requires_grad for param in module.parameters())
        )
    ]


def _follow(module: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    x = args[0] if args else next(iter(kwargs.values()))
    if isinstance(module, Normalizer):
        module.update(x)
        return
    # The first batches count in full, so that the statistics of an untrained layer leave no trace.
    module.num_batches_tracked += 1
    weight = max(module.momentum or 0.0, 1 / module.num_batches_tracked.item())
    variance, mean = torch.var_mean(x.movedim(1, 0).flatten(1), 1, correction=0)
    module.running_mean.lerp_(mean.to(module.running_mean), weight)
    module.running_var.lerp_(variance.to(module.running_var), weight)
