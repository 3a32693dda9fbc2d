"""The source of a rollout's chance: rows of noise, and which of them each step reads."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchsa.numerics.compiling import inlined, lean
from torchsa.numerics.random import scramble


class Noise(NamedTuple):
    """Rows that were drawn in advance. All the rollouts of one branch read the same ones.

    The row depends only on the branch and the step, so it is the same on either back end, and on
    any number of threads.
    """

    rows: Tensor
    key: int = 0
    """With 0 the rows are a tape, ``[steps * branches, ...]``. Otherwise they are a pool, whose
    size is a power of 2, and the key gives each branch its own order of them."""

    def read(self, branches: np.ndarray, count: int, elapsed: int) -> Tensor:
        """The rows of some `branches`, of `count` in all, after so many steps."""
        places = np.empty(len(branches), np.int64)
        _fill_places(np.uint64(self.key), len(self.rows), count, branches, elapsed, places)
        return self.rows[places]


@inlined
def place_of(key: np.uint64, rows: int, count: int, branch: int, elapsed: int) -> np.uint64:
    """An odd stride repeats no row of a pool, so the steps of one branch are independent."""
    if not key:
        return np.uint64(elapsed * count + branch)
    start = scramble(key + np.uint64(branch))
    stride = (start >> np.uint64(32)) | np.uint64(1)
    return (start + stride * np.uint64(elapsed)) & np.uint64(rows - 1)


@lean
def _fill_places(
    key: np.uint64, rows: int, count: int, branches: np.ndarray, elapsed: int, places: np.ndarray
) -> None:
    for k, branch in enumerate(branches):
        places[k] = place_of(key, rows, count, branch, elapsed)
