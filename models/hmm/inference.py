"""Filtering and smoothing from log-densities, and the log-likelihood for autograd.

Nothing here knows an emission. `recursions` has the equations and the compiled loops.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_shape, first, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.modes import untransformed
from torchsa.core.surrogate import first_order
from torchsa.models.hmm import recursions
from torchsa.models.hmm.unrolling import unrolling
from torchsa.numerics.threads import in_parallel, small_operations


class ForwardPass:
    """The filter over ``log_densities[row, state]``, from which the backward pass can follow.

    The `transition` is one matrix, or ``[rows, states, states]`` with the move into each row.

    Attributes:
        value: the log-likelihood.
    """

    def __init__(
        self, initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray
    ) -> None:
        states = transition.shape[-1]
        varies = transition.ndim == 3
        rows = {"rows": int(starts[-1])} if varies else {}
        check_shape(transition, "transition", **rows, states=states, next_states=states)
        check_shape(initial, "initial", states=states)
        check_shape(log_densities, "the log-densities", rows=int(starts[-1]), states=states)
        self._logs = logs = to_numpy(log_densities)
        self._shape = transition.shape
        self._initial = to_numpy(initial)
        self._transition = to_numpy(transition)
        self._starts = starts
        # The allocator keeps one block for the next pass, but would hand two back to the system.
        self._densities, self._filtered = np.empty((2, *logs.shape))
        self._unrolled = unrolling(len(logs), len(self._initial))
        self._impossible_row = -1
        self.value = np.nan if varies else self._run_scaled(logs)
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

        def forward(starts: np.ndarray, _: slice) -> np.ndarray:
            return recursions.forward(
                self._initial, self._transition, densities, starts, self._filtered, self._unrolled
            )

        with small_operations():
            shift = sum(in_parallel(exponentiate, len(logs), logs.size))
        self._values = np.concatenate(self._by_sequence(forward))
        return shift + float(self._values.sum())

    def _run_in_logs(self, logs: np.ndarray) -> float:
        """The sure way. From here on the transitions, densities and filter hold logarithms."""
        bad = ~(logs < np.inf)
        if bad.any():
            raise InputError(
                f"the emission's log-density of observation {first(bad)[0]} is NaN or +inf; "
                "check its parameters"
            )
        self._densities[:] = logs
        self._transition = _log_transitions(self._transition)
        self._values, self._impossible_row = recursions.log_forward(
            _log(self._initial), self._transition, self._densities, self._starts, self._filtered
        )
        return float(self._values.sum())

    def _by_sequence(self, work: Callable[[np.ndarray, slice], Any]) -> list[Any]:
        """Share the sequences among the cores. `work` is given its own starts, and sequences."""

        def run(sequences: slice) -> Any:
            return work(self._starts[sequences.start : sequences.stop + 1], sequences)

        return in_parallel(run, len(self._starts) - 1, 2 * self._densities.size)

    def values(self) -> np.ndarray:
        """Each sequence's log-likelihood."""
        if self._in_logs:
            return self._values
        return self._values + np.add.reduceat(self._logs.max(1), self._starts[:-1])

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

    def backward(self, weights: np.ndarray | float = 1.0) -> list[Tensor]:
        """The derivatives in the start, the transitions and the log-densities.

        Each sequence counts by its weight. With weights of 1, the last is the smoother. This runs
        only once: it overwrites the densities, since fresh memory for the smoother would cost as
        much as the arithmetic.
        """
        each = np.full(len(self._values), weights, np.float64)
        if self._in_logs and np.isinf(self._values[each != 0]).any():
            self.check_possible()

        def run(starts: np.ndarray, sequences: slice) -> tuple[np.ndarray, np.ndarray]:
            arguments = (self._transition, self._densities, starts, self._filtered, each[sequences])
            if self._in_logs:
                return recursions.log_backward(*arguments)
            return recursions.backward(*arguments, self._unrolled)

        # Each piece would need a derivative as large as all the rows' transitions.
        varies = len(self._shape) == 3
        pieces = [run(self._starts, slice(None))] if varies else self._by_sequence(run)
        d_initial, d_transition = (reduce(np.add, parts) for parts in zip(*pieces, strict=True))
        derivatives = (d_initial, d_transition.reshape(self._shape), self._densities)
        return [torch.from_numpy(derivative) for derivative in derivatives]


def forward_pass(
    initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray
) -> ForwardPass:
    """For tensors that may be those of `torch.func.grad`."""
    return untransformed(ForwardPass, initial, transition, log_densities, starts)


def log_likelihood(
    initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray, summed: bool
) -> Tensor:
    """Of all the sequences or of each, in float64. The backward pass runs only if it is needed."""
    inputs = [initial, transition, log_densities]
    first_pass = forward_pass(initial, transition, log_densities, starts)
    found = first_pass.value if summed else first_pass.values()
    value = torch.tensor(found, dtype=torch.float64).to(log_densities.device)
    unused: ForwardPass | None = first_pass

    def gradients(upstream: Tensor) -> list[Tensor]:
        nonlocal unused
        # A forward pass serves one backward pass, so a retained graph needs another.
        forward = unused or forward_pass(initial, transition, log_densities, starts)
        unused = None
        derivatives = forward.backward(to_numpy(upstream))
        return [derivative.to(like) for derivative, like in zip(derivatives, inputs, strict=True)]

    return first_order(value, inputs, gradients)


def viterbi(
    initial: Tensor, transition: Tensor, log_densities: Tensor, starts: np.ndarray
) -> Tensor:
    """The likeliest sequence of states."""
    ForwardPass(initial, transition, log_densities, starts).check_possible()
    log_initial = _log(to_numpy(initial))
    log_transitions = _log_transitions(to_numpy(transition))
    path = recursions.viterbi(log_initial, log_transitions, to_numpy(log_densities), starts)
    return torch.from_numpy(path)


def _log_transitions(transition: np.ndarray) -> np.ndarray:
    return _log(transition).reshape(-1, *transition.shape[-2:])


def _log(probabilities: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(probabilities)
