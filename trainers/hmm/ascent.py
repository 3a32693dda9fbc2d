"""Raising one model's likelihood, by EM or by L-BFGS."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions.base import Emission, normalised
from torchsa.models.hmm.inference import ForwardPass
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences

_SLOWEST_RATE = 0.9999
"""Gains that do not shrink are taken to shrink at this rate, so that tiny ones still end EM."""
_ROUND = 20
"""Iterations of L-BFGS between two tests of convergence."""
_LEAST_CHANGE = 1e-14
"""L-BFGS ends a round early only when the loss of a row changes by no more than rounding."""


class Ascent:
    """The maximisation of one model's likelihood. Its methods yield each value that they reach."""

    def __init__(self, hmm: HMM, floor: Tensor) -> None:
        self.hmm = hmm.eval()  # under dropout the likelihood would be another at each call
        self._floor = floor
        self.value = -math.inf
        self.iterations = 0
        self.converged = False
        self.floored = False

    def rank(self) -> tuple[bool, float]:
        """A state that collapses on to equal values has a high likelihood and no meaning."""
        return not self.floored, self.value

    @property
    def can_use_em(self) -> bool:
        """EM needs a closed-form M step, and would move frozen parameters too."""
        emission = self.hmm.emission
        has_m_step = isinstance(emission, Emission) and emission.has_m_step
        all_trained = all(param.requires_grad for param in self.hmm.parameters())
        return has_m_step and all_trained and self.hmm.is_homogeneous and not self.hmm.is_stationary

    def climb(self, data: Sequences, iterations: int, tolerance: float) -> Iterator[float]:
        """By EM where that can be used, and otherwise by L-BFGS."""
        method = self.em if self.can_use_em else self.quasi_newton
        return method(data, iterations, tolerance)

    @torch.no_grad()
    def em(self, data: Sequences, iterations: int, tolerance: float) -> Iterator[float]:
        """The algorithm of Baum, Petrie, Soules and Weiss (1970).

        Gains that shrink at the rate r add up to gain / (1 - r). It stops once that is within
        `tolerance`.
        """
        self.value = -math.inf
        self.converged = False
        gain = math.inf
        for _ in range(iterations):
            initial, transition, log_densities, starts = self.hmm.filter_inputs(data)
            forward = ForwardPass(initial, transition, log_densities, starts)
            last_gain = gain
            gain = forward.value - self.value
            self.value = forward.value
            rate = gain / last_gain if math.isfinite(last_gain) else 1.0
            if gain <= tolerance * (1 - min(rate, _SLOWEST_RATE)):
                self.converged = True
                return
            self._maximise(data, initial, transition, forward)
            self.iterations += 1
            yield self.value

    def _maximise(
        self, data: Sequences, initial: Tensor, transition: Tensor, forward: ForwardPass
    ) -> None:
        """The M step. A probability p is used p ∂log L/∂p times, in expectation."""
        hmm = self.hmm
        d_initial, d_transition, smoothed = forward.backward()
        new_transition = normalised(transition * d_transition, transition)
        new_initial = normalised(initial * d_initial, initial)
        assert hmm.initial_weight is not None
        assign([hmm.transition_weight], [hmm.parametrization.invert(new_transition)])
        assign([hmm.initial_weight], [hmm.parametrization.invert(new_initial)])
        if data.seen is not None:
            smoothed = smoothed[data.seen]
        self.floored = hmm.emission.maximise(data.observed, smoothed, self._floor, *data.given)

    def quasi_newton(self, data: Sequences, iterations: int, tolerance: float) -> Iterator[float]:
        """L-BFGS (Liu and Nocedal, 1989), until a round gains no more than `tolerance`."""
        loss = _ScaledLoss(self.hmm, data, self.floored)
        round_length = min(iterations, _ROUND)
        optimizer = torch.optim.LBFGS(
            loss.offsets,
            max_iter=round_length,
            tolerance_grad=0,
            tolerance_change=_LEAST_CHANGE,
            line_search_fn="strong_wolfe",
        )
        self.value = loss.log_likelihood()
        self.converged = False
        for _ in range(math.ceil(iterations / _ROUND)):
            optimizer.step(loss)
            before = self.value
            self.value = loss.log_likelihood()
            self.iterations += round_length
            yield self.value
            if self.value - before <= tolerance:
                self.converged = True
                return


class _ScaledLoss:
    """The closure for L-BFGS: the loss of a row, with each parameter at origin + unit offset.

    The emission gives the units, so that the search does not depend on the unit of the data.
    """

    def __init__(self, hmm: HMM, data: Sequences, floored: bool) -> None:
        self._hmm = hmm
        self._data = data
        units: dict[str, Tensor] = {}
        held: set[str] = set()
        if isinstance(hmm.emission, Emission):
            units = hmm.emission.units()
            if floored:
                held = hmm.emission.floored_parameters()
        self._params: list[Tensor] = []
        self._units: list[Tensor | float] = []
        for path, param in hmm.named_parameters():
            name = path.removeprefix("emission.")
            if param.requires_grad and name not in held:
                self._params.append(param)
                self._units.append(units.get(name, 1.0))
        self._origins = [param.detach().clone() for param in self._params]
        self.offsets = [torch.zeros_like(param) for param in self._params]

    @torch.enable_grad()
    def __call__(self) -> Tensor:
        terms = zip(self._origins, self._units, self.offsets, strict=True)
        assign(self._params, (origin + unit * offset for origin, unit, offset in terms))
        loss = -self._hmm.log_prob(self._data) / len(self._data.rows)
        grads = torch.autograd.grad(loss, self._params, materialize_grads=True)
        for offset, unit, grad in zip(self.offsets, self._units, grads, strict=True):
            offset.grad = (unit * grad).contiguous()
        return loss

    def log_likelihood(self) -> float:
        """At the present offsets, where it also leaves the model."""
        return -self().item() * len(self._data.rows)
