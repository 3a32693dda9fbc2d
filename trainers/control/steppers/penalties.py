"""Telling the costs that forbid an action from those that a policy must weigh."""

import numpy as np

_JUMP = 30.0
"""A cost so many times all the smaller ones is a penalty."""
_REACH = 3.0


def exploration_shares(costs: np.ndarray) -> np.ndarray | None:
    """For each pair, the share of the usual exploration that it can be given, or None for all.

    `costs` holds each pair's mean cost, and NaN where it was never tried. An action that costs H
    more than another, where ordinary costs differ by S, gets (3 S / H)². Exploring it then adds
    no more to any value, or to any variance, than an ordinary action does.
    """
    tried = ~np.isnan(costs)
    cheapest = np.where(tried, costs, np.inf).min(1, keepdims=True)
    known = cheapest[np.isfinite(cheapest)]
    if not len(known):
        return None
    excess = np.where(tried, costs - cheapest, 0.0)
    unavoidable = np.ptp(known)
    sizes = np.unique(np.append(excess, [unavoidable, abs(known.min())]))
    sizes = sizes[(sizes > 0) & (sizes >= unavoidable)]
    jumps = np.flatnonzero(sizes[1:] / _JUMP >= sizes[:-1])
    if not len(jumps):
        return None
    reach = _REACH * sizes[jumps[0]]
    return (reach / np.maximum(excess, reach)) ** 2
