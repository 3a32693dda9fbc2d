"""What an action is. Each kind has one file, and this one picks among them."""

from typing import Any

import numpy as np
from torch import Tensor

from torchsa.actions.base import ActionSpace, Randomness
from torchsa.actions.choice import Choice
from torchsa.actions.decisions import Decisions
from torchsa.actions.numbered import Numbered
from torchsa.actions.product import Product
from torchsa.actions.real import Real
from torchsa.actions.whole import Integer, MultiBinary
from torchsa.core.checks import integer

__all__ = [
    "ActionSpace",
    "Choice",
    "Decisions",
    "Integer",
    "MultiBinary",
    "Numbered",
    "Product",
    "Randomness",
    "Real",
    "declared_space",
    "logged_space",
]


def declared_space(num_actions: Any, action_size: Any, action_bounds: Any) -> ActionSpace:
    """The space that a problem describes with these members."""
    if num_actions is None:
        return Real.declared(action_size, action_bounds)
    if np.ndim(num_actions) == 1:
        return Decisions(np.asarray(num_actions).tolist())
    return Choice(integer(num_actions, "num_actions"))


def logged_space(actions: Tensor) -> ActionSpace:
    """The space of ``actions[chain, step]`` from a log, which describes none."""
    if actions.is_floating_point():
        return Real.declared(actions[0, 0].numel())
    return Numbered(None)
