"""Working under torch's modes: half precision, autocast, `torch.compile` and `torch.func`."""

import functools
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchsa.core.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_half(tensor: Tensor) -> bool:
    return tensor.dtype in (torch.float16, torch.bfloat16)


def widened(tensor: Tensor) -> Tensor:
    """In float32 if it is in half precision, and otherwise as it is."""
    return tensor.float() if is_half(tensor) else tensor


@contextmanager
def fresh_casts() -> Iterator[None]:
    """Inside, autocast casts each weight anew whenever it is used.

    It would keep the first cast until its block ends, however the weight has changed since, and
    even if that cast was made without a gradient.
    """
    was_enabled = torch.is_autocast_cache_enabled()
    torch.set_autocast_cache_enabled(False)
    try:
        yield
    finally:
        torch.set_autocast_cache_enabled(was_enabled)


@contextmanager
def learning() -> Iterator[None]:
    """For the library's own fits: autograd on and autocast off, whatever the caller has set."""
    with torch.inference_mode(False), torch.enable_grad(), torch.autocast("cpu", enabled=False):
        yield


@contextmanager
def evaluating(module: Any) -> Iterator[None]:
    """Inside, a module is in ``eval()`` mode and records no gradient."""
    layers = module.modules() if isinstance(module, nn.Module) else []
    training = [layer for layer in layers if layer.training]
    for layer in training:
        layer.training = False
    try:
        with torch.no_grad():
            yield
    finally:
        for layer in training:
            layer.training = True


def eager(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Decorates an entry that branches on values, which `torch.compile` must call and not trace.

    It runs with `fresh_casts`. A compiled module that it calls stays compiled.
    """
    uncached = fresh_casts()(function)
    untraced: list[Callable[..., Result]] = []

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if "torch._dynamo" not in sys.modules:  # nothing is compiled, and importing it is slow
            return uncached(*args, **kwargs)
        if not untraced:
            untraced.append(torch.compiler.disable(uncached))
        return untraced[0](*args, **kwargs)

    return call


def uncompiled() -> AbstractContextManager[Any]:
    """Inside, compiled modules and functions run as they were written."""
    if "torch._dynamo" not in sys.modules:
        return nullcontext()
    return torch.compiler.set_stance("force_eager")


class _Untransformed(torch.autograd.Function):
    """`torch.func` unwraps the inputs of a custom function, and suspends itself in `forward`."""

    @staticmethod
    def forward(work: Callable[..., None], *arguments: Any) -> Tensor:
        work(*arguments)
        return torch.empty(0)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)


def untransformed(function: Callable[..., Result], *arguments: Any) -> Result:
    """``function(*arguments)``, on plain tensors, for work that autograd need not follow.

    Those of `torch.func.grad` have no memory for NumPy to read.
    """
    if not _is_transformed():
        return function(*arguments)
    results = []
    _Untransformed.apply(lambda *plain: results.append(function(*plain)), *arguments)
    return results[0]


def _is_transformed() -> bool:
    try:
        torch.empty(0, device="cpu").numpy()
    except RuntimeError:
        return True
    return False


def refuse_transforms(name: str) -> None:
    """For whatever changes tensors in place, which `torch.func` forbids."""
    if _is_transformed():
        raise InputError(
            f"{name} changes weights in place, so it cannot run under torch.func; call "
            "backward() or torch.autograd.grad on the loss"
        )


@contextmanager
def unvalidated(skip: bool = True) -> Iterator[None]:
    """Inside, torch's distributions do not check their arguments."""
    validates = Distribution._validate_args  # noqa: SLF001
    Distribution.set_default_validate_args(validates and not skip)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(validates)
