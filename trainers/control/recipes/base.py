"""What a recipe is, and the policy that it starts from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from torch import nn

from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.models.policies.decisions import DecisionPolicy
from torchsa.models.policies.networks import GaussianPolicy, MLPPolicy
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.models.problem import Problem
from torchsa.trainers.control.learner import Job, Learner

POLICIES = ("exponential", "spherical", "mlp")


def usual_policy(
    problem: Problem, policy: str | nn.Module | None, seed: int, hidden: Sequence[int] = (32, 32)
) -> nn.Module:
    """The caller's module; or else a table if states are numbered, and a network if not."""
    if isinstance(policy, nn.Module):
        if not any(param.requires_grad for param in policy.parameters()):
            raise InputError("the policy has no parameter that requires a gradient")
        return policy.eval()  # with dropout, one policy would act and another be differentiated
    name = choice(policy or ("exponential" if problem.tabular else "mlp"), "policy", POLICIES)
    size = problem.observation_size
    if isinstance(problem.num_actions, tuple):
        if name != "mlp":
            raise InputError(f"a policy of kind {name} makes one decision a step; use mlp")
        return DecisionPolicy(size, problem.num_actions, seed=seed)
    if problem.num_actions is None:
        if name != "mlp":
            raise InputError(f"a policy of kind {name} needs finitely many actions; use mlp")
        if problem.action_size is None:
            raise InputError("there is no ready-made policy for these actions; pass a module")
        bounds = problem.action_bounds
        return GaussianPolicy(size, problem.action_size, bounds=bounds, hidden=hidden, seed=seed)
    if problem.tabular and name != "mlp":
        return TabularPolicy(size, problem.num_actions, name, mask=problem.mask)
    head = "exponential" if name == "mlp" else name
    normalize = not problem.on_beliefs
    return MLPPolicy(
        size,
        problem.num_actions,
        head,
        mask=problem.mask,
        hidden=hidden,
        normalize=normalize,
        seed=seed,
    )


def decision_policy(problem: Problem, policy: str | nn.Module | None, seed: int) -> nn.Module:
    """As `usual_policy`, but the network is a `DecisionPolicy`."""
    described = problem.num_actions or problem.action_size
    if policy not in (None, "mlp") or not described:
        return usual_policy(problem, policy, seed)
    build = partial(
        DecisionPolicy,
        problem.observation_size,
        problem.num_actions,
        action_size=problem.action_size,
        bounds=problem.action_bounds,
        seed=seed,
    )
    return build(calendars=problem.calendars(build()))


@dataclass(frozen=True)
class Recipe:
    """How a kind of problem is learned.

    A checkpoint stores the name, and a resumed run follows that recipe whatever the default has
    become. So a change to what a recipe saves, or to the policy that it builds, needs a new name.
    """

    name: str
    learner: Callable[[Job], Learner]
    suits: Callable[[Problem], bool] = lambda problem: True
    """Whether it may be the default for a problem."""
    policy: Callable[[Problem, str | nn.Module | None, int], nn.Module] = usual_policy
    """From what the caller passed as the policy, and a seed."""
