"""Whether a policy will give an estimator the distribution that it gave the sampler."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from torchsa.core.errors import InputError
from torchsa.core.families import check_actions, leaves_zero
from torchsa.core.memory import Recurrence
from torchsa.core.modes import evaluating
from torchsa.core.path import Path
from torchsa.core.policy import Certain, Policy, call_policy
from torchsa.numerics.generators import parameters_of, seeded

_ROWS = 64


class Vetting:
    """Calls `check_policy` round the first estimate, and again if the policy or its mode changes.

    On numbered states a policy is called only once a path, so it is tried only on suspicion: if it
    has recurrent layers, or has drawn random numbers.
    """

    _passed: tuple[int, bool] | None = None

    @contextmanager
    def __call__(self, policy: Policy, path: Path) -> Iterator[None]:
        key = id(policy), getattr(policy, "training", False)
        if key == self._passed:
            yield
            return
        is_recurrent = any(isinstance(x, nn.RNNBase | nn.RNNCellBase) for x in _layers(policy))
        if path.num_states is None or is_recurrent:
            check_policy(policy, path)
            yield
        else:
            before = torch.get_rng_state()
            yield
            has_dropout = any(isinstance(x, nn.Dropout) and x.training for x in _layers(policy))
            if has_dropout or not before.equal(torch.get_rng_state()):
                check_policy(policy, path)
        self._passed = key


def _layers(policy: Policy) -> list[nn.Module]:
    return list(policy.modules()) if isinstance(policy, nn.Module) else []


@torch.no_grad()
def check_policy(policy: Policy, path: Path) -> None:
    """Refuse a policy that keeps a state of its own, and warn of one whose layers are random."""
    early, late = slice(_ROWS), slice(-_ROWS, None)
    layers = _layers(policy)
    weights = [weight for layer in layers for weight in layer.parameters(recurse=False)]

    def outputs(rows: slice, seed: int) -> list[Tensor]:
        with seeded(seed, weights):
            if path.num_states is None:
                law = Recurrence(policy).on_path(path, rows)
            else:
                states = torch.arange(path.num_states)
                law = call_policy(policy, states if rows is early else states.flip(0))
        check_actions(law)
        return [] if isinstance(law, Certain) else parameters_of(law)

    with evaluating(policy):
        first, _, again = (outputs(rows, 0) for rows in (early, late, early))
    if _differ(first, again):
        raise InputError(
            "the policy answers the same observations differently after others, so it keeps a "
            "state of its own, which would be mixed between chains and lost in the gradient; give "
            "it initial_memory(n) and forward(observations, *, memory), or put its memory in the "
            "observation"
        )
    if path.num_states is None and any(isinstance(x, _BatchNorm) and x.training for x in layers):
        _warn("a BatchNorm in training mode")
        return
    # Seeds 0 and 1 are compared with 0 and 0, since a layer such as a spectral norm drifts anyway.
    first, again, other = (outputs(early, seed) for seed in (0, 0, 1))
    if _differ(again, other) and not _differ(first, again):
        _warn("dropout, or another random layer")


def warn_of_zeros(table: Tensor) -> None:
    """For an estimator that knows only the actions on the path."""
    if leaves_zero(table):
        warnings.warn(
            "an action has a probability of exactly 0, so it is never tried, and its slope is "
            "missing; use WeakDerivative('coupled'), or keep the probabilities above 0",
            stacklevel=2,
        )


def _differ(first: list[Tensor], second: list[Tensor]) -> bool:
    return not all(
        torch.allclose(one, other, atol=1e-6, equal_nan=True)
        for one, other in zip(first, second, strict=False)
    )


def _warn(layer: str) -> None:
    warnings.warn(
        f"the policy has {layer}, so the gradient is that of another policy than the one that "
        "acted; call policy.eval() before sampling",
        stacklevel=2,
    )
