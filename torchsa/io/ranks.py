"""The few things that processes started by torchrun say to each other. Nothing is unpickled."""

import atexit
import datetime
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchsa.core.checks import positive
from torchsa.core.errors import InputError

_TIMEOUT_SECONDS = "300"


class Ranks:
    """All the processes of a torchrun job, joined over gloo if they are not yet; or this one alone.

    Every rank must make the same calls in the same order. Alone, each is a no-op.
    """

    def __init__(self, distributed: bool = True) -> None:
        self.rank, self.size = 0, 1
        if not distributed or not dist.is_available():
            return
        if not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            text = os.environ.get("TORCHSA_TIMEOUT", _TIMEOUT_SECONDS)
            seconds = positive(int(text) if text.isdecimal() else text, "TORCHSA_TIMEOUT")
            with self._talking():
                dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=seconds))
            atexit.register(lambda: dist.is_initialized() and dist.destroy_process_group())
        if dist.is_initialized():
            self.rank, self.size = dist.get_rank(), dist.get_world_size()

    def total(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        result = values.detach().clone(memory_format=torch.contiguous_format)
        with self._talking():
            dist.all_reduce(result)
        return result

    def mean(self, values: Tensor) -> Tensor:
        return values if self.size == 1 else self.total(values) / self.size

    def stack(self, values: Tensor) -> Tensor:
        """Every rank's values, on a new first axis."""
        rows = values.new_zeros(self.size, *values.shape)
        rows[self.rank] = values
        return self.total(rows)

    def follow_leader(self, tensors: Iterable[Tensor]) -> None:
        """Overwrite the tensors with rank 0's, in one message."""
        if self.size > 1 and (parts := [tensor.data for tensor in tensors]):
            flat = torch.cat([part.cpu().double().flatten() for part in parts])
            with self._talking():
                dist.broadcast(flat, 0)
            for part, new in zip(parts, flat.split([p.numel() for p in parts]), strict=True):
                part.copy_(new.view(part.shape))

    def exchange(self, values: Tensor, neighbours: list[int]) -> list[Tensor]:
        """Send to each neighbour, and return what each sent."""
        received = [torch.empty_like(values) for _ in neighbours]
        with self._talking():
            sends = [dist.isend(values, other) for other in neighbours]
            for work in sends + [
                dist.irecv(*pair) for pair in zip(received, neighbours, strict=True)
            ]:
                work.wait()  # type: ignore[union-attr]
        return received

    def collect(self, state: Any) -> list[Any]:
        """At rank 0, the other ranks' states; elsewhere nothing."""
        with self._talking():
            if self.rank:
                _send(state, 0)
                return []
            return [_receive(other) for other in range(1, self.size)]

    def lead(
        self, work: Callable[[], Any], part: Callable[[Any, int], Any] = lambda x, _: x
    ) -> Any:
        """Rank 0 does the work, and gives each rank its part of the result, or the error."""
        if self.rank:
            with self._talking():
                error, result = _receive(0)
            if error:
                raise InputError(error)
            return result
        try:
            whole = work()
            parts = [part(whole, rank) for rank in range(self.size)]
        except (InputError, OSError) as error:
            self._tell([(f"rank 0 stopped: {error}", None)] * self.size)
            raise
        self._tell([("", each) for each in parts])
        return parts[0]

    def _tell(self, messages: list[Any]) -> None:
        with self._talking():
            for other in range(1, self.size):
                _send(messages[other], other)

    @contextmanager
    def _talking(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise ConnectionError(
                f"rank {os.environ.get('RANK', self.rank)} lost contact with another rank, which "
                "has stopped or is too slow. Start every rank again; --resume (resume=True) "
                "carries on from the last checkpoint"
            ) from error


def _send(state: Any, rank: int) -> None:
    torch.save(state, buffer := io.BytesIO())
    dist.send(torch.tensor([buffer.tell()]), rank)
    dist.send(torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8), rank)


def _receive(rank: int) -> Any:
    dist.recv(length := torch.zeros(1, dtype=torch.int64), rank)
    dist.recv(content := torch.empty(int(length), dtype=torch.uint8), rank)
    return torch.load(io.BytesIO(content.numpy().tobytes()), map_location="cpu", weights_only=True)


def average_gradients(params: Iterable[Tensor]) -> None:
    """After ``backward()``, give every rank of a torchrun job the mean gradient, in one message."""
    if (ranks := Ranks()).size == 1:
        return
    learned = [param for param in params if param.requires_grad]
    flat = torch.cat(
        [(torch.zeros_like(p) if p.grad is None else p.grad).flatten() for p in learned]
    )
    for param, mean in zip(
        learned, ranks.mean(flat).split([p.numel() for p in learned]), strict=True
    ):
        param.grad = mean.view(param.shape).to(param)
