"""Linear systems of Markov chains, solved by whichever method suits the matrix."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse import csgraph, linalg

from torchsa.core.errors import InputError

_DENSE_STATES = 200
_CHEAP_WORK_PER_ENTRY = 3_000
_AFFORDABLE_WORK = 3e10
_TOLERANCE = 1e-6

Solve = Callable[[np.ndarray, bool], np.ndarray]


class LinearSystem:
    """Solves ``matrix @ x = b``, and the transposed system, for several right-hand sides.

    Elimination is quick on rings, queues and grids, where iteration is slow. On well-connected
    chains it is the reverse: the factors fill in, while iteration converges in a few steps.
    """

    def __init__(self, matrix: sp.csr_array) -> None:
        self._matrix = matrix
        self._direct: Solve | None = None
        size = matrix.shape[0]
        if size <= _DENSE_STATES or matrix.nnz > size * size / 20:
            self._direct = _dense_solver(matrix)
            return
        self._work = _elimination_work(matrix)
        if self._work <= _CHEAP_WORK_PER_ENTRY * matrix.nnz:
            self._direct = _sparse_solver(matrix)

    def solve(self, b: np.ndarray, *, transposed: bool = False) -> np.ndarray:
        if self._direct is not None:
            return self._direct(b, transposed)
        if b.ndim == 2:
            return np.stack([self.solve(column, transposed=transposed) for column in b.T], 1)
        matrix = self._matrix.T if transposed else self._matrix
        affordable = self._work <= _AFFORDABLE_WORK
        scale = np.abs(b).max() or 1.0
        rounds = 8 if affordable else 1000
        iterate = partial(linalg.gcrotmk, matrix, rtol=_TOLERANCE, m=15, k=10, maxiter=rounds)
        x, failed = iterate(b / scale)
        if not failed:  # twice, loosely: rounding can put one tight tolerance out of reach
            correction, failed = iterate(b / scale - matrix @ x)
            x += correction
        if not failed:
            return x * scale
        if not affordable:
            raise InputError(
                f"this chain of {len(b):,} states mixes too slowly to solve by iteration and is "
                "too well connected to factorise; use a discount further from 1"
            )
        self._direct = _sparse_solver(self._matrix)
        return self._direct(b, transposed)


def _dense_solver(matrix: sp.csr_array) -> Solve:
    factors, pivots = torch.linalg.lu_factor(torch.from_numpy(matrix.toarray()))

    def solve(b: np.ndarray, transposed: bool) -> np.ndarray:
        columns = torch.from_numpy(b.reshape(len(b), -1))
        solution = torch.linalg.lu_solve(factors, pivots, columns, adjoint=transposed)
        return solution.numpy().reshape(b.shape)

    return solve


def _sparse_solver(matrix: sp.csr_array) -> Solve:
    factors = linalg.splu(matrix.tocsc())
    return lambda b, transposed: factors.solve(b, "T" if transposed else "N")


def _elimination_work(matrix: sp.csr_array) -> float:
    """Roughly the multiplications to factorise: squared row widths after bandwidth reduction."""
    size = matrix.shape[0]
    entries = matrix.tocoo()
    degree = np.bincount(entries.row, minlength=size) + np.bincount(entries.col, minlength=size)
    hub = degree > 10 * degree.mean()  # eliminated last, where each widens the band by one
    keep = ~(hub[entries.row] | hub[entries.col])
    rows = np.concatenate([entries.row[keep], entries.col[keep]])
    columns = np.concatenate([entries.col[keep], entries.row[keep]])
    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=matrix.shape)
    place = np.empty(size, np.int64)
    place[csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(size)
    width = np.zeros(size, np.int64)
    np.maximum.at(width, rows, place[rows] - place[columns])
    return float(np.square(width + hub.sum(), dtype=np.float64).sum())
