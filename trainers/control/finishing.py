"""From the last iterate to what `train` returns: a policy to deploy, and its true score."""

import copy
import math
import warnings
from typing import NamedTuple

from torch import nn

from torchsa.analysis.paired import Difference
from torchsa.core.path import Path
from torchsa.core.policy import Likeliest, Policy
from torchsa.models.formats import saving
from torchsa.models.policies.rules import RulePolicy
from torchsa.models.policies.sharpening import sharpen, take_likeliest
from torchsa.models.problem import Contrast, Problem, Score


class Outcome(NamedTuple):
    module: nn.Module
    acting: Policy
    """The module, marked as `Likeliest` if it is sharp."""
    score: Score
    against_rule: Contrast | None = None
    """The rule that training began from, beside the result."""


def make_sharp(policy: nn.Module, path: Path) -> bool:
    """False if it is left as it was, since its saved copy could not be made to act alike."""
    if sharpen(policy, path):
        return True
    if saving.can_save(policy):
        return False
    take_likeliest(policy, path)
    return True


def greedy(problem: Problem, module: nn.Module, seed: int) -> Policy:
    """The policy of its likeliest actions. The module stays as it is."""
    if not problem.can_look_ahead:  # only a simulator reads the mark
        module = copy.deepcopy(module)
        make_sharp(module, problem.glimpse(module, seed))
    return Likeliest(module)


def finish(
    problem: Problem, module: nn.Module, likeliest: bool | None, rule: Policy | None, seed: int
) -> Outcome:
    """Sharpen the module if it should take its `likeliest` actions; with None, fresh runs decide.

    A `rule` that does better on the same noise takes its place. On recorded data that is judged
    on the validation periods, since to choose by the test periods would flatter their score.
    """
    acting: Policy = module
    score = None
    if problem.action_space.is_decoded:
        acting = Likeliest(module)
    elif likeliest is not False:
        path = problem.glimpse(module, seed)
        if likeliest is None:
            likeliest, score = _needs_no_randomness(problem, module, path, seed)
        if likeliest and (make_sharp(module, path) or problem.can_look_ahead):
            acting = Likeliest(module)
    if rule is None:
        return Outcome(module, acting, problem.judged(score or problem.evaluate(acting, seed=seed)))
    contrast = judged = problem.contrast(rule, acting, seed=seed)
    if problem.data is not None:
        judged = problem.on_periods("validation").contrast(rule, acting, seed=seed)
    if not _rule_wins(judged):
        return Outcome(module, acting, contrast.second, contrast)
    kept = rule if isinstance(rule, nn.Module) else RulePolicy(rule)
    return Outcome(kept, rule, contrast.first, Contrast(contrast.first, contrast.first, 0.0, 0.0))


def _needs_no_randomness(
    problem: Problem, module: nn.Module, path: Path, seed: int
) -> tuple[bool, Score | None]:
    """Whether the likeliest actions are about as good as draws, and the score of the better."""
    sharp = copy.deepcopy(module)
    if not make_sharp(sharp, path):
        return False, None
    contrast = problem.contrast(module, Likeliest(sharp), seed=seed)
    if _excess(contrast).is_likely:
        return False, contrast.first
    return True, contrast.second


def _rule_wins(contrast: Contrast) -> bool:
    """Keeping the limits comes before the cost. Beyond that, any excess counts."""
    if contrast.first.feasible != contrast.second.feasible:
        return contrast.first.feasible
    return _excess(contrast).mean > 0


def _excess(contrast: Contrast) -> Difference:
    """Of the second over the first, beyond rounding."""
    return Difference(contrast.excess - 1e-9 * abs(contrast.first.value), contrast.error)


def training_value(problem: Problem, outcome: Outcome, seed: int) -> float | None:
    """On the training periods of any recorded data, with a warning if it is far better."""
    if problem.data is None:
        return None
    seen = problem.on_periods("training").evaluate(outcome.acting, seed=seed)
    unseen = outcome.score
    error = math.hypot(seen.standard_error, unseen.standard_error)
    if Difference(problem.in_own_sign(unseen.value - seen.value), error).is_clear:
        warnings.warn(
            f"the policy does much better on the training periods, at {seen.value:.4g}, than on "
            f"the test periods, at {unseen.value:.4g}. It has learned their noise, or the data "
            "have changed. Trust the second figure",
            stacklevel=7,
        )
    return seen.value
