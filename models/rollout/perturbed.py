"""A policy whose weights differ from rollout to rollout, for the torch back end."""

import contextlib
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.func import functional_call, vmap
from torch.nn.attention import SDPBackend, sdpa_kernel

from torchsa.actions import Product, Randomness
from torchsa.core.errors import InputError
from torchsa.core.modes import unvalidated
from torchsa.models.rollout.acting import Actor


class Perturbed(Actor):
    """Branch 2k has the weights θ + ``moves[k]``, and branch 2k + 1 has θ - ``moves[k]``.

    θ is the parameters that require a gradient, flat and in their order.
    """

    def __init__(self, actor: Actor, moves: Tensor) -> None:
        vars(self).update(vars(actor))
        named = {name: p for name, p in self.policy.named_parameters() if p.requires_grad}
        signed = torch.stack([moves, -moves], 1).flatten(0, 1)
        columns = signed.split([param.numel() for param in named.values()], 1)
        self._weights = {
            name: param.detach() + column.to(param).view(-1, *param.shape)
            for (name, param), column in zip(named.items(), columns, strict=True)
        }

    def __call__(
        self, states: Tensor, memory: Tensor | None, randomness: Randomness
    ) -> tuple[Tensor, None]:
        """The groups of the `randomness` are the branches."""
        space = self.dynamics.action_space
        assert isinstance(space, Product) and randomness.groups is not None
        weights = self._weights
        like = next(iter(weights.values()))
        if len(states) < len(like):
            weights = {name: each[randomness.groups] for name, each in weights.items()}

        def scores(own: dict[str, Tensor], observation: Tensor) -> Tensor:
            return space.scores(functional_call(self.policy, own, observation[None]))[0]

        try:
            with unvalidated(), _plain_attention():
                found = vmap(scores)(weights, self.dynamics.observe(states).to(like))
        except RuntimeError as error:
            raise InputError(
                "each rollout has its own weights, so the policy must run under torch.func.vmap, "
                f"but it failed: {str(error)[:300]}"
            ) from error
        distribution = Normal(found, 1.0, validate_args=False)
        return space.choose(distribution, self.dynamics.masks(states), None), None


@contextlib.contextmanager
def _plain_attention() -> Iterator[None]:
    """Torch's fused kernels for attention do not run under `vmap`."""
    before = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        with sdpa_kernel(SDPBackend.MATH):
            yield
    finally:
        torch.backends.mha.set_fastpath_enabled(before)
