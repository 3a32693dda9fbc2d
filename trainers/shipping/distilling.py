"""From a policy to a rule that a person can read."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.analysis.paired import Difference
from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.core.memory import has_memory
from torchsa.core.path import Path
from torchsa.core.policy import Likeliest
from torchsa.io.tables import Table
from torchsa.models.adapting import as_problem
from torchsa.models.problem import Problem, Unsettled
from torchsa.models.scores.limits import warn_of_broken
from torchsa.numerics.random import derive_seed, resolve_seed
from torchsa.trainers.rules.contrasts import Compared
from torchsa.trainers.shipping import mistakes
from torchsa.trainers.shipping.forms import feature_rows, features_of
from torchsa.trainers.shipping.tree_policy import Decider, Entry, TreePolicy, entries_of
from torchsa.trainers.shipping.trees import Examples, Leaf, grow, plainest_line
from torchsa.trainers.shipping.writing import code_of

_MOST_LEAVES = 256
_MOST_ENTRIES = 16
_MOST_FEATURES = 1000
_FITTED_ROWS = 4096
_FAR = 1e9


@dataclass(frozen=True, kw_only=True, repr=False)
class Distilled(Compared):
    """What `distill` found: the rule's `Score`, and its `difference` from the policy's."""

    act: Callable[..., Tensor]
    """``act(observations)``: the rule, on a batch."""
    code: str
    """Python that defines ``rule(state)``, for one state, and imports nothing."""

    def tables(self) -> list[Table]:
        return [*super().tables(), Table((), [[line] for line in self.code.splitlines()])]


@torch.no_grad()
def distill(
    problem: Any, policy: Any, *, max_leaf_nodes: int = 8, seed: int | None = 0
) -> Distilled:
    """Fit a small tree to a policy, and score both on the same noise.

    The tree imitates the policy in the states that it visits, each weighted by what a mistake there
    costs (Bastani, Pu and Solar-Lezama, 2018). Its leaves are constants or clipped linear
    functions, whichever does better in simulation.

    Args:
        problem: whatever `train` takes, with at most 16 numbers in an action. Each gets a tree.
        policy: a module, a rule, or a result of `train`.
        max_leaf_nodes: the most cases that a tree tells apart.

    >>> from torchsa.models import problems
    >>> shop = problems.LostSales()
    >>> abs(distill(shop, shop.rule, max_leaf_nodes=2).difference) < 0.02
    True
    """
    problem = as_problem(problem)
    policy = problem.as_policy(policy)
    most_leaves = integer(max_leaf_nodes, "max_leaf_nodes", most=_MOST_LEAVES)
    seed = resolve_seed(seed)
    _check_readable(problem, policy)
    path = mistakes.follow(problem, policy, derive_seed(seed, 0))
    visited = mistakes.distinct(problem, path)
    plain, with_lines = _fitted(problem, path, visited, most_leaves)
    rule = _better(problem, plain, with_lines, seed)
    _warn_if_forbidden(problem, visited, rule)
    contrast = problem.contrast(policy, Likeliest(rule), seed=derive_seed(seed, 2))
    warn_of_broken(contrast.second.verdicts, "the rule may need more leaves", stacklevel=3)
    return Distilled(
        **vars(contrast.second),
        difference=problem.in_own_sign(contrast.excess),
        difference_error=contrast.error,
        act=problem.controller(Likeliest(rule)),
        code=code_of(problem, rule),
    )


def _check_readable(problem: Problem, policy: Any) -> None:
    if has_memory(policy):
        raise InputError(
            "a rule of the state cannot stand for a policy with memory; keep what it must remember "
            "in the state, and train again"
        )
    space = problem.action_space
    count = getattr(space, "size", None) or len(getattr(space, "counts", [0]))
    is_wide = not problem.num_states and problem.observation_size > _MOST_FEATURES
    if count > _MOST_ENTRIES or is_wide:
        raise InputError(
            f"a readable rule has at most {_MOST_ENTRIES} numbers in an action, and "
            f"{_MOST_FEATURES:,} in a state. For a larger system, see draw_policy for the form of "
            "a rule, and give that to tune_rule"
        )


def _fitted(
    problem: Problem, path: Path, visited: mistakes.Visited, most_leaves: int
) -> list[TreePolicy]:
    """The policy with constant leaves, and the one with linear leaves."""
    features = features_of(problem, visited.observations.reshape(len(visited.actions), -1).double())
    rows = feature_rows(features, visited.observations)
    forests: list[list[Decider]] = [[], []]
    for column, entry in enumerate(entries_of(problem, visited.actions.shape[1])):
        weights = mistakes.weights_of(problem, path, visited, column, entry)
        targets = visited.actions[:, column] + entry.offset
        examples = Examples(rows.numpy(), targets.numpy(), weights.numpy(), entry.whole)
        for forest, linear in zip(forests, (False, entry.values is None), strict=True):
            tree = grow(_thinned(examples), most_leaves, linear)
            forest.append(_bounded(Decider(entry, tree), problem, visited, rows, column))
    return [TreePolicy(problem, features, forest) for forest in forests]


def _thinned(examples: Examples) -> Examples:
    """A systematic sample, in proportion to the weights."""
    if len(examples.targets) <= _FITTED_ROWS:
        return examples
    sums = examples.weights.cumsum()
    levels = (np.arange(_FITTED_ROWS) + 1 / 2) * sums[-1] / _FITTED_ROWS
    rows, counts = np.unique(sums.searchsorted(levels), return_counts=True)
    return examples.where(rows)._replace(weights=counts.astype(float))


def _bounded(
    decider: Decider, problem: Problem, visited: mistakes.Visited, rows: Tensor, column: int
) -> Decider:
    """With the least or the greatest allowed value, if the tree passes it and it is linear."""
    entry = decider.entry
    bounds: list[Leaf | None] = []
    for side in -1, 1:
        far = visited.actions.clone()
        far[:, column] = side * _FAR
        ends = mistakes.allowed(problem, visited, far)[:, column]
        line = None
        if entry.values is None and (side * (decider(rows) - ends) > 0).any():
            line = _exact_line(rows, ends + entry.offset, entry)
        bounds.append(line)
    return Decider(entry, decider.tree, *bounds)


def _exact_line(rows: Tensor, targets: Tensor, entry: Entry) -> Leaf | None:
    examples = Examples(rows.numpy(), targets.numpy(), np.ones(len(rows)), entry.whole)
    line = plainest_line(_thinned(examples), 1e-9)
    line = line._replace(low=targets.min().item(), high=targets.max().item())
    return line if line(rows, entry.whole).allclose(targets) else None


def _better(problem: Problem, plain: TreePolicy, linear: TreePolicy, seed: int) -> TreePolicy:
    """Keeping the limits comes first. Then linear leaves must earn their place."""
    if plain.deciders == linear.deciders:
        return plain
    with warnings.catch_warnings(action="ignore", category=Unsettled):
        found = problem.on_periods("validation").contrast(
            Likeliest(linear), Likeliest(plain), seed=derive_seed(seed, 1)
        )
    if found.first.feasible != found.second.feasible:
        return linear if found.first.feasible else plain
    return linear if Difference(found.excess, found.error).is_likely else plain


def _warn_if_forbidden(problem: Problem, visited: mistakes.Visited, rule: TreePolicy) -> None:
    actions = rule.actions(visited.observations)
    forbidden = ~mistakes.allowed(problem, visited, actions).isclose(actions).all(1)
    if forbidden.any():
        share = visited.counts[forbidden].sum() / visited.counts.sum()
        warnings.warn(
            f"the rule's code breaks a mask, a bound or a budget at {share:.2%} of the steps. Its "
            "act and its score take the nearest allowed action there. Do the same, or give the "
            "rule more leaves",
            stacklevel=4,
        )
