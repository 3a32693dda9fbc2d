"""Sums of what follows each step of a path."""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import to_numpy
from torchsa.numerics.compiling import compiled


def sums_ahead(series: Tensor, ends: Tensor, decay: Tensor | float) -> Tensor:
    """Σ_k decay^k series[..., t + k], up to the end of step t's episode or of the path.

    The decay may differ from step to step.
    """
    decays = np.where(to_numpy(ends), 0.0, to_numpy(torch.as_tensor(decay, dtype=torch.float64)))
    return torch.from_numpy(_sums_ahead(to_numpy(series), decays))


@compiled
def _sums_ahead(series: np.ndarray, decays: np.ndarray) -> np.ndarray:
    result = np.empty_like(series)
    kinds, chains, steps = series.shape
    for kind in range(kinds):
        for chain in range(chains):
            total = 0.0
            for t in range(steps - 1, -1, -1):
                later = decays[chain, t] * total if decays[chain, t] else 0.0
                total = series[kind, chain, t] + later
                result[kind, chain, t] = total
    return result
