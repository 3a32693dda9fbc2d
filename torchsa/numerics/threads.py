"""Sharing a compiled loop among the cores. `torch.set_num_threads` says how many."""

import collections
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

BLOCK = 8192
"""Rows in one call of a small network, whose activations then stay in the processor's cache."""
_LEAST_WORK = 2_000_000
"""Operations of a few nanoseconds each. Waking a thread can take as long."""
_MOST_PIECES = 16
"""Enough to occupy a desktop's cores. Each piece is one more call, even on a single core."""
_cores: ContextVar[int | None] = ContextVar("cores", default=None)


@contextmanager
def small_operations(small: bool = True) -> Iterator[None]:
    """Inside, torch keeps to one thread, and `in_parallel` has the cores to itself.

    Torch's threads gain little on operations of some microseconds. They spin while they wait for
    the next one, which starves ours, and makes torch many times slower beside any other program.
    """
    threads = torch.get_num_threads()
    if threads == 1 or not small:
        yield
        return
    token = _cores.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _cores.reset(token)


def in_parallel(work: Callable[[slice], Result], items: int, cost: float) -> list[Result]:
    """The results of `work` on consecutive pieces of range(items), which cost `cost` in all.

    The pieces do not depend on the number of threads, so neither does any sum of the results.
    Their number is a power of two, as that of the cores often is.
    """
    most = max(1, int(min(items, cost / _LEAST_WORK, _MOST_PIECES)))
    return each_piece(work, even_pieces(items, 1 << most.bit_length() - 1))


def in_blocks(work: Callable[[slice], Tensor], rows: int, threads: bool = True) -> Tensor:
    """The results of a network's `work` on blocks of rows, joined. Autograd does not follow it."""
    blocks = each_piece(torch.no_grad()(work), even_pieces(rows, -(-2 * rows // BLOCK)), threads)
    return blocks[0] if len(blocks) == 1 else torch.cat(blocks)


def even_pieces(items: int, count: int) -> list[slice]:
    count = max(1, min(count, items))
    edges = [items * k // count for k in range(count + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]


def each_piece(
    work: Callable[[slice], Result], pieces: list[slice], threads: bool = True
) -> list[Result]:
    """The results of `work` on the pieces, in their order; with `threads`, from all the cores."""
    helpers = min(len(pieces), _cores.get() or torch.get_num_threads()) - 1
    if not (helpers and threads):
        return [work(piece) for piece in pieces]

    queue = collections.deque(enumerate(pieces))
    results: dict[int, Result] = {}

    def share() -> None:
        """Each thread takes the next piece, since one may be on a busier core."""
        while True:
            try:
                index, piece = queue.popleft()
            except IndexError:
                return
            results[index] = work(piece)

    others = [_pool(os.getpid()).submit(share) for _ in range(helpers)]
    try:
        share()
    finally:
        queue.clear()
        started = [other for other in others if not other.cancel()]
        wait(started)
    for other in started:
        other.result()
    return [results[index] for index in range(len(pieces))]


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(thread_name_prefix="torchsa")
