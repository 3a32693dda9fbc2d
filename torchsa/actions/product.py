"""Any decisions side by side, which a policy makes by scoring them."""

import itertools
import pickle
from collections.abc import Callable, Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.actions.base import ActionSpace, Randomness
from torchsa.actions.choice import Choice
from torchsa.actions.declaring import Side
from torchsa.actions.real import Real
from torchsa.core.checks import as_floats, check_finite
from torchsa.core.errors import InputError
from torchsa.core.policy import Certain, check_output, not_actions

Decision = Real | Choice
_ONE = torch.zeros(1)


class Place(NamedTuple):
    """Where one decision lies in a row of actions, of scores, and of all the sides."""

    decision: Decision
    actions: slice
    scores: slice
    sides: tuple[slice, ...]


class Product(ActionSpace):
    """Actions are ``[rows, size]`` in float64, with a choice as its place among the values.

    A policy gives a distribution whose mean holds the *scores*: one for each amount or flag, and
    one for each value of each choice. Each decision decodes its own, and nothing is drawn. A row of
    the masks holds the sides that depend on the state.

    Args:
        decisions: by what messages call them.
        mask: for a lone choice or lone flags, the function that says which are allowed.

    Attributes:
        functions: those of the state, by name, each with the length of its part of a mask.
        constants: the other sides. They follow the mask in a row of all the sides.
    """

    is_decoded = True

    def __init__(self, decisions: Mapping[str, Decision], mask: Any = None) -> None:
        sides = {name: _named_sides(name, decision, mask) for name, decision in decisions.items()}
        every = {key: side for own in sides.values() for key, side in own.items()}
        self.functions: dict[str, tuple[Callable[[Any], Any], int]] = {
            key: (side, length) for key, (side, length) in every.items() if callable(side)
        }
        constants = {key: side for key, (side, _) in every.items() if not callable(side)}
        self.mask_size = sum(length for _, length in self.functions.values())
        self.constants = torch.cat([torch.zeros(0).double(), *constants.values()])

        side_at = _slices({key: every[key][1] for key in [*self.functions, *constants]})
        action_at = _slices({name: each.size for name, each in decisions.items()})
        score_at = _slices({name: each.size * each.width for name, each in decisions.items()})
        self.places: dict[str, Place] = {}
        for name, decision in decisions.items():
            own_sides = tuple(side_at[key] for key in sides[name])
            self.places[name] = Place(decision, action_at[name], score_at[name], own_sides)
        self.size = sum(each.size for each in decisions.values())
        self.score_size = sum(each.size * each.width for each in decisions.values())

    def __getstate__(self) -> bytes:
        """A bound is often a lambda."""
        import cloudpickle

        return cloudpickle.dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def with_sides(
        self, masks: Tensor | None, like: Tensor
    ) -> Iterator[tuple[Place, list[Tensor]]]:
        """Each decision, and its sides for as many rows as `like` has."""
        sides = self.constants.to(like.device).expand(like.shape[0], -1)
        if self.mask_size:
            assert masks is not None
            sides = torch.cat([masks.to(sides), sides], 1)
        for place in self.places.values():
            yield place, [sides[:, columns] for columns in place.sides]

    def reach(self, masks: Tensor | None) -> tuple[Tensor, Tensor]:
        """The least and the greatest useful value of each score, over the rows of `masks`.

        Entries that share a budget reach twice their even share, and what is no amount reaches ±1.
        """
        least, most = torch.tensor([[-1.0], [1.0]]).double().repeat(1, self.score_size)
        for place, (low, high, max_sum) in self.with_sides(masks, _ONE if masks is None else masks):
            if place.decision.continuous:
                share = ((max_sum - low.sum(1, keepdim=True)) / place.decision.size).nan_to_num()
                least[place.scores] = low.amin(0)
                useful = high.minimum(low + 2 * share).where(max_sum < inf, high)
                most[place.scores] = useful.amax(0)
        return least, most

    def example(self, rows: int, masks: Tensor | None = None) -> Tensor:
        return self.decode(torch.zeros(rows, self.score_size), masks)

    def decode(self, scores: Tensor, masks: Tensor | None) -> Tensor:
        scores = scores.double()
        pairs = self.with_sides(masks, scores)
        return torch.cat([at.decision.decode(scores[:, at.scores], *s) for at, s in pairs], 1)

    def choose(
        self, distribution: Distribution, masks: Tensor | None, randomness: Randomness | None
    ) -> Tensor:
        if isinstance(distribution, Certain):
            return self.from_rule(distribution.actions, masks)
        scores = self.scores(distribution)
        check_output(scores)
        return self.decode(scores, masks)

    def restrict(self, distribution: Distribution, masks: Tensor) -> Distribution:
        """Scores know no bounds. Those apply as they are decoded."""
        return distribution

    def scores(self, distribution: Distribution) -> Tensor:
        shape = distribution.batch_shape + distribution.event_shape
        if isinstance(distribution, Certain) or shape[1:] != (self.score_size,):
            raise InputError(
                f"for these decisions a module must return Normal(scores, 1), with scores of "
                f"shape [n, {self.score_size}], not a {type(distribution).__name__} of shape "
                f"{list(shape)}; or use SharedPolicy(problem, network=your_module)"
            )
        return distribution.mean

    def from_rule(self, actions: Tensor, masks: Tensor | None) -> Tensor:
        if actions[0].numel() != self.size:
            raise not_actions(actions, f"{self.size} numbers a row")
        check_finite(actions, "a rule's actions")
        actions = actions.double().reshape(-1, self.size)
        pairs = self.with_sides(masks, actions)
        return torch.cat([at.decision.checked(actions[:, at.actions], *s) for at, s in pairs], 1)

    def misfit(self, distribution: Distribution, actions: Tensor, masks: Tensor | None) -> Tensor:
        """A loss that is least where the scores decode to these actions."""
        scores = self.scores(distribution).double()
        actions = actions.to(scores)
        losses = [
            at.decision.misfit(scores[:, at.scores], actions[:, at.actions], low, high)
            for at, (low, high, _) in self.with_sides(masks, scores)
        ]
        return torch.stack(losses).sum()

    def read_masks(self, given: Any, name: str, *rows: int) -> Tensor:
        masks = as_floats(given, name).double()
        shape = [*rows, self.mask_size]
        if list(masks.shape) != shape or not self.mask_size:
            raise InputError(
                f"{name} must have shape {shape}, with the values of {list(self.functions)} side "
                f"by side, not {list(masks.shape)}"
            )
        self.check_masks(masks.reshape(-1, self.mask_size))
        return masks

    def check_masks(self, masks: Tensor) -> None:
        pairs = self.with_sides(masks, masks)
        for name, (place, (low, high, max_sum)) in zip(self.places, pairs, strict=True):
            place.decision.check_sides(low, high, max_sum, name)

    def log_prob(self, distribution: Distribution, actions: Tensor) -> Tensor:
        raise InputError(
            "these decisions are decoded from scores, and so have no probability to differentiate; "
            "use PerturbationLoss, as train does by default"
        )


def _named_sides(name: str, decision: Decision, mask: Any) -> dict[str, tuple[Side, int]]:
    """Its low, high and max_sum, each with its length. A `mask` takes the place of high."""
    low, high, max_sum = decision.sides
    scores = decision.size * decision.width
    high_name, high = (f"high of {name}", high) if mask is None else ("action_mask", mask)
    return {
        f"low of {name}": (low, scores),
        high_name: (high, scores),
        f"max_sum of {name}": (max_sum, 1),
    }


def _slices(lengths: dict[str, int]) -> dict[str, slice]:
    """Where each lies, when they are put side by side."""
    edges = itertools.pairwise(itertools.accumulate(lengths.values(), initial=0))
    return {name: slice(*ends) for name, ends in zip(lengths, edges, strict=True)}
