"""Small regression trees, whose leaves are constant or linear, fitted to weighted examples.

They grow best first, as in CART (Breiman, Friedman, Olshen and Stone, 1984). Their numbers are
rounded as they will be printed, so the printed rule is the tree.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_THRESHOLDS = 32
_MOST_FEATURES = 8
_CENSORING_PASSES = 3
_WORTH_A_TERM = 0.02
"""The share of the tree's loss that a term must save."""


class Examples(NamedTuple):
    features: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    whole: bool
    """Whether the targets are whole numbers, to which a leaf then rounds."""

    def where(self, rows: np.ndarray) -> "Examples":
        return Examples(self.features[rows], self.targets[rows], self.weights[rows], self.whole)


class Leaf(NamedTuple):
    """intercept + Σ slope × feature, kept from `low` to `high`."""

    intercept: float
    slopes: tuple[tuple[int, float], ...] = ()
    low: float = -math.inf
    high: float = math.inf

    def __call__(self, features: Tensor, whole: bool) -> Tensor:
        total = torch.full_like(features[:, 0], self.intercept)
        for feature, slope in self.slopes:
            total = total + slope * features[:, feature]
        total = total.round() if whole else total
        return total.clamp(self.low, self.high) if self.slopes else total


class Split(NamedTuple):
    feature: int
    threshold: float
    below: "Tree"
    """For a feature of at most the threshold."""
    above: "Tree"

    def __call__(self, features: Tensor, whole: bool) -> Tensor:
        is_below = features[:, self.feature] <= self.threshold
        return self.below(features, whole).where(is_below, self.above(features, whole))


Tree = Leaf | Split
Place = tuple[bool, ...]
"""The way from the root: at each split, whether it goes above."""
Loss = Callable[[Examples], float]


def grow(examples: Examples, most_leaves: int, linear: bool) -> Tree:
    """With constant leaves, whole targets are taken as classes."""
    loss: Loss = _linear_loss if linear else _constant_loss
    kept = _telling_features(examples)
    leaves: dict[Place, Examples] = {(): examples._replace(features=examples.features[:, kept])}
    negligible = 1e-9 * _constant_loss(examples)
    offers: dict[Place, tuple[float, int, float]] = {(): _best_split(leaves[()], loss)}
    splits: dict[Place, tuple[int, float]] = {}
    while len(leaves) < most_leaves:
        place = max(offers, key=offers.__getitem__)
        gain, feature, threshold = offers.pop(place)
        if gain <= negligible:
            break
        splits[place] = feature, threshold
        parent = leaves.pop(place)
        for above in False, True:
            child = parent.where((parent.features[:, feature] > threshold) == above)
            leaves[*place, above] = child
            offers[*place, above] = _best_split(child, loss)
    slack = _WORTH_A_TERM * sum(map(loss, leaves.values())) + negligible

    def build(place: Place) -> Tree:
        if place not in splits:
            leaf = plainest_line(leaves[place], slack) if linear else _constant(leaves[place])
            return leaf._replace(slopes=tuple((kept[k], slope) for k, slope in leaf.slopes))
        below, above = build((*place, False)), build((*place, True))
        feature, threshold = splits[place]
        return below if below == above else Split(kept[feature], threshold, below, above)

    return build(())


def _telling_features(examples: Examples) -> list[int]:
    """Of many, those whose best split gains most."""
    count = examples.features.shape[1]
    if count <= _MOST_FEATURES:
        return list(range(count))
    alone = (examples._replace(features=examples.features[:, [k]]) for k in range(count))
    gains = [_best_split(each, _squared_loss)[0] for each in alone]
    return sorted(np.argsort(gains, kind="stable")[-_MOST_FEATURES:].tolist())


def _best_split(examples: Examples, loss: Loss) -> tuple[float, int, float]:
    """Its gain, its feature and its threshold."""
    whole_loss = loss(examples)
    best = 0.0, 0, 0.0
    for feature, values in enumerate(examples.features.T):
        for threshold in _thresholds(values, examples.weights):
            below = values <= threshold
            gain = whole_loss - loss(examples.where(below)) - loss(examples.where(~below))
            best = max(best, (gain, feature, threshold), key=lambda offer: offer[0])
    return best


def _thresholds(values: np.ndarray, weights: np.ndarray) -> list[float]:
    """Each leaves some of the values on either side."""
    distinct, places = np.unique(values, return_inverse=True)
    tried = distinct
    if len(distinct) > _THRESHOLDS:
        shares = np.bincount(places, weights).cumsum() / weights.sum()
        quantiles = shares.searchsorted(np.arange(1, _THRESHOLDS) / _THRESHOLDS)
        tried = distinct[np.union1d([0, 1], quantiles)]  # a count of 0 is often a case of its own
    found = tried.tolist()
    if (distinct % 1).any():
        found = [_rounded((a + b) / 2, (b - a) / 2) for a, b in itertools.pairwise(found)]
    return [threshold for threshold in found if distinct[0] <= threshold < distinct[-1]]


def _rounded(value: float, resolution: float) -> float:
    """To the power of ten that is at most the `resolution`."""
    return round(float(value), -math.floor(math.log10(resolution))) if resolution else float(value)


def _votes(examples: Examples) -> tuple[np.ndarray, np.ndarray]:
    classes, places = np.unique(examples.targets, return_inverse=True)
    return classes, np.bincount(places, examples.weights)


def _constant_loss(examples: Examples) -> float:
    """Gini's impurity for classes, and the squared error for amounts."""
    if not examples.whole:
        return _squared_loss(examples)
    votes = _votes(examples)[1]
    return float(votes.sum() - votes @ votes / votes.sum())


def _squared_loss(examples: Examples) -> float:
    mean = np.average(examples.targets, weights=examples.weights)
    return float(examples.weights @ (examples.targets - mean) ** 2)


def _constant(examples: Examples) -> Leaf:
    if examples.whole:
        classes, votes = _votes(examples)
        return Leaf(float(classes[votes.argmax()]))
    mean = np.average(examples.targets, weights=examples.weights)
    return Leaf(_rounded(mean, np.abs(examples.targets).max() / 1000))


def _line(examples: Examples) -> tuple[np.ndarray, np.ndarray, float]:
    """The slopes, the weights that they were fitted by, and the loss.

    The line is clipped to the targets' range, so a target at an end says only "this or beyond".
    """
    features, targets, weights, _ = examples
    low, high = targets.min(), targets.max()
    inside = (targets > low) & (targets < high)
    used = weights * inside if inside.any() and np.ptp(targets[inside]) else weights
    for _ in range(_CENSORING_PASSES):
        shares = used / used.sum()
        centred = features - shares @ features
        weighted = centred.T * shares
        slopes = np.linalg.lstsq(weighted @ centred, weighted @ targets, rcond=1e-10)[0]
        line = shares @ targets + centred @ slopes
        fitted = used
        censored = ((targets == low) & (line < low)) | ((targets == high) & (line > high))
        if censored.all() or np.array_equal(used, weights * ~censored):
            break
        used = weights * ~censored
    return slopes, fitted, float(weights @ (line.clip(low, high) - targets) ** 2)


def _linear_loss(examples: Examples) -> float:
    return _line(examples)[2]


def plainest_line(examples: Examples, slack: float) -> Leaf:
    """Without the terms that save less than the `slack`, and with two digits in each slope."""

    def using(columns: list[int]) -> Examples:
        return examples._replace(features=examples.features[:, columns])

    terms = list(range(examples.features.shape[1]))
    while terms:
        fewer = min(
            ([k for k in terms if k != dropped] for dropped in terms),
            key=lambda columns: _linear_loss(using(columns)),
        )
        if _linear_loss(using(fewer)) > _linear_loss(using(terms)) + slack:
            break
        terms = fewer
    slopes, weights, _ = _line(using(terms))
    slopes = np.array([float(f"{slope:.2g}") for slope in slopes])
    targets = examples.targets
    intercept = np.average(targets - using(terms).features @ slopes, weights=weights)
    resolution = 0.1 if examples.whole else (np.ptp(targets) or abs(targets[0])) / 100
    if not terms:
        return Leaf(round(intercept) if examples.whole else _rounded(intercept, resolution / 10))
    ends = (_rounded(end, resolution) for end in (targets.min(), targets.max()))
    pairs = tuple(zip(terms, slopes.tolist(), strict=True))
    return Leaf(_rounded(intercept, resolution), pairs, *ends)
