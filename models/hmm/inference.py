"""Filtering and smoothing from log-densities, and the log-likelihood for autograd."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import first, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.surrogate import first_order
from torchsa.models.hmm import recursions
from torchsa.numerics.threads import in_parallel

_UNROLLED = 8
_WORTH_UNROLLING = 20_000


class Pass:
    """One forward pass over ``log_b[row, state]``, from which the backward pass can follow."""

    def __init__(self, initial: Tensor, moves: Tensor, log_b: Tensor, starts: np.ndarray) -> None:
        start, self._moves, logs = to_numpy(initial), to_numpy(moves), to_numpy(log_b)
        self._starts, self._b, self._filtered = starts, np.empty_like(logs), np.empty_like(logs)
        # Each unrolled size compiles anew.
        unrolled = len(start) <= _UNROLLED and len(logs) >= _WORTH_UNROLLING
        self._shape = (0,) * len(start) * unrolled

        def exponentiate(rows: slice) -> float:
            shift = recursions.shift_rows(logs[rows], self._b[rows], self._shape)
            np.exp(self._b[rows], out=self._b[rows])
            return shift

        def forward(own: np.ndarray) -> float:
            return recursions.forward(start, self._moves, self._b, own, self._filtered, self._shape)

        self.impossible = -1
        self.value = sum(in_parallel(exponentiate, len(logs), logs.size))
        self.value += sum(self._by_sequence(forward))
        self._in_logs = not np.isfinite(self.value)
        if self._in_logs:
            if (bad := ~(logs < np.inf)).any():
                raise InputError(
                    f"the emission's log-density of observation {first(bad)[0]} is NaN or +inf; "
                    "check its parameters"
                )
            self._b[:], self._moves = logs, _log(self._moves)
            self.value, self.impossible = recursions.log_forward(
                _log(start), self._moves, self._b, starts, self._filtered
            )

    def _by_sequence(self, work: Callable[[np.ndarray], Any]) -> list[Any]:
        starts = self._starts
        return in_parallel(
            lambda own: work(starts[own.start : own.stop + 1]), len(starts) - 1, 2 * self._b.size
        )

    def check(self) -> "Pass":
        if self.impossible >= 0:
            raise InputError(
                f"observation {self.impossible} is impossible under this model, given those before "
                "it; allow it a probability above 0"
            )
        return self

    def filtered(self) -> Tensor:
        self.check()
        return torch.from_numpy(np.exp(self._filtered) if self._in_logs else self._filtered)

    def backward(self) -> list[Tensor]:
        """The derivatives in the start, the moves and `log_b`. The last is the smoother.

        It runs only once: fresh memory for the smoother would cost as much as the arithmetic.
        """
        self.check()

        def run(own: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            arguments = self._moves, self._b, own, self._filtered
            if self._in_logs:
                return recursions.log_backward(*arguments)
            return recursions.backward(*arguments, self._shape)

        d_initial, d_moves = map(sum, zip(*self._by_sequence(run), strict=True))
        return [torch.from_numpy(part) for part in (d_initial, d_moves, self._b)]


def log_likelihood(initial: Tensor, moves: Tensor, log_b: Tensor, starts: np.ndarray) -> Tensor:
    """In float64. The backward pass runs only if a gradient is asked for."""
    inputs, unused = [initial, moves, log_b], [Pass(initial, moves, log_b, starts)]

    def gradients(upstream: Tensor) -> list[Tensor]:
        done = unused.pop() if unused else Pass(initial, moves, log_b, starts)
        parts = zip(done.backward(), inputs, strict=True)
        return [
            (part if upstream == 1 else part.mul_(upstream.item())).to(like) for part, like in parts
        ]

    return first_order(log_b.new_tensor(unused[0].value, dtype=torch.float64), inputs, gradients)


def likeliest(initial: Tensor, moves: Tensor, log_b: Tensor, starts: np.ndarray) -> Tensor:
    Pass(initial, moves, log_b, starts).check()
    logs = _log(to_numpy(initial)), _log(to_numpy(moves)), to_numpy(log_b)
    return torch.from_numpy(recursions.viterbi(*logs, starts))


def _log(chances: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(chances)
