"""The few things that processes started by torchrun say to each other. Nothing is unpickled."""

import atexit
import datetime
import importlib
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
from torchsa.core.modes import widened
from torchsa.io import own_code
from torchsa.io.launch import launched_rank, launched_size

_TIMEOUT_SECONDS = "300"
"""How long to wait for another rank, unless TORCHSA_TIMEOUT says. torch would wait half an hour."""


class Ranks:
    """All the processes of a torchrun job, joined over gloo if they are not yet; or this one alone.

    Every rank must make the same calls in the same order. Alone, each is a no-op.
    """

    def __init__(self, distributed: bool = True) -> None:
        self.rank = 0
        self.size = 1
        if not distributed or not dist.is_available():
            return
        if not dist.is_initialized() and launched_size() > 1:
            launched_rank()  # refuses a wrong one
            self._join()
        if dist.is_initialized():
            self.rank = dist.get_rank()
            self.size = dist.get_world_size()

    def _join(self) -> None:
        text = os.environ.get("TORCHSA_TIMEOUT", _TIMEOUT_SECONDS)
        seconds = positive(int(text) if text.isdecimal() else text, "TORCHSA_TIMEOUT")
        # An optimizer imports this, which would then hold on to the group, and abort at the exit.
        importlib.import_module("torch.distributed.nn.functional")
        with self._talking():
            dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=seconds))
        atexit.register(_leave)

    def total(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        result = values.detach().clone(memory_format=torch.contiguous_format)
        with self._talking():
            dist.all_reduce(result)
        return result

    def mean(self, values: Tensor) -> Tensor:
        if self.size == 1:
            return values
        return self.total(values) / self.size

    def any(self, flag: bool) -> bool:
        """Whether it holds at some rank."""
        return bool(self.total(torch.tensor(int(flag))))

    def stack(self, values: Tensor) -> Tensor:
        """Every rank's values, on a new first axis."""
        rows = values.new_zeros(self.size, *values.shape)
        rows[self.rank] = values
        return self.total(rows)

    def follow_leader(self, tensors: Iterable[Tensor]) -> None:
        """Overwrite the tensors with rank 0's, in one message."""
        if self.size == 1:
            return
        parts = [tensor.data for tensor in tensors]
        if not parts:
            return
        flat = torch.cat([part.cpu().double().flatten() for part in parts])
        with self._talking():
            dist.broadcast(flat, 0)
        for part, leaders in zip(parts, _unflatten(flat, parts), strict=True):
            part.copy_(leaders)

    def exchange(self, values: Tensor, neighbours: list[int]) -> list[Tensor]:
        """Send to each neighbour, and return what each sent."""
        received = [torch.empty_like(values) for _ in neighbours]
        with self._talking():
            requests = [dist.isend(values, other) for other in neighbours]
            for buffer, other in zip(received, neighbours, strict=True):
                requests.append(dist.irecv(buffer, other))
            for request in requests:
                request.wait()  # type: ignore[union-attr]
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

    def agree(self, logdir: Any, resume: bool, **settings: Any) -> None:
        """Refuse ranks whose settings, or copies of the user's code, differ from rank 0's."""
        if self.size == 1:
            return
        settings |= {"logdir": logdir and "given", "resume": bool(resume)}
        own = {name: str(value) for name, value in settings.items()}
        code = own_code.digests()
        others = self.collect((own, code))

        def compare() -> None:
            for rank, (theirs, their_code) in enumerate(others, 1):
                for name in own | theirs:
                    if own.get(name) != theirs.get(name):
                        raise InputError(
                            f"{name} is {own.get(name)} at rank 0, but {theirs.get(name)} at rank "
                            f"{rank}; start every rank with the same settings"
                        )
                for name in code:
                    if their_code.get(name, code[name]) != code[name]:
                        raise InputError(
                            f"the code of module {name} differs between ranks 0 and {rank}; copy "
                            "the same files to every machine"
                        )

        self.lead(compare)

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


def _leave() -> None:
    if dist.is_initialized():
        dist.destroy_process_group()


def _send(state: Any, rank: int) -> None:
    """Two messages: the length, and then so many bytes."""
    buffer = io.BytesIO()
    torch.save(state, buffer)
    dist.send(torch.tensor([buffer.tell()]), rank)
    dist.send(torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8), rank)


def _receive(rank: int) -> Any:
    length = torch.zeros(1, dtype=torch.int64)
    dist.recv(length, rank)
    content = torch.empty(int(length), dtype=torch.uint8)
    dist.recv(content, rank)
    return torch.load(io.BytesIO(content.numpy().tobytes()), map_location="cpu", weights_only=True)


def _unflatten(flat: Tensor, like: list[Tensor]) -> list[Tensor]:
    """Consecutive stretches of `flat`, shaped as the tensors of `like`."""
    pieces = flat.split([tensor.numel() for tensor in like])
    return [piece.view(tensor.shape) for piece, tensor in zip(pieces, like, strict=True)]


def average_gradients(params: Iterable[Tensor]) -> None:
    """After ``backward()``, give every rank of a torchrun job the mean gradient, in one message.

    A gradient that no rank has stays None, and one that is sparse on every rank that has it stays
    sparse.
    """
    ranks = Ranks()
    learned = [param for param in params if param.requires_grad]
    if ranks.size == 1 or not learned:
        return
    grads = [widened(torch.zeros_like(p) if p.grad is None else p.grad.to_dense()) for p in learned]
    used = [param.grad is not None for param in learned]
    dense = [param.grad is not None and not param.grad.is_sparse for param in learned]
    parts = [*grads, torch.tensor([used, dense]).to(grads[0])]
    *means, flags = _unflatten(ranks.mean(torch.cat([part.flatten() for part in parts])), parts)
    for param, mean, (is_used, is_dense) in zip(learned, means, flags.T.tolist(), strict=True):
        if is_used:
            param.grad = mean.to(param) if is_dense else mean.to(param).to_sparse(1)
