"""Bringing what an earlier release stored up to the present format, one format at a time."""

from collections.abc import Callable
from typing import Any

Content = dict[str, Any]

_BOX = {"x0", "lower", "upper", "size", "ranks"}
_MINIMIZE = _BOX | {"seed", "common_random_numbers"}
_SEARCH = {"candidates", "algorithm", "step_size", "seed", "evaluations", "cost_range", "ranks"}
_TRAIN = {"problem", "policy", "algorithm", "monotone", "method", "batch_steps", "seed"}


def _name_the_recipe(content: Content) -> None:
    """Format 2 names a run's recipe. In format 1 the settings show which trainer wrote it."""
    settings = content.get("settings")
    if content.get("kind") != "checkpoint" or not isinstance(settings, dict):
        return
    names = set(settings)
    if names == _MINIMIZE:
        settings["recipe"] = "adaptive-spsa-1"
    elif names == _BOX:
        settings["recipe"] = "robbins-monro-1"
    elif names == _SEARCH:
        settings["recipe"] = f"{settings['algorithm']}-1"
    elif names >= _TRAIN:
        settings["recipe"] = _training_recipe(str(settings["algorithm"]), str(settings["method"]))


def _training_recipe(algorithm: str, method: str) -> str:
    """`method` is the sentence in which format 1 described what `train` had picked."""
    if algorithm in ("q-learning", "spsa"):
        return f"{algorithm}-1"
    if algorithm == "score-function":
        return "actor-critic-1" if "critic=Critic(" in method else "score-function-1"
    if algorithm == "weak-derivative":
        for phantoms in "pooled", "coupled", "critic":
            if f"phantoms='{phantoms}'" in method:
                return f"{phantoms}-phantoms-1"
    return "given-estimator-1"


def _as_it_is(content: Content) -> None:
    """Format 3 only adds kinds of module and recipes.

    A run under a retired recipe is carried over as it resumes, since that needs its learner.
    """


MIGRATIONS: dict[int, Callable[[Content], None]] = {1: _name_the_recipe, 2: _as_it_is}
"""For each earlier format, what turns its content into the next format's, in place.

Content of every kind passes through each: a checkpoint, a model, and a Minimizer's state.
"""
