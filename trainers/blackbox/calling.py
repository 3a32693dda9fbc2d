"""Calling a user's function. Workers load this file, so it does not import torch."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from torchsa.core.errors import InputError

_NEEDS_NO_GRAD = ("requires grad is being", "numpy() on Tensor that requires grad")
"""In torch's errors for code that works only inside `torch.no_grad`."""


class Caller:
    """Calls a function, and returns its result as a number or a flat array of float64.

    The function may use autograd. One that works only without it, since it writes into a
    network's parameters, is called again inside `torch.no_grad`, and from then on.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            kind = type(function).__name__
            raise InputError(f"the first argument must be a function, not {kind}")
        self.function = function
        self._without_grad = False

    def __call__(self, *arguments: Any) -> float | np.ndarray:
        result = self._call(arguments)
        return result if isinstance(result, float) else as_numbers(result, "the function's result")

    def _call(self, arguments: tuple[Any, ...]) -> Any:
        if not self._without_grad:
            try:
                return self.function(*arguments)
            except RuntimeError as error:
                if not any(words in str(error) for words in _NEEDS_NO_GRAD):
                    raise
        with sys.modules["torch"].no_grad():
            result = self.function(*arguments)
        self._without_grad = True
        return result


def as_numbers(result: Any, name: str) -> np.ndarray:
    try:
        numbers = np.array(_without_tensors(result))
    except ValueError:
        raise InputError(f"{name} holds lists of different lengths") from None
    if numbers.dtype.kind not in "biuf":
        raise InputError(f"{name} must be real numbers, not {result!r:.80}")
    return numbers.astype(np.float64).ravel()


def _without_tensors(result: Any) -> Any:
    if hasattr(result, "detach"):
        return result.tolist()
    if isinstance(result, list | tuple):
        return [_without_tensors(item) for item in result]
    return result
