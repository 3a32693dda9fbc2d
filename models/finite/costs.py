"""Reading a finite model's costs, in any of the shapes that they come in."""

from typing import Any

import numpy as np
import torch

from torchsa.core.checks import as_doubles, check_finite, check_shape, first, to_numpy
from torchsa.core.errors import InputError
from torchsa.models.finite.outcomes import Entries, PerEntry, is_sparse, read_array


def read_costs(
    given: Any, name: str, entries: Entries, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A cost for each of `entries`, and the `mask` less the actions whose cost is infinite.

    `name` is "costs", or "rewards", which are negated. Those of masked actions may be anything.
    """
    sign = -1.0 if name == "rewards" else 1.0
    if isinstance(given, PerEntry):
        check_finite(torch.from_numpy(given.values), name)
        return 0.0 + sign * given.values, mask
    states, actions = mask.shape
    table = None if is_sparse(given) else as_doubles(given, name)
    if table is None:
        array = read_array(given, name)
        if array.shape == entries.shape:
            return _by_entry(0.0 + sign * array.at(entries), name, entries, mask)
        check_shape(torch.empty(array.shape, device="meta"), name, states=states, actions=actions)
        table = torch.from_numpy(array.dense())
    if table.shape == entries.shape:
        values = table.numpy()[entries.action, entries.state, entries.target]
        return _by_entry(0.0 + sign * values, name, entries, mask)
    if table.shape == (states,):
        table = table[:, None].expand(states, actions)
    check_shape(table, name, states=states, actions=actions)
    costs = 0.0 + sign * to_numpy(table)
    mask = _without(costs == np.inf, mask, name)
    check_finite(table.where(torch.from_numpy(mask), 0), name)
    return costs[entries.state, entries.action], mask


def _by_entry(
    costs: np.ndarray, name: str, entries: Entries, mask: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    forbidden = np.zeros_like(mask)
    infinite = costs == np.inf
    forbidden[entries.state[infinite], entries.action[infinite]] = True
    mask = _without(forbidden, mask, name)
    wrong = ~np.isfinite(costs) & mask[entries.state, entries.action]
    if wrong.any():
        (at,) = first(wrong)
        place = [int(axis[at]) for axis in (entries.action, entries.state, entries.target)]
        value = -costs[at] if name == "rewards" else costs[at]
        raise InputError(f"{name}{place} is {value}; it must be finite")
    return costs, mask


def _without(forbidden: np.ndarray, mask: np.ndarray, name: str) -> np.ndarray:
    allowed = mask & ~forbidden
    stuck = ~allowed.any(1) & mask.any(1)
    if stuck.any():
        raise InputError(
            f"state {first(stuck)[0]} has no action whose {name} are finite. An infinite one masks "
            "its action; allow at least one"
        )
    return allowed
