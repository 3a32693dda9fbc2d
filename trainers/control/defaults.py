"""What `train` picks for a problem, where the caller leaves it open."""

import sys
from typing import Any

from torch import nn

from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.estimators.base import Estimator
from torchsa.estimators.critic import Critic
from torchsa.estimators.score_function import ScoreFunction
from torchsa.estimators.weak_derivative import WeakDerivative
from torchsa.models.policies.networks import GaussianPolicy, MLPPolicy
from torchsa.models.policies.q_factors import QFactors
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.models.problem import Problem
from torchsa.models.simulators.pomdp import POMDP
from torchsa.models.simulators.simulation import Simulation
from torchsa.trainers.control.learner import is_compiled

ALGORITHMS = ("weak-derivative", "score-function", "spsa", "q-learning")
POLICIES = ("exponential", "spherical", "mlp")
_AVERAGE_HORIZON = 100
_LONGEST_HORIZON = 300


def as_problem(source: Any, **options: Any) -> Problem:
    """Wrap a Gymnasium environment or a simulator, with `discount` and `limits` if given."""
    if isinstance(source, Problem):
        own = source.options()
        if given := [name for name, value in options.items() if value not in (None, own[name])]:
            raise InputError(f"{source!r} sets its own {given[0]}; change it where it is built")
        return source
    gym = sys.modules.get("gymnasium")
    if isinstance(source, str) or (gym and isinstance(source, gym.Env | gym.vector.VectorEnv)):
        from torchsa.models.gym.environment import Environment

        return Environment(
            source.removeprefix("gym:") if isinstance(source, str) else source, **options
        )
    return Simulation(source, **options)


def pick_policy(
    problem: Problem, policy: str | nn.Module | None, q_learning: bool, seed: int
) -> nn.Module:
    states, actions = problem.num_states, problem.num_actions
    if q_learning:
        if not (states and actions):
            raise InputError(
                "Q-learning needs numbered states and actions; use the weak derivative"
            )
        if policy is not None and not isinstance(policy, QFactors):
            raise InputError("Q-learning learns a table of QFactors; leave the policy out")
        return policy or QFactors(states, actions, mask=problem.mask)
    if isinstance(policy, nn.Module):
        if not any(param.requires_grad for param in policy.parameters()):
            raise InputError("the policy has no parameter that requires a gradient")
        return policy.eval()  # with dropout, one policy would act and another be differentiated
    name = choice(policy or ("exponential" if states and actions else "mlp"), "policy", POLICIES)
    if name != "mlp" and states and actions:
        return TabularPolicy(states, actions, name, mask=problem.mask)
    if actions:
        head, raw = "exponential" if name == "mlp" else name, isinstance(problem, POMDP)
        size = problem.observation_size
        return MLPPolicy(size, actions, head, mask=problem.mask, normalize=not raw, seed=seed)
    if name != "mlp":
        raise InputError(f"a policy of kind {name} needs finitely many actions; use mlp")
    size, bounds = problem.observation_size, problem.action_bounds
    return GaussianPolicy(size, problem.action_size or 0, bounds=bounds, seed=seed)


def pick_estimator(problem: Problem, algorithm: str, seed: int) -> Estimator:
    if algorithm == "score-function":
        plain = is_compiled(problem) or not problem.markov
        return ScoreFunction(critic=None if plain else Critic(seed=seed))
    if problem.markov and problem.num_states and problem.num_actions:
        return WeakDerivative(memory=1)
    if isinstance(problem, Simulation):
        return _branching(problem)
    if problem.can_branch:
        return WeakDerivative("coupled", horizon=_AVERAGE_HORIZON)
    return WeakDerivative(critic=Critic(seed=seed))


def _branching(problem: Simulation) -> WeakDerivative:
    """Phantoms look ahead until the discount leaves 5%. On small states more cost little more."""
    phantoms = 1024 if problem.observation_size <= 16 else 512
    width = problem.num_actions or 4 * (problem.action_size or 1)
    longest = _AVERAGE_HORIZON if problem.discount is None else _LONGEST_HORIZON
    horizon = int(min(problem.steps_until(0.05), problem.time_limit or longest, longest))
    return WeakDerivative("coupled", branches=max(64, phantoms // width), horizon=horizon)
