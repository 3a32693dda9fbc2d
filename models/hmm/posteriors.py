"""The filter and the smoother, for autograd.

The backward recursion is the filter of the reversed sequence, under the transposed transitions:
that gives b_t β_t. So one differentiable pass, in logarithms, serves both.
"""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import to_numpy
from torchsa.core.surrogate import first_order
from torchsa.models.hmm import recursions


def posterior(
    initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray, smooth: bool
) -> Tensor:
    """``[rows, states]``: the filter or the smoother of possible sequences, to first order."""
    log_initial = _log(initial)
    log_moves = _log(transition).reshape(-1, *transition.shape[-2:])
    logs = log_densities.cpu().double()
    result = _log_filter(log_initial, log_moves, logs, starts)
    if smooth:
        backwards = log_moves.roll(-1, 0).flip(0).mT
        flat = torch.zeros_like(log_initial)
        ahead = _log_filter(flat, backwards, logs.flip(0), starts[-1] - starts[::-1]).flip(0)
        result = result + ahead - logs.where(logs.isfinite(), 0)  # each has counted b_t
    return result.softmax(1)


def _log(probabilities: Tensor) -> Tensor:
    """With a slope of 0, and not NaN, at a probability of 0."""
    chances = probabilities.cpu().double()
    return chances.where(chances > 0, 1).log().where(chances > 0, -torch.inf)


def _log_filter(initial: Tensor, moves: Tensor, logs: Tensor, starts: np.ndarray) -> Tensor:
    """Its gradient is right for any use that ignores a constant in each row, as a softmax does."""
    transitions = to_numpy(moves)
    filtered = np.empty(logs.shape)
    recursions.log_forward(to_numpy(initial), transitions, to_numpy(logs).copy(), starts, filtered)

    def gradients(upstream: Tensor) -> list[Tensor]:
        found = recursions.log_forward_adjoint(transitions, starts, filtered, to_numpy(upstream))
        return [torch.from_numpy(derivative) for derivative in found]

    return first_order(torch.from_numpy(filtered), [initial, moves, logs], gradients)
