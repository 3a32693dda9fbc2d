"""The distributions of an expectation, seen as variables of separate problems."""

import copy
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Categorical,
    Distribution,
    OneHotCategorical,
    TransformedDistribution,
)

from torchsa.actions import densities
from torchsa.actions.categorical import inverted
from torchsa.core.errors import InputError
from torchsa.core.families import given_as, is_a, unwrapped
from torchsa.core.modes import is_half, widened
from torchsa.numerics.generators import parameters_of, seeded

Laws = Distribution | Sequence[Distribution] | Mapping[Any, Distribution]


class Law:
    """One distribution. Its variables are the entries of the batch inside any `Independent`.

    Attributes:
        family: the distribution of those variables, in float32 at least.
        dtype: of the caller's parameters, and so of the draws that the cost expects.
        variables: how many belong to each problem.
    """

    def __init__(self, distribution: Distribution, problems: int) -> None:
        given = unwrapped(distribution)
        floats = [part for part in parameters_of(given) if part.is_floating_point()]
        like = floats[0] if floats else torch.zeros(())
        self.dtype = like.dtype
        self.device = like.device
        self.family = _widened(given) if any(map(is_half, floats)) else given
        self.shape = given.batch_shape + given.event_shape
        if not self.shape.numel():
            raise InputError("the distribution's batch is empty")
        self.problems = problems
        self.variables = given.batch_shape.numel() // problems

    @property
    def name(self) -> str:
        return type(self.family).__name__

    @cached_property
    def is_choice(self) -> bool:
        """Whether each variable takes one of a few values, whose probabilities are a table."""
        return any(is_a(self.family, kind) for kind in (Bernoulli, Categorical, OneHotCategorical))

    @cached_property
    def is_learned(self) -> bool:
        """Whether it needs a gradient. A transform or a subclass may hold parameters unseen."""
        tensors = parameters_of(self.family)
        if not torch.is_grad_enabled():
            return False
        if any(part.requires_grad for part in tensors):
            return True
        if _is_plain(self.family):
            return False
        try:
            with seeded(0, tensors):
                return self.log_probs(self.family.sample(torch.Size([1]))).requires_grad
        except (NotImplementedError, ValueError):
            return True

    def by_variable(self, x: Tensor) -> Tensor:
        """``[n, problems, variables, entries]``, from anything shaped as n draws or as a batch."""
        return x.reshape(len(x), self.problems, self.variables, -1)

    def log_probs(self, x: Tensor) -> Tensor:
        """``[n, problems, variables]``."""
        return self.by_variable(densities.entrywise(self.family, x)).sum(-1)

    def quantiles(self, levels: Tensor) -> Tensor:
        """The draws of a choice at these levels in [0, 1), which are ``[n, *batch_shape]``."""
        chances = self.family.probs.detach()  # type: ignore[attr-defined]
        if isinstance(self.family, Bernoulli):
            return (levels < chances).to(chances)
        return self.from_indices(inverted(chances, levels[..., None]))

    def from_indices(self, indices: Tensor) -> Tensor:
        """The draws that are at these places in the family's support."""
        indices = indices.reshape(len(indices), *self.family.batch_shape)
        if isinstance(self.family, Categorical):
            return indices
        like = parameters_of(self.family)[0]
        if isinstance(self.family, OneHotCategorical):
            values = torch.arange(self.shape[-1], device=indices.device)
            return (indices[..., None] == values).to(like)
        return indices.to(like)

    def for_cost(self, x: Tensor) -> Tensor:
        """A copy, since the cost may write to it, in the caller's half precision if need be."""
        is_narrower = x.is_floating_point() and self.dtype.itemsize < 4
        return x.to(self.dtype if is_narrower else x.dtype, copy=True)


def _is_plain(law: Distribution) -> bool:
    """Whether it is torch's own, and all its parameters are attributes of it or of its parts."""
    parts = [value for value in vars(law).values() if isinstance(value, Distribution)]
    is_stock = type(law).__module__.startswith("torch.")
    return is_stock and not isinstance(law, TransformedDistribution) and all(map(_is_plain, parts))


def _widened(law: Distribution) -> Distribution:
    """A copy in float32. In half precision, draws and densities are too coarse to agree."""
    if not _is_plain(law):
        return law
    twin = copy.copy(law)
    vars(twin).pop("probs" if given_as(law) == "logits" else "logits", None)
    for name, value in list(vars(twin).items()):
        if isinstance(value, Distribution):
            vars(twin)[name] = _widened(value)
        elif isinstance(value, Tensor):
            vars(twin)[name] = widened(value)
    return twin


def listed(given: Laws) -> list[Distribution]:
    """One distribution, or those of a tuple or a dict."""
    parts: list[Any] = [given]
    if isinstance(given, Mapping | tuple | list) and given:
        parts = list(given.values() if isinstance(given, Mapping) else given)
    for part in parts:
        if not isinstance(part, Distribution):
            raise InputError(
                "call expectation(cost, distribution) with a torch distribution, or a tuple or "
                f"dict of them, not {type(part).__name__}"
            )
    return parts


def arranged_as(given: Any, draws: list[Tensor]) -> Any:
    """The inverse of `listed`, for a draw from each."""
    if isinstance(given, Distribution):
        return draws[0]
    if isinstance(given, Mapping):
        return dict(zip(given, draws, strict=True))
    return given._make(draws) if hasattr(given, "_make") else tuple(draws)
