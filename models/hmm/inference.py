"""Filtering and smoothing from log-densities, and the log-likelihood for autograd.

Nothing here knows an emission. `recursions` has the equations and the compiled loops.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_shape, first, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.surrogate import first_order
from torchsa.models.hmm import recursions
from torchsa.models.hmm.unrolling import unrolling
from torchsa.numerics.threads import in_parallel, small_operations


class ForwardPass:
    """The filter over ``log_densities[row, state]``, from which the backward pass can follow.

    Attributes:
        value: the log-likelihood.
    """

    def __init__(
        self, initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray
    ) -> None:
        states = len(transition)
        check_shape(transition, "transition", states=states, next_states=states)
        check_shape(initial, "initial", states=states)
        check_shape(log_densities, "the log-densities", rows=int(starts[-1]), states=states)
        logs = to_numpy(log_densities)
        self._initial = to_numpy(initial)
        self._transition = to_numpy(transition)
        self._starts = starts
        # The allocator keeps one block for the next pass, but would hand two back to the system.
        self._densities, self._filtered = np.empty((2, *logs.shape))
        self._unrolled = unrolling(len(logs), len(self._initial))
        self._impossible_row = -1
        self.value = self._run_scaled(logs)
        self._in_logs = not np.isfinite(self.value)
        if self._in_logs:
            self.value = self._run_in_logs(logs)

    def _run_scaled(self, logs: np.ndarray) -> float:
        """The quick way, which gives NaN if a probability that matters underflows."""
        densities = self._densities

        def exponentiate(rows: slice) -> float:
            shift = recursions.shift_rows(logs[rows], densities[rows], self._unrolled)
            torch.from_numpy(densities[rows]).exp_()  # NumPy's is five times slower on AVX2
            return shift

        def forward(starts: np.ndarray) -> float:
            return recursions.forward(
                self._initial, self._transition, densities, starts, self._filtered, self._unrolled
            )

        with small_operations():
            shift = sum(in_parallel(exponentiate, len(logs), logs.size))
        return shift + sum(self._by_sequence(forward))

    def _run_in_logs(self, logs: np.ndarray) -> float:
        """The sure way. From here on the transitions, densities and filter hold logarithms."""
        bad = ~(logs < np.inf)
        if bad.any():
            raise InputError(
                f"the emission's log-density of observation {first(bad)[0]} is NaN or +inf; "
                "check its parameters"
            )
        self._densities[:] = logs
        self._transition = _log(self._transition)
        value, self._impossible_row = recursions.log_forward(
            _log(self._initial), self._transition, self._densities, self._starts, self._filtered
        )
        return value

    def _by_sequence(self, work: Callable[[np.ndarray], Any]) -> list[Any]:
        """Share the sequences among the cores. `work` is given the starts of its own."""

        def run(sequences: slice) -> Any:
            return work(self._starts[sequences.start : sequences.stop + 1])

        return in_parallel(run, len(self._starts) - 1, 2 * self._densities.size)

    def check_possible(self) -> None:
        if self._impossible_row >= 0:
            raise InputError(
                f"observation {self._impossible_row} is impossible under this model, given those "
                "before it; allow it a probability above 0"
            )

    def filtered(self) -> Tensor:
        self.check_possible()
        probabilities = np.exp(self._filtered) if self._in_logs else self._filtered
        return torch.from_numpy(probabilities)

    def backward(self) -> list[Tensor]:
        """The derivatives in the start, the transitions and the log-densities.

        The last is the smoother. This runs only once: it overwrites the densities, since fresh
        memory for the smoother would cost as much as the arithmetic.
        """
        self.check_possible()

        def run(starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            arguments = (self._transition, self._densities, starts, self._filtered)
            if self._in_logs:
                return recursions.log_backward(*arguments)
            return recursions.backward(*arguments, self._unrolled)

        d_initials, d_transitions = zip(*self._by_sequence(run), strict=True)
        derivatives = (sum(d_initials), sum(d_transitions), self._densities)
        return [torch.from_numpy(derivative) for derivative in derivatives]


def log_likelihood(
    initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray
) -> Tensor:
    """In float64. The backward pass runs only if a gradient is asked for."""
    inputs = [initial, transition, log_densities]
    first_pass = ForwardPass(initial, transition, log_densities, starts)
    value = log_densities.new_tensor(first_pass.value, dtype=torch.float64)
    unused: ForwardPass | None = first_pass

    def gradients(upstream: Tensor) -> list[Tensor]:
        nonlocal unused
        # A forward pass serves one backward pass, so a retained graph needs another.
        forward = unused or ForwardPass(initial, transition, log_densities, starts)
        unused = None
        derivatives = forward.backward()
        if upstream != 1:
            for derivative in derivatives:
                derivative.mul_(upstream.item())
        return [derivative.to(like) for derivative, like in zip(derivatives, inputs, strict=True)]

    return first_order(value, inputs, gradients)


def viterbi(
    initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray
) -> Tensor:
    """The likeliest sequence of states."""
    ForwardPass(initial, transition, log_densities, starts).check_possible()
    log_initial = _log(to_numpy(initial))
    log_transition = _log(to_numpy(transition))
    path = recursions.viterbi(log_initial, log_transition, to_numpy(log_densities), starts)
    return torch.from_numpy(path)


def _log(probabilities: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)
