"""The `mask` argument of the ready-made policies."""

from typing import Any, TypeVar

from torch.distributions import Distribution

from torchsa.actions import declared_space
from torchsa.core.checks import as_mask

Law = TypeVar("Law", bound=Distribution)


def under_mask(distribution: Law, mask: Any, num_actions: Any = None) -> Law:
    """Conditioned on the actions that `mask` allows. Several decisions need their `num_actions`."""
    if mask is None:
        return distribution
    given: Any = distribution
    space = declared_space(num_actions or given.param_shape[-1], None, None)
    masks = as_mask(mask, "mask").expand(*distribution.batch_shape, -1)
    space.check_masks(masks)
    restricted: Any = space.restrict(distribution, masks)
    return restricted
