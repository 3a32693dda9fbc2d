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
    size: int
    """Of an observation."""
    own: Tensor
    """``[parts, entries]``: the columns of an observation that each part has. Those of the state
    come first, and then those of any recorded data."""
    state_entries: int
    common: Tensor
    """The other columns, which are the system's."""
    features: Tensor
    """``[parts, features]``: each part's static ones."""
    names: list[str]
    """Of those features, and then of the recorded columns, with what is made of each."""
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
    tested_for: Tensor
    """For each entry: a value, if the network is only told whether it has that one; or else inf."""
    windows: Tensor
    """``[levels, parts, history]``. A *level* is the mean size of one recorded column's history."""
    floors: Tensor
    """What is added to each level, so that none is 0."""
    met_levels: Tensor
    """``[levels, 2]``: about the least and the greatest in the training periods."""
    sources: list[int]
    """Each level's place among the columns of the data."""
    divisors: Tensor
    """For each entry, the level by which it is divided, or -1."""

    @property
    def number(self) -> int:
        return len(self.own)

    @property
    def inputs(self) -> tuple[int, int]:
        """The numbers that describe one part, and those of the system."""
        return self.own.shape[1] + len(self.floors) + self.features.shape[1], len(self.common)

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

    def levels(self, observations: Tensor) -> Tensor:
        """``[rows, parts, levels + 1]``. The last is 1, so that a divisor of -1 does nothing."""
        found = observations[:, self.windows].abs().mean(3).mT + self.floors.to(observations)
        return torch.nn.functional.pad(found, (0, 1), value=1.0)

    def split(
        self, observations: Tensor, levels: Tensor, divisors: Tensor, met: Tensor
    ) -> tuple[Tensor, Tensor]:
        """A network's inputs: ``[rows, parts, inputs]``, and the system's ``[rows, inputs]``.

        A part has its entries, the logarithms of its levels, and its static features.

        Args:
            divisors: for the parts' entries, and then the system's, which take the mean level.
            met: bounds on the levels that are shown, so that a network never extrapolates in them.
        """
        own, common = observations[:, self.own], observations[:, self.common]
        if self.own.shape[1] > self.state_entries:
            tested_for = self.tested_for.to(own)
            divided = own / levels[..., divisors[: own.shape[2]]]
            own = divided.where(tested_for.isinf(), (own == tested_for).to(own))
            common = common / levels.mean(1)[:, divisors[own.shape[2] :]]
        features = self.features.to(own).expand(own.shape[0], -1, -1)
        return torch.cat([own, levels[..., :-1].clamp(*met.T).log(), features], 2), common

    def join(self, parts: Tensor, system: Tensor) -> Tensor:
        """The scores, from ``[rows, parts, channels]`` and ``[rows, channels]``."""
        return torch.cat([parts.flatten(1), system], 1)[:, self.places]

    def matches(self, other: "Parts") -> bool:
        pairs: Any = zip(self, other, strict=True)
        return all(a.equal(b) if isinstance(a, Tensor) else a == b for a, b in pairs)
