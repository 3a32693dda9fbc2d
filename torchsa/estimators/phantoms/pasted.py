"""Pasted phantoms: the paper's cut and paste, from one path."""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.estimators.base import Estimate
from torchsa.numerics.compiling import compiled


def paste(table: Tensor, path: Path) -> Estimate:
    """Continue the phantom that takes u at step m with the path from its next visit to (x, u).

    If that visit is ν steps later, the path has paid the costs from m to m + ν - 1 and the phantom
    has not, so the path's excess is their sum less ν ĉ. A phantom with no later visit is unmet,
    and counts as no better and no worse than the path. The bias is O(1/steps).

    This is the "parameter free weak derivative estimator" of Krishnamurthy (2015). Here ĉ is the
    path's mean cost, and `table` holds the policy's probabilities, as ``[states, actions]``.
    """
    if path.discount is not None and not path.restarts:
        raise InputError(
            "pasted phantoms need a path whose episodes restart at the rate 1 - discount; "
            "use pooled phantoms"
        )
    value = path.mean_costs().detach()
    centred = to_numpy(path.all_costs) - to_numpy(value)[:, None, None] * to_numpy(path.clock)
    paid_before = centred.cumsum(2) - centred
    weights, started, unmet = _paste(
        to_numpy(path.observations.long()),
        to_numpy(path.actions.long()),
        paid_before,
        to_numpy(table) > 0,
    )
    return Estimate(value, torch.from_numpy(weights / path.duration), started, unmet)


@compiled
def _paste(
    states: np.ndarray, actions: np.ndarray, paid_before: np.ndarray, possible: np.ndarray
) -> tuple[np.ndarray, int, int]:
    """Each pair's summed excess over the path, and how many phantoms were started and unmet.

    Going backwards in time keeps each pair's next visit at hand. Steps are numbered through all
    the chains, so a visit left from an earlier chain falls before this one's start.
    """
    kinds, chains, steps = paid_before.shape
    weights = np.zeros((kinds, *possible.shape))
    next_visit = np.full(possible.shape, -1)
    started = 0
    unmet = 0
    for chain in range(chains):
        chain_start = chain * steps
        for m in range(steps - 1, -1, -1):
            state = states[chain, m]
            taken = actions[chain, m]
            for action in range(possible.shape[1]):
                if action == taken or not possible[state, action]:
                    continue
                started += 1
                later = next_visit[state, action] - chain_start
                if later < 0:
                    unmet += 1
                    continue
                for kind in range(kinds):
                    excess = paid_before[kind, chain, m] - paid_before[kind, chain, later]
                    weights[kind, state, action] += excess
            next_visit[state, taken] = chain_start + m
    return weights, started, unmet
