"""Drawing from torch distributions with a generator, which they do not take themselves."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.numerics.random import derive_seed, resolve_seed


def new_generator(seed: int | None, *keys: int) -> torch.Generator:
    """Seeds that are close together, or differ only in their high bits, give unrelated streams."""
    return torch.Generator().manual_seed(derive_seed(resolve_seed(seed), *keys))


def next_seed(generator: torch.Generator | None) -> int:
    """One draw from `generator`, or from torch's default one, with which to seed another."""
    device = None if generator is None else generator.device
    return int(torch.randint(2**62, (), generator=generator, device=device))


def drawing(
    generator: torch.Generator | None, distribution: Distribution
) -> AbstractContextManager[None]:
    """Inside, torch's default generator is seeded from `generator`. Afterwards it is as it was."""
    if generator is None:
        return nullcontext()
    return seeded(next_seed(generator), parameters_of(distribution))


@contextmanager
def seeded(seed: int, tensors: Iterable[Tensor]) -> Iterator[None]:
    """Inside, the default generators of the CPU and of the tensors' devices start from `seed`."""
    devices = list({tensor.device for tensor in tensors if tensor.device.type != "cpu"})
    device_type = devices[0].type if devices else "cuda"
    with torch.random.fork_rng(devices, device_type=device_type):
        torch.default_generator.manual_seed(seed)
        for device in devices:
            module = torch.get_device_module(device)
            try:
                module.set_rng_state(torch.Generator(device).manual_seed(seed).get_state(), device)
            except NotImplementedError:  # a back end that has only its default generator
                module.manual_seed_all(seed)
        yield


def parameters_of(distribution: Distribution) -> list[Tensor]:
    """The tensors that a distribution holds, with those of the distributions that it wraps."""
    found = []
    for value in vars(distribution).values():
        if isinstance(value, Distribution):
            found += parameters_of(value)
        elif isinstance(value, Tensor):
            found.append(value)
    return found
