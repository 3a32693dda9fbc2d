"""Standard errors of a fitted model, from differences of its score."""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchsa.core.modes import learning
from torchsa.models.hmm.emissions import Emission
from torchsa.models.hmm.emissions.base import trained_entries
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences

MOST_PARAMETERS = 1000
MOST_WORK = 1_000_000_000
"""Parameters times rows times states: each parameter costs four passes over the data."""
_STEP = 1e-3
"""In a parameter's unit."""
_LONGEST_STEP = 0.3
"""In its standard errors, so that the score is still linear."""
_LEAST_DROP = 0.02
"""One standard error away the log-likelihood falls by 1/2. Towards a boundary it does not fall."""
_LEAST_EIGENVALUE = 1e-5
"""Of the information with a unit diagonal. A direction with less is not determined by the data."""
_UNDETERMINED = 1e-2
_HELD = 0.1
"""A quantity rests on a boundary if such parameters have this share in it."""


@learning()
def standard_errors(hmm: HMM, data: Sequences) -> dict[str, Any] | None:
    """Of the transitions, and of all that the emission describes; None for too large a job.

    The observed information I is the Hessian of -log L, here by central differences of the score,
    so it needs no more of an emission than a fit does. A quantity g(θ) then has the variance
    ∇gᵀ I⁻¹ ∇g (the delta method). A parameter on a boundary is held there. A quantity that rests
    on one, or that the data do not determine, gets None.
    """
    size = trained_entries(hmm)
    if not 0 < size <= MOST_PARAMETERS or size * len(data.rows) * hmm.num_states > MOST_WORK:
        return None
    probe = _Probe(copy.deepcopy(hmm).cpu().double(), data)
    curvatures, slopes, inside = zip(*map(probe.along, range(size)), strict=True)
    free = torch.tensor(inside)
    information = torch.stack(curvatures)[free][:, free]
    jacobian = torch.stack(slopes, 1)
    errors = _delta_method((information + information.T) / 2, jacobian[:, free])
    reach = (jacobian * probe.units).abs()
    is_free = reach[:, ~free].sum(1) < _HELD * reach.sum(1)
    errors = errors.where(is_free, torch.nan)
    return _filled(_estimates(hmm), iter(errors.tolist()))


def _delta_method(information: Tensor, jacobian: Tensor) -> Tensor:
    """A row of probabilities has one parameter too many, so the inverse is a pseudo-inverse."""
    scales = information.diagonal().rsqrt()
    values, vectors = torch.linalg.eigh(information * scales.outer(scales))
    known = values > _LEAST_EIGENVALUE
    parts = (jacobian * scales) @ vectors
    errors = (parts[:, known].square() / values[known]).sum(1).sqrt()
    undetermined = parts[:, ~known].norm(dim=1) > _UNDETERMINED * parts.norm(dim=1)
    return errors.masked_fill(undetermined, torch.nan)


class _Probe:
    """Moves one parameter of a model at a time."""

    def __init__(self, hmm: HMM, data: Sequences) -> None:
        self._hmm = hmm
        self._data = data
        named = {name: param for name, param in hmm.named_parameters() if param.requires_grad}
        self._params = list(named.values())
        self._origin = torch.cat([param.detach().flatten() for param in self._params])
        stated = hmm.emission.units() if isinstance(hmm.emission, Emission) else {}
        units = []
        for name, param in named.items():
            guess = (param.detach().abs() / 1000).clamp(min=1)
            units.append(stated.get(name.removeprefix("emission."), guess).expand_as(param))
        self.units = torch.cat([unit.flatten() for unit in units])
        self._best = self._log_likelihood(0, 0.0)

    def along(self, index: int) -> tuple[Tensor, Tensor, bool]:
        """Its row of the information, the estimates' slopes in it, and whether it is free."""
        unit = self.units[index].item()
        step = _STEP * unit
        for _ in range(4):
            row, slopes = self._differences(index, step)
            curvature = row[index].item()
            if not curvature * step**2 > _LONGEST_STEP**2:
                break
            step = _LONGEST_STEP / 10 / math.sqrt(curvature)
        if not (row.isfinite().all() and curvature > 0):
            return row, slopes, False
        error = curvature**-0.5
        highest = max(self._log_likelihood(index, side) for side in (error, -error))
        return row, slopes, self._best - highest > _LEAST_DROP

    def _differences(self, index: int, step: float) -> tuple[Tensor, Tensor]:
        sides = []
        for side in step, -step:
            reached = self._move(index, side)
            try:
                with torch.enable_grad():
                    value = self._hmm.log_prob(self._data)
                    grads = torch.autograd.grad(value, self._params, materialize_grads=True)
                score = torch.cat([grad.flatten() for grad in grads])
            except ValueError:  # the density is not defined there
                score = torch.full_like(self._origin, torch.nan)
            estimates = torch.tensor(list(_numbers(_estimates(self._hmm))), dtype=torch.float64)
            sides.append((reached, score, estimates))
        length, score_change, change = (one - other for one, other in zip(*sides, strict=True))
        return -score_change / length, change / length

    @torch.no_grad()
    def _log_likelihood(self, index: int, step: float) -> float:
        self._move(index, step)
        try:
            return self._hmm.log_prob(self._data).item()
        except ValueError:
            return -math.inf

    def _move(self, index: int, step: float) -> Tensor:
        """Returns where it got to, which rounding can make differ from the step."""
        point = self._origin.clone()
        point[index] += step
        torch.nn.utils.vector_to_parameters(point, self._params)
        return point[index]


def _estimates(hmm: HMM) -> dict[str, Any]:
    emission = hmm.emission
    describe = type(emission).describe if isinstance(emission, Emission) else Emission.describe
    if hmm.is_homogeneous:
        return {"transition": hmm.transition.tolist(), "emission": describe(emission)}
    weights = {name: param.tolist() for name, param in hmm.transition_network.named_parameters()}
    return {"transition": weights, "emission": describe(emission)}


def _numbers(tree: Any) -> Iterator[float]:
    if isinstance(tree, float):
        yield tree
    elif isinstance(tree, dict | list):
        for branch in tree.values() if isinstance(tree, dict) else tree:
            yield from _numbers(branch)


def _filled(tree: Any, numbers: Iterator[float]) -> Any:
    """The same tree with other numbers, and None for NaN. Labels stay as they are."""
    if isinstance(tree, dict):
        return {name: _filled(branch, numbers) for name, branch in tree.items()}
    if isinstance(tree, list):
        return [_filled(branch, numbers) for branch in tree]
    if not isinstance(tree, float):
        return tree
    number = next(numbers)
    return number if math.isfinite(number) else None
