"""Sharing a compiled loop among the cores. `torch.set_num_threads` says how many."""

import collections
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

import torch

Result = TypeVar("Result")

_LEAST_WORK = 2_000_000
"""Operations of a few nanoseconds each. A new thread can take milliseconds to reach a core."""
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
    """
    pieces = _split(items, cost)
    threads = min(len(pieces), _cores.get() or torch.get_num_threads())
    if threads == 1:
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

    with ThreadPoolExecutor(threads - 1) as pool:  # a lasting pool would not survive a fork
        others = [pool.submit(share) for _ in range(threads - 1)]
        share()
        for other in others:
            other.result()
    return [results[index] for index in range(len(pieces))]


def _split(items: int, cost: float) -> list[slice]:
    """Even pieces, each worth a thread. Their number is a power of two, as cores often are."""
    most = min(items, cost / _LEAST_WORK, _MOST_PIECES)
    count = 1
    while 2 * count <= most:
        count *= 2
    edges = [items * k // count for k in range(count + 1)]
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]
