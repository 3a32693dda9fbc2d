"""What a torch distribution really is, beneath its wrappers and whatever its parents are."""

import copy
from typing import Any, TypeGuard, TypeVar

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, OneHotCategorical

from torchsa.core.errors import InputError
from torchsa.core.graphs import moves
from torchsa.numerics.generators import parameters_of, seeded

Family = TypeVar("Family", bound=Distribution)

_TRIAL_DRAWS = 32
_UNDERFLOW = 1e-6
"""A probability that has only been rounded to 0 or 1 has a slope below this."""


def unwrapped(law: Distribution) -> Distribution:
    """The distribution inside any `Independent` wrappers."""
    while is_a(law, Independent):
        law = law.base_dist
    return law


def is_a(law: Distribution, family: type[Family]) -> TypeGuard[Family]:
    """As `isinstance`, but False for a subclass that draws otherwise."""
    return isinstance(law, family) and draws_as(law, family)


def stock_family(law: Distribution) -> type[Distribution]:
    """The nearest of its classes that is torch's own."""
    return next(kind for kind in type(law).__mro__ if kind.__module__.startswith("torch."))


def draws_as(law: Distribution, parent: type) -> bool:
    """Whether it inherits the parent's draws, or gives the same ones from the same seed."""
    methods = [name for name in ("sample", "rsample") if not _inherits(law, parent, name)]
    if not methods:
        return True
    twin = _as_parent(law, parent)

    def draws(source: Distribution, method: str) -> Tensor:
        with torch.no_grad(), seeded(0, parameters_of(law)):
            return getattr(source, method)(torch.Size([_TRIAL_DRAWS]))

    try:
        for method in methods:
            theirs = draws(twin, method if twin.has_rsample else "sample")
            if not draws(law, method).equal(theirs):
                return False
    except (AttributeError, RuntimeError, TypeError, ValueError):
        return False
    return weighs_as(law, parent)  # for a value too rare to have been drawn


def weighs_as(law: Distribution, parent: type) -> bool:
    """Whether it gives the parent's probability to each value, where those can be listed."""
    if not law.has_enumerate_support or _inherits(law, parent, "log_prob"):
        return True
    try:
        twin = _as_parent(law, parent)
        values = twin.enumerate_support()
        return torch.allclose(law.log_prob(values).exp(), twin.log_prob(values).exp(), atol=1e-5)
    except (AttributeError, RuntimeError, TypeError, ValueError):
        return False


def _inherits(law: Distribution, parent: type, method: str) -> bool:
    return getattr(type(law), method) is getattr(parent, method)


def _as_parent(law: Distribution, parent: type) -> Distribution:
    twin = copy.copy(law)
    twin.__class__ = parent
    return twin


def check_density(law: Distribution) -> None:
    """Refuse a subclass that changes how its parent draws, and keeps its parent's density."""
    family = unwrapped(law)
    parent = stock_family(family)
    if _inherits(family, parent, "log_prob") and not draws_as(family, parent):
        raise InputError(
            f"{type(family).__name__} draws otherwise than {parent.__name__}, but inherits its "
            "log_prob; give it its own, or use a TransformedDistribution"
        )


def check_actions(law: Distribution) -> None:
    """A policy's numbered actions are drawn from its `probs`, and others by its own methods."""
    family = unwrapped(law)
    parent = next((kind for kind in (Bernoulli, Categorical) if isinstance(family, kind)), None)
    if parent is None:
        check_density(law)
    elif not weighs_as(family, parent):
        raise InputError(
            f"the policy's {type(family).__name__} weighs its values otherwise than its probs; "
            "return a plain Categorical over all the actions, with -inf as a masked one's logit"
        )


def support_of(law: Distribution) -> Any:
    """The constraint on each entry, or None if it states none."""
    try:
        support = law.support
    except NotImplementedError:
        return None
    while hasattr(support, "base_constraint"):
        support = support.base_constraint  # type: ignore[union-attr]
    return support


def given_as(law: Distribution) -> str | None:
    """Which of ``"logits"`` and ``"probs"`` it was built from. Torch adds the other on demand."""
    if isinstance(law, OneHotCategorical):
        law = law._categorical  # noqa: SLF001
    return next((name for name in vars(law) if name in ("logits", "probs")), None)


def table_of(law: Any) -> Tensor:
    """``[..., values]``: the probabilities of a Bernoulli, categorical or one-hot variable."""
    if isinstance(law, Bernoulli):
        return torch.stack([1 - law.probs, law.probs], -1)
    return law.probs


def reachable(law: Distribution, table: Tensor) -> Tensor:
    """Which values have a probability above 0, or one that a step could raise from 0.

    The slope in such a probability needs its value's cost. A masked value must not be tried.
    """
    possible = table > 0
    if given_as(law) == "probs" and leaves_zero(table):
        return torch.ones_like(possible)
    return possible


def leaves_zero(chances: Tensor) -> bool:
    """Whether any of these is exactly 0, and has a slope."""
    try:
        return chances.requires_grad and moves(chances[chances == 0], _UNDERFLOW)
    except RuntimeError:  # a compiled network allows no extra pass; its zeros are taken for masks
        return False
