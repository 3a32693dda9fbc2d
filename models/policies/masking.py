"""The `mask` argument of the ready-made policies."""

import contextlib
from typing import Any, TypeVar

from torch.distributions import Distribution

from torchsa.actions import declared_space
from torchsa.core.checks import as_tensor

Law = TypeVar("Law", bound=Distribution)


def under_mask(distribution: Law, mask: Any, num_actions: Any = None) -> Law:
    """Conditioned on the actions that `mask` allows. Several decisions need their `num_actions`."""
    if mask is None:
        return distribution
    given: Any = distribution
    space = declared_space(num_actions or given.param_shape[-1], None, None)
    rows = distribution.batch_shape
    masks = as_tensor(mask, "mask")
    with contextlib.suppress(RuntimeError):  # one mask may serve all the rows
        masks = masks.expand(*rows, -1)
    masks = space.read_masks(masks, "mask", *rows)
    restricted: Any = space.restrict(distribution, masks)
    return restricted
