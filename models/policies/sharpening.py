"""Making a policy take its likeliest action, without changing which that is."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.actions import Randomness
from torchsa.core.errors import InputError
from torchsa.core.memory import Recurrence
from torchsa.core.parameters import assign
from torchsa.core.path import Path
from torchsa.core.policy import Certain
from torchsa.models.policies.tabular import TabularPolicy
from torchsa.numerics.generators import new_generator

_FACTOR = 2.0**20
"""A power of 2, so that scaling by it rounds nothing, and can be undone exactly."""
_LOG_FACTOR = 14.0
_MOST_RANDOM = 2e-3
_MOST_TRIED = 40
_LEAST_GAP = 0.01
"""Between log-probabilities. No trained network has gaps of `_FACTOR` times as much."""
_WIDEST = 100

Change = Callable[[Tensor], Tensor]
_SHARPER: list[Change] = [lambda x: x * _FACTOR, lambda x: x - _LOG_FACTOR, lambda x: x / _FACTOR]
_SOFTER: list[Change] = [lambda x: x / _FACTOR, lambda x: x + _LOG_FACTOR, lambda x: x * _FACTOR]


def sharpen(policy: nn.Module, path: Path) -> bool:
    """Change the policy's weights so that its draws are its likeliest actions, if that can be done.

    Nearly every network has a last layer that scales its logits, or a parameter that scales its
    deviation. It is found by trial, on the observations of `path`. The weights then carry the
    change, so a saved ``state_dict`` does too.
    """
    if isinstance(policy, TabularPolicy):
        table = policy.probabilities().detach()
        policy.set_probabilities((table.log() * _FACTOR).softmax(1))
        return True
    return _search(policy, path, _SHARPER, lambda random: random <= _MOST_RANDOM)


def draws_nothing(policy: nn.Module, path: Path) -> bool:
    """Whether, on the observations of `path`, its draws are its likeliest actions."""
    return _behaviour(policy, path)[1] <= _MOST_RANDOM


def soften(policy: nn.Module, path: Path) -> None:
    """Undo `sharpen` or `take_likeliest`, since a policy that tries nothing cannot learn.

    The weights are the only record that a saved policy has. They are changed only if the policy
    still has clear preferences afterwards, which one that was merely confident would not.
    """
    if isinstance(vars(policy).get("forward"), _TakeLikeliest):
        del policy.forward
    elif not isinstance(policy, TabularPolicy) and draws_nothing(policy, path):
        _search(policy, path, _SOFTER, lambda random: _is_soft(policy, path, random))


def _is_soft(policy: nn.Module, path: Path, random: float) -> bool:
    """Whether it draws, but neither evenly among its actions nor far beyond their size."""
    distribution = Recurrence(policy).on_path(path)
    space = path.space
    candidates = space.candidates(distribution, new_generator(0))
    if space.continuous:
        reach = (candidates - candidates[:, :1]).abs().mean()
        return random > _MOST_RANDOM and bool(reach < _WIDEST * candidates[:, 0].abs().mean())
    preferences = space.preferences(distribution, candidates)
    gaps = preferences[:, :1] - preferences
    return _LEAST_GAP < gaps.median(0).values.max().item() < _LEAST_GAP * _FACTOR


def take_likeliest(policy: nn.Module, path: Path) -> None:
    """For a module whose weights cannot be sharpened: sharpen what its `forward` returns."""
    policy.forward = _TakeLikeliest(policy, path.space)


class _TakeLikeliest:
    def __init__(self, policy: nn.Module, space: Any) -> None:
        self._policy = policy
        self._space = space

    def __call__(self, observations: Tensor, **memory: Any) -> Any:
        result = type(self._policy).forward(self._policy, observations, **memory)
        if memory:
            return self._space.sharpened(result[0], _FACTOR), result[1]
        return self._space.sharpened(result, _FACTOR)


@torch.no_grad()
def _search(
    policy: nn.Module, path: Path, changes: list[Change], enough: Callable[[float], bool]
) -> bool:
    likeliest, random = _behaviour(policy, path)
    if enough(random):
        return True
    for tensors in itertools.islice(_groups(policy), _MOST_TRIED):
        originals = [tensor.detach().clone() for tensor in tensors]
        for change in changes:
            assign(tensors, map(change, originals))
            try:
                now, random = _behaviour(policy, path)
                if now.equal(likeliest) and enough(random):
                    return True
            except InputError:  # the change made the policy's output invalid
                pass
            assign(tensors, originals)
    return False


def _groups(policy: nn.Module) -> Iterator[list[Tensor]]:
    """Single numbers first; then each layer's parameters together and alone, from the last."""
    for tensor in policy.state_dict().values():
        if isinstance(tensor, Tensor) and tensor.ndim == 0 and tensor.is_floating_point():
            yield [tensor]
    for module in reversed(list(policy.modules())):
        own: list[Tensor] = list(module.parameters(recurse=False))
        if len(own) > 1:
            yield own
        yield from ([param] for param in own)


@torch.no_grad()
def _behaviour(policy: nn.Module, path: Path) -> tuple[Tensor, float]:
    """The likeliest actions on the path, and the share of draws that differ from them."""
    distribution = Recurrence(policy).on_path(path)
    masks = None if path.masks is None else path.masks.flatten(0, 1)
    likeliest = path.space.choose(distribution, masks, None).clone()
    if isinstance(distribution, Certain):
        return likeliest, 0.0
    drawn = path.space.choose(distribution, masks, Randomness(new_generator(0)))
    tolerance = 1e-4 * likeliest.abs().max() if path.space.continuous else 0
    differs = (drawn - likeliest).abs().reshape(len(drawn), -1) > tolerance
    return likeliest, differs.any(1).double().mean().item()
