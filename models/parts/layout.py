"""Which entries of an observation, and which scores, belong to which part."""

import itertools
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Kind(NamedTuple):
    """Consecutive channels: the parts' or the system's, and amounts or else discrete."""

    of_parts: bool
    are_amounts: bool
    channels: range


class Parts(NamedTuple):
    """A system that declares no parts is one part, which owns everything.

    A *channel* is one kind of score: one that every part has, or one of the whole system's.
    """

    declared: bool
    own: Tensor
    """``[parts, entries]``: the columns of an observation that each part has."""
    common: Tensor
    """The other columns, which are the system's."""
    features: Tensor
    """``[parts, features]``: each part's static ones."""
    feature_names: list[str]
    places: Tensor
    """For each score, its place among the parts' channels, part by part, and then the system's."""
    part_channels: int
    system_channels: int
    low: Tensor
    """The least useful value of each score, as `high` is the greatest."""
    high: Tensor
    amounts: tuple[int, int]
    """How many of the parts' channels, and of the system's, are amounts. Those come first."""
    sizes: Tensor
    """The mean size of each common entry under random actions."""

    @property
    def number(self) -> int:
        return len(self.own)

    @property
    def inputs(self) -> tuple[int, int]:
        """The numbers that describe one part, and those of the system."""
        return self.own.shape[1] + self.features.shape[1], len(self.common)

    @property
    def channels(self) -> Tensor:
        """That of each score. The system's follow the parts'."""
        beyond = self.places - self.number * self.part_channels
        within = self.places % max(1, self.part_channels)
        return within.where(beyond < 0, self.part_channels + beyond)

    @property
    def kinds(self) -> list[Kind]:
        """Those that have any channel."""
        split = self.part_channels
        edges = 0, self.amounts[0], split, split + self.amounts[1], split + self.system_channels
        ranges = enumerate(itertools.starmap(range, itertools.pairwise(edges)))
        return [Kind(k < 2, k % 2 == 0, channels) for k, channels in ranges if channels]

    def split(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """``[rows, parts, inputs]``, with the static features last, and ``[rows, inputs]``."""
        features = self.features.to(observations).expand(len(observations), -1, -1)
        own = torch.cat([observations[:, self.own], features], 2)
        return own, observations[:, self.common]

    def join(self, parts: Tensor, system: Tensor) -> Tensor:
        """The scores, from ``[rows, parts, channels]`` and ``[rows, channels]``."""
        return torch.cat([parts.flatten(1), system], 1)[:, self.places]

    def matches(self, other: "Parts") -> bool:
        pairs: Any = zip(self, other, strict=True)
        return all(a.equal(b) if isinstance(a, Tensor) else a == b for a, b in pairs)
