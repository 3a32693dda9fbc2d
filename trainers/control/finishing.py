"""From the last iterate to what `train` returns: a policy to deploy, and its true score."""

import copy
import math
import warnings
from typing import Any, NamedTuple

from torch import nn

from torchsa.analysis.paired import Difference
from torchsa.core.path import Path
from torchsa.core.policy import Likeliest, Policy
from torchsa.models.formats import saving
from torchsa.models.policies.rules import RulePolicy
from torchsa.models.policies.sharpening import sharpen, take_likeliest
from torchsa.models.problem import Contrast, Problem, Score

_FEASIBLE_SHARE = 0.01
_FEASIBLE_ERRORS = 3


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


def finish(
    problem: Problem,
    module: nn.Module,
    likeliest: bool | None,
    rule: Policy | None,
    scales: list[float],
    seed: int,
) -> Outcome:
    """Sharpen the module if it should take its `likeliest` actions; with None, fresh runs decide.

    A `rule` that does better on the same noise takes its place. On recorded data that is judged
    on the validation periods.
    """
    acting: Policy = module
    score = None
    if problem.parts is not None:  # scores are decoded without a draw
        acting = Likeliest(module)
    elif likeliest is not False:
        path = problem.glimpse(module, seed)
        if likeliest is None:
            likeliest, score = _needs_no_randomness(problem, module, path, seed)
        if likeliest and make_sharp(module, path):
            acting = Likeliest(module)
    if rule is None:
        return Outcome(module, acting, score or problem.evaluate(acting, seed=seed))
    contrast = problem.contrast(rule, acting, seed=seed)
    judged = contrast if problem.data is None else _on_validation(problem, rule, acting, seed)
    if not _rule_wins(problem, judged, scales):
        return Outcome(module, acting, contrast.second, contrast)
    kept = rule if isinstance(rule, nn.Module) else RulePolicy(rule)
    return Outcome(kept, rule, contrast.first, Contrast(contrast.first, contrast.first, 0.0, 0.0))


def _on_validation(problem: Any, rule: Policy, learned: Policy, seed: int) -> Contrast:
    """To choose by the test periods would flatter their score."""
    first, second = (problem.backtest(each, seed, "validation") for each in (rule, learned))
    excess = second.costs[:, 0] - first.costs[:, 0]
    scores = problem.score_of(first), problem.score_of(second)
    return Contrast(*scores, excess.mean().item(), first.error(excess))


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


def _rule_wins(problem: Problem, contrast: Contrast, scales: list[float]) -> bool:
    """Keeping the limits comes before the cost. Any excess counts, so no saving is negative."""
    rule_breaks = broken_limit(problem, contrast.first, scales) is not None
    learned_breaks = broken_limit(problem, contrast.second, scales) is not None
    if rule_breaks != learned_breaks:
        return learned_breaks
    return _excess(contrast).mean > 0


def _excess(contrast: Contrast) -> Difference:
    """Of the second over the first, beyond rounding."""
    return Difference(contrast.excess - 1e-9 * abs(contrast.first.value), contrast.error)


def broken_limit(problem: Problem, score: Score, scales: list[float]) -> int | None:
    """The earliest constraint that passes its limit by 1% of its scale, plus 3 standard errors."""
    limits = [] if problem.limits is None else problem.limits.tolist()
    for index, limit in enumerate(limits):
        slack = _FEASIBLE_SHARE * max(scales[index], 1e-6 * abs(limit))
        noise = _FEASIBLE_ERRORS * score.constraint_errors[index]
        if score.constraints[index] > limit + slack + noise:
            return index
    return None


def check_feasible(problem: Problem, score: Score, scales: list[float]) -> bool:
    index = broken_limit(problem, score, scales)
    if index is None or problem.limits is None:
        return True
    warnings.warn(
        f"constraint {index} is {score.constraints[index]:.6g}, above its limit of "
        f"{problem.limits[index]:.6g}: the limits may be infeasible. Raise them, or train for "
        "longer",
        stacklevel=3,
    )
    return False


def training_value(problem: Any, outcome: Outcome, seed: int) -> float | None:
    """On the training periods of any recorded data, with a warning if it is far better."""
    if problem.data is None:
        return None
    seen = problem.score_of(problem.backtest(outcome.acting, seed, "training"))
    unseen = outcome.score
    error = math.hypot(seen.standard_error, unseen.standard_error)
    if Difference(problem.in_own_sign(unseen.value - seen.value), error).is_clear:
        warnings.warn(
            f"the policy does much better on the training periods, at {seen.value:.4g}, than on "
            f"the test periods, at {unseen.value:.4g}. It has learned their noise, or the data "
            "have changed. Trust the second figure",
            stacklevel=3,
        )
    return seen.value
