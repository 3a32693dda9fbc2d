"""The size and the shape of a search's probes, and the directions in which they go."""

import math

import numpy as np

from torchsa.numerics.random import derive_seed

FULL_SHAPE = 100
"""Up to this many coordinates the probes can also turn, to follow a valley."""
_AXES_EVERY = 4
"""One basis in so many is the axes, along which users' functions are often flat or steep."""
_LENGTH_SPREAD = 0.15
"""A direction's length is a normal vector's, to this power. Equal lengths would miss ripples."""
_DIRECTIONS_AT_ONCE = 64
_STREAM = 2
_AXIS_BOOST = 0.07
"""Times √d: how much faster the coordinates' scales are learned than the rest of the shape."""
_MOST_AXIS_CHANGE = 0.5


class Frame:
    """The linear map A from a direction z to a probe A z, which aims at A Aᵀ ∝ the inverse Hessian.

    Attributes:
        lengths: the norms of A's rows, which are each coordinate's typical probe.
        shape: A with its rows scaled to norm 1; or None, for a diagonal A.
    """

    def __init__(self, lengths: np.ndarray) -> None:
        self.lengths = lengths
        self.shape = np.eye(len(lengths)) if len(lengths) <= FULL_SHAPE else None

    def __call__(self, directions: np.ndarray) -> np.ndarray:
        if self.shape is not None:
            directions = directions @ self.shape.T
        return directions * self.lengths

    def stretch(self, directions: np.ndarray, rates: np.ndarray) -> None:
        """A ← A exp(T), where T = Σ rate z zᵀ / d over the directions z."""
        size = len(self.lengths)
        weighted = directions.T * (rates / size)
        diagonal = (weighted * directions.T).sum(1)
        boost = _AXIS_BOOST * math.sqrt(size)
        if self.shape is None:
            boost += 1
        else:
            change = weighted @ directions
            first_order = self.shape @ change
            shape = self.shape + first_order + first_order @ change / 2  # never singular
            norms = np.sqrt((shape * shape).sum(1))
            self.shape = shape / norms[:, None]
            self.lengths = self.lengths * norms
        change = np.minimum(np.maximum(boost * diagonal, -_MOST_AXIS_CHANGE), _MOST_AXIS_CHANGE)
        self.lengths = self.lengths * np.exp(change)


class Directions:
    """Random directions of length near √d. Successive ones are orthogonal, unless d is large."""

    def __init__(self, size: int, seed: int) -> None:
        self._seed = seed
        self._refills = 0
        self._stock = np.empty((0, size))

    def take(self, count: int) -> np.ndarray:
        while len(self._stock) < count:
            self._stock = np.concatenate([self._stock, self._draw(count)])
        taken = self._stock[:count]
        self._stock = self._stock[count:]
        return taken

    def _draw(self, count: int) -> np.ndarray:
        size = self._stock.shape[1]
        random = np.random.default_rng(derive_seed(self._seed, _STREAM, self._refills))
        self._refills += 1
        if size > FULL_SHAPE:
            return random.standard_normal((count, size))
        normal = random.standard_normal((max(_AXES_EVERY, _DIRECTIONS_AT_ONCE // size), size, size))
        bases = np.linalg.qr(normal).Q.transpose(0, 2, 1).copy()
        bases[_AXES_EVERY - 1 :: _AXES_EVERY] = np.eye(size)
        squares = random.chisquare(size, (len(bases), size, 1)) / size
        return (bases * math.sqrt(size) * squares ** (_LENGTH_SPREAD / 2)).reshape(-1, size)
