"""Filtering and smoothing from log-densities, and the log-likelihood for autograd."""

import numpy as np
import torch
from torch import Tensor

from torchsa._checks import first, to_numpy
from torchsa._errors import InputError
from torchsa._surrogate import first_order
from torchsa.models.hmm import recursions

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
        shift = recursions.shift_rows(logs, self._b, self._shape)
        np.exp(self._b, out=self._b)
        self.impossible = -1
        self.value = shift + recursions.forward(
            start, self._moves, self._b, starts, self._filtered, self._shape
        )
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
        """The derivatives in the start, the moves and `log_b`. The last is the smoother."""
        self.check()
        smoothed = np.empty_like(self._b)
        arguments = self._moves, self._b, self._starts, self._filtered, smoothed
        parts = (
            recursions.log_backward(*arguments)
            if self._in_logs
            else recursions.backward(*arguments, self._shape)
        )
        return [torch.from_numpy(part) for part in (*parts, smoothed)]


def log_likelihood(initial: Tensor, moves: Tensor, log_b: Tensor, starts: np.ndarray) -> Tensor:
    """In float64. The backward pass runs only if a gradient is asked for."""
    inputs, done = [initial, moves, log_b], Pass(initial, moves, log_b, starts)

    def gradients(upstream: Tensor) -> list[Tensor]:
        parts = zip(done.backward(), inputs, strict=True)
        return [
            (part if upstream == 1 else part.mul_(upstream.item())).to(like) for part, like in parts
        ]

    return first_order(log_b.new_tensor(done.value, dtype=torch.float64), inputs, gradients)


def likeliest(initial: Tensor, moves: Tensor, log_b: Tensor, starts: np.ndarray) -> Tensor:
    Pass(initial, moves, log_b, starts).check()
    logs = _log(to_numpy(initial)), _log(to_numpy(moves)), to_numpy(log_b)
    return torch.from_numpy(recursions.viterbi(*logs, starts))


def _log(chances: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(chances)
