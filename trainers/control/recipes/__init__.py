"""The table of recipes, and how `train` picks one."""

from functools import partial
from typing import Any

from torch import nn

from torchsa.core.checks import choice
from torchsa.core.errors import InputError
from torchsa.estimators.base import Estimator
from torchsa.estimators.lookahead import Lookahead
from torchsa.models.problem import Problem
from torchsa.trainers.control.losses.proximal import ProximalSettings
from torchsa.trainers.control.q import learner as q_learner
from torchsa.trainers.control.recipes import copied, gradient
from torchsa.trainers.control.recipes.base import Recipe, decision_policy, usual_policy
from torchsa.trainers.control.recipes.live import proximal
from torchsa.trainers.control.recipes.perturbed import PerturbedWeights, shared_policy
from torchsa.trainers.control.recipes.policy_iteration import PolicyIteration
from torchsa.trainers.control.recipes.retired import SUCCESSORS


def _is_simulator(problem: Problem) -> bool:
    """On beliefs, a policy that takes its likeliest action settles before it learns to look."""
    return problem.can_look_ahead and not problem.on_beliefs


def _has_scores(problem: Problem) -> bool:
    return problem.action_space.is_decoded


def _is_numbered_simulator(problem: Problem) -> bool:
    return problem.can_look_ahead and problem.markov and problem.tabular


def _is_only_stepped(problem: Problem) -> bool:
    """A table's pooled phantoms use every step again and again already."""
    if not problem.live or problem.can_branch or problem.limits is not None:
        return False
    return not (problem.markov and problem.tabular)


RECIPES = {
    "weak-derivative": [
        Recipe("copied-phantoms-1", copied.copied_phantoms, lambda p: p.copies_itself),
        Recipe("pooled-phantoms-2", gradient.pooled_on_many_chains, _is_numbered_simulator),
        Recipe("lookahead-2", PolicyIteration, _is_simulator, decision_policy),
        Recipe("pooled-phantoms-1", gradient.pooled_phantoms, lambda p: p.markov and p.tabular),
        Recipe("coupled-phantoms-1", gradient.coupled_phantoms, lambda p: p.can_branch),
        Recipe("critic-phantoms-1", gradient.critic_phantoms),
    ],
    "score-function": [
        Recipe("proximal-2", proximal, _is_only_stepped, partial(usual_policy, hidden=(64, 64))),
        # Where steps are cheap, more of them remove noise sooner than a critic does.
        Recipe("actor-critic-1", gradient.actor_critic, lambda p: p.markov and not p.cheap_steps),
        Recipe("score-function-1", gradient.score_function),
    ],
    "spsa": [
        Recipe("perturbation-1", PerturbedWeights, _has_scores, shared_policy),
        Recipe("spsa-1", gradient.spsa),
    ],
    "q-learning": [Recipe("q-learning-1", q_learner.QLearner, policy=q_learner.q_factors)],
}
"""For each algorithm, its recipes. The default is the earliest that suits the problem."""


def pick_recipe(
    problem: Problem,
    algorithm: str | Estimator | Recipe | None,
    stored: dict[str, Any],
    *,
    remembers: bool,
    critic: nn.Module | None,
    settings: Any,
) -> tuple[str | Estimator | Recipe, Recipe]:
    """The algorithm, with None replaced by the default, and its recipe.

    A policy that `remembers`, and the caller's `critic` or `settings`, get the recipe for networks,
    whatever the observations are.

    Args:
        stored: the settings of a run that is being resumed, which may follow an earlier default.
    """
    needs_ppo = critic is not None or isinstance(settings, ProximalSettings)
    needs_ppo |= remembers and not problem.can_look_ahead
    algorithm = algorithm or _usual_algorithm(problem, stored.get("algorithm"), needs_ppo)
    wanted = SUCCESSORS.get(stored.get("recipe", ""), stored.get("recipe"))
    if remembers or critic is not None or settings is not None:
        wanted = _for_networks(problem, algorithm) or wanted
    return algorithm, _recipe_of(problem, algorithm, wanted)


def _usual_algorithm(problem: Problem, stored: str | None, needs_ppo: bool) -> str:
    if stored in ("weak-derivative", "score-function"):
        return stored
    if _has_scores(problem):
        return "spsa"
    return "score-function" if needs_ppo or _is_only_stepped(problem) else "weak-derivative"


def _for_networks(problem: Problem, algorithm: str | Estimator | Recipe) -> str | None:
    if algorithm == "score-function":
        return "proximal-2" if problem.limits is None else "score-function-1"
    return "lookahead-2" if problem.can_look_ahead else None


def _recipe_of(problem: Problem, algorithm: str | Estimator | Recipe, wanted: str | None) -> Recipe:
    """The `wanted` one, if the algorithm has it."""
    if isinstance(algorithm, Recipe):
        return algorithm
    if _has_scores(problem) and algorithm != "spsa":
        raise InputError(
            "decisions with parts, a shape, a budget, bounds that follow the state, or of several "
            "kinds are learned by the algorithm spsa; leave algorithm out"
        )
    if isinstance(algorithm, Estimator):
        return Recipe("given-estimator-1", partial(gradient.with_estimator, algorithm))
    if isinstance(algorithm, Lookahead):
        raise InputError(
            "to change train's lookahead, pass settings=LookaheadSettings(horizon=...)"
        )
    recipes = RECIPES[choice(algorithm, "algorithm", RECIPES)]
    for recipe in recipes:
        if recipe.name == wanted:
            return recipe
    return next(recipe for recipe in recipes if recipe.suits(problem))
