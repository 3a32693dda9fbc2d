"""A tree for each number of an action, as a policy."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Normal

from torchsa.actions import ActionSpace, Choice, MultiBinary, Product
from torchsa.models.problem import Problem
from torchsa.models.scores.metrics import numbered_names
from torchsa.trainers.shipping.forms import Feature, feature_rows
from torchsa.trainers.shipping.trees import Leaf, Tree

_SHARP = 2000
"""Logits that are so far apart leave no chance to the lower one."""


class Entry(NamedTuple):
    """One number of an action."""

    name: str
    whole: bool
    offset: int = 0
    """What a tree's value is, beyond the number in an action's row."""
    values: tuple[Any, ...] | None = None
    """What the numbers stand for, unless those are the whole numbers from the offset on."""


def entries_of(problem: Problem, count: int) -> list[Entry]:
    space = problem.action_space
    whole = [not space.continuous] * count
    if isinstance(space, Product):
        decisions = (place.decision for place in space.places.values())
        whole = [getattr(each, "whole", True) for each in decisions for _ in range(each.size)]
    names = problem.action_names or numbered_names("action", count)
    entries = list(map(Entry, names, whole))
    for column, values in enumerate(problem.action_values or ()):
        first = values[0] if values else None
        if values and isinstance(first, int) and values == tuple(range(first, first + len(values))):
            entries[column] = entries[column]._replace(offset=first)
        else:
            entries[column] = entries[column]._replace(values=values)
    return entries


def nearest_to(space: ActionSpace, actions: Tensor, allowed: Tensor | None = None) -> Distribution:
    """A distribution whose likeliest allowed action is the nearest to ``[rows, numbers]``."""

    def closeness(wanted: Tensor, count: int) -> Tensor:
        return -_SHARP * (torch.arange(count) - wanted[..., None] + 1 / 4).abs()  # a tie goes down

    if isinstance(space, Product):
        scores = []
        for decision, columns, *_ in space.places.values():
            own = actions[:, columns]
            if isinstance(decision, Choice):
                own = closeness(own, decision.width).flatten(1)
            scores.append(own - 1 / 2 if isinstance(decision, MultiBinary) else own)
        return Normal(torch.cat(scores, 1), 1.0, validate_args=False)
    if not (counts := space.num_actions):
        return Normal(actions, torch.finfo().tiny, validate_args=False)
    if isinstance(counts, tuple):
        return Categorical(logits=closeness(actions, max(counts)), validate_args=False)
    logits = closeness(actions[:, 0], counts)
    if allowed is not None:
        logits = logits.where(allowed, -math.inf)
    return Categorical(logits=logits, validate_args=False)


class Decider(NamedTuple):
    """Gives one entry of the action: a tree's value, within any bounds that follow the state."""

    entry: Entry
    tree: Tree
    low: Leaf | None = None
    high: Leaf | None = None

    def __call__(self, features: Tensor) -> Tensor:
        value = self.tree(features, self.entry.whole)
        for bound, side in (self.low, torch.maximum), (self.high, torch.minimum):
            value = value if bound is None else side(value, bound(features, self.entry.whole))
        return value - self.entry.offset


class TreePolicy(nn.Module):
    """A policy of decision trees. Where their action is forbidden, it takes the nearest allowed."""

    def __init__(self, problem: Problem, features: list[Feature], deciders: list[Decider]) -> None:
        super().__init__()
        self.features = features
        self.deciders = deciders
        self._space = problem.action_space
        self._mask = problem.mask

    def actions(self, observations: Tensor) -> Tensor:
        features = feature_rows(self.features, observations)
        return torch.stack([decider(features) for decider in self.deciders], 1)

    def forward(self, observations: Tensor) -> Distribution:
        allowed = None if self._mask is None else self._mask[observations]
        return nearest_to(self._space, self.actions(observations), allowed)
