"""Sharing a compiled loop among the cores. `torch.set_num_threads` says how many."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Result = TypeVar("Result")

_LEAST_WORK = 2_000_000
"""Operations of a few nanoseconds each. A new thread can take milliseconds to reach a core."""
_MOST_PIECES = 16


def in_parallel(work: Callable[[slice], Result], items: int, cost: float) -> list[Result]:
    """The results of `work` on consecutive pieces of range(items), which cost `cost` in all.

    The pieces do not depend on the number of threads, so neither does any sum of the results.
    """
    count = 1
    while 2 * count <= min(items, cost / _LEAST_WORK, _MOST_PIECES):
        count *= 2
    edges = (items * k // count for k in range(count + 1))
    pieces = list(itertools.starmap(slice, itertools.pairwise(edges)))
    threads = min(count, torch.get_num_threads())
    if threads == 1:
        return list(map(work, pieces))

    def share(thread: int) -> list[Result]:
        return list(map(work, pieces[count * thread // threads : count * (thread + 1) // threads]))

    with ThreadPoolExecutor(threads - 1) as pool:  # a lasting pool would not survive a fork
        others = pool.map(share, range(1, threads))
        return list(itertools.chain(share(0), *others))
