"""Linear systems of Markov chains, solved by whichever method suits the matrix."""

from collections.abc import Callable
from functools import partial
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse import csgraph, linalg

from torchsa.core.errors import InputError

_DENSE_STATES = 200
"""Up to this size, dense elimination is too quick for sparsity to be worth analysing."""
_DENSE_ONE_IN = 20
"""With more than one entry in so many filled, sparse factors would be nearly dense."""
_CHEAP_WORK_PER_ENTRY = 3_000
"""Up to so many multiplications for each entry, elimination costs no more than iteration."""
_AFFORDABLE_WORK = 3e10
"""The most multiplications that elimination may take when iteration has failed."""
_TRIAL_ROUNDS = 8
"""Iteration is given up early if elimination is there to fall back on."""
_MOST_ROUNDS = 1000
"""The limit on iteration when nothing else can solve the system."""
_TOLERANCE = 1e-6
"""Of each of two passes, since rounding can put one tight tolerance out of reach."""
_HUB_DEGREE = 10
"""A state with so many times the mean number of links would spoil any banded ordering."""

Solve = Callable[[np.ndarray, bool], np.ndarray]
Matrix: TypeAlias = sp.csr_array | np.ndarray
"""An array is for a few states only, where making a sparse matrix would outweigh the work."""


class LinearSystem:
    """Solves ``matrix @ x = b``, and the transposed system, for several right-hand sides.

    Elimination is quick on rings, queues and grids, where iteration is slow. On well-connected
    chains it is the reverse: the factors fill in, while iteration converges in a few steps.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._direct: Solve | None = None
        if isinstance(matrix, np.ndarray):
            self._direct = lambda b, flip: np.linalg.solve(matrix.T if flip else matrix, b)
            return
        self._matrix = matrix
        size = matrix.shape[0]
        if size <= _DENSE_STATES or matrix.nnz > size * size / _DENSE_ONE_IN:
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
        rounds = _TRIAL_ROUNDS if affordable else _MOST_ROUNDS
        x = _solve_by_iteration(matrix, b, rounds)
        if x is not None:
            return x
        if not affordable:
            raise InputError(
                f"this chain of {len(b):,} states mixes too slowly to solve by iteration and is "
                "too well connected to factorise; use a discount further from 1"
            )
        self._direct = _sparse_solver(self._matrix)
        return self._direct(b, transposed)


def _solve_by_iteration(matrix: sp.sparray, b: np.ndarray, rounds: int) -> np.ndarray | None:
    """The Krylov method GCROT(m, k), and one step of iterative refinement. None if it fails."""
    scale = np.abs(b).max()
    if scale == 0:
        scale = 1.0
    iterate = partial(linalg.gcrotmk, matrix, rtol=_TOLERANCE, atol=0, m=15, k=10, maxiter=rounds)
    x, failed = iterate(b / scale)
    if failed:
        return None
    correction, failed = iterate(b / scale - matrix @ x)
    if failed:
        return None
    return (x + correction) * scale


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
    hub = degree > _HUB_DEGREE * degree.mean()  # eliminated last; each widens the band by one
    keep = ~(hub[entries.row] | hub[entries.col])
    rows = np.concatenate([entries.row[keep], entries.col[keep]])
    columns = np.concatenate([entries.col[keep], entries.row[keep]])
    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=matrix.shape)

    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    place = np.empty(size, np.int64)
    place[order] = np.arange(size)
    width = np.zeros(size, np.int64)
    np.maximum.at(width, rows, place[rows] - place[columns])
    return float(np.square(width + hub.sum(), dtype=np.float64).sum())
