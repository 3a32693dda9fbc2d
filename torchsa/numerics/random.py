"""Seeds, and random numbers inside compiled loops. Global generators are never advanced."""

import secrets

import numpy as np

from torchsa.core.checks import integer
from torchsa.numerics.compiling import compiled, lean

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
"""SplitMix64's step: 2^64 over the golden ratio."""
_HALF = np.uint64(32)
_LOW_HALF = np.uint64(0xFFFFFFFF)


def resolve_seed(seed: int | None) -> int:
    """The caller's seed, checked; None draws a new one from the operating system."""
    if seed is None:
        return secrets.randbits(62)
    return integer(seed, "seed", least=0)


def streams(seed: int | None, count: int) -> np.ndarray:
    """Starting points of `count` independent streams for `bits`."""
    return np.random.SeedSequence(resolve_seed(seed)).generate_state(count, np.uint64)


def derive_seed(seed: int, *keys: int) -> int:
    """A seed that is independent of `seed` and of those derived with other keys."""
    sequence = np.random.SeedSequence(resolve_seed(seed), spawn_key=keys)
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1  # to fit a signed 64-bit integer


@lean
def bits(stream: np.uint64) -> tuple[np.uint64, np.uint64]:
    """The advanced stream, and 64 random bits, by SplitMix64 (Steele, Lea and Flood, 2014)."""
    stream = np.uint64(stream) + _INCREMENT
    z = (stream ^ (stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return stream, z ^ (z >> np.uint64(31))


@lean
def scramble(counter: np.uint64) -> np.uint64:
    """64 random bits for each value of a counter, so that neighbours give unrelated streams."""
    return bits(np.uint64(counter) * _INCREMENT)[1]


@lean
def skip(stream: np.uint64, draws: int) -> np.uint64:
    """The stream as it will be after so many draws."""
    return np.uint64(stream) + np.uint64(draws) * _INCREMENT


@lean
def uniform(stream: np.uint64) -> tuple[np.uint64, float]:
    """The advanced stream, and a number in [0, 1)."""
    stream, z = bits(stream)
    return stream, np.int64(z >> np.uint64(11)) * 2.0**-53  # the 53 bits that a float64 holds


def alias_table(offsets: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Walker's alias tables for the distributions ``probabilities[offsets[r]:offsets[r + 1]]``.

    Entry k holds a threshold out of 2^32, and its alias, the entry that stands in for k above it.
    They are built by Vose's method (1991): each entry with less than the mean mass is topped up
    from one with more.
    """
    offsets = offsets.astype(np.int64, copy=False)
    table = np.zeros((len(probabilities), 2), np.uint32)
    widest = np.diff(offsets).max()
    stacks = np.empty((2, widest), np.int64)
    _fill_aliases(offsets, probabilities, table, np.empty(widest), *stacks)
    return table


@lean
def _fill_aliases(
    offsets: np.ndarray,
    probabilities: np.ndarray,
    table: np.ndarray,
    mass: np.ndarray,
    small: np.ndarray,
    large: np.ndarray,
) -> None:
    """`small` is a stack of a row's entries with a `mass` below 1, and `large` of the others."""
    for row in range(len(offsets) - 1):
        start = offsets[row]
        size = offsets[row + 1] - start
        num_small = 0
        num_large = 0
        for k in range(size):
            mass[k] = probabilities[start + k] * size
            table[start + k, 1] = start + k
            if mass[k] < 1:
                small[num_small] = k
                num_small += 1
            else:
                large[num_large] = k
                num_large += 1
        while num_small and num_large:
            num_small -= 1
            entry = small[num_small]
            alias = large[num_large - 1]
            table[start + entry, 0] = np.uint32(mass[entry] * 2.0**32)
            table[start + entry, 1] = start + alias
            mass[alias] -= 1 - mass[entry]
            if mass[alias] < 1:
                num_large -= 1
                small[num_small] = alias
                num_small += 1


@lean
def draw(table: np.ndarray, start: int, size: int, random: np.uint64) -> np.uint64:
    """An entry of one row of an alias table, in constant time.

    The high half of `random` picks a slot, and the low half picks between it and its alias.
    """
    slot = np.uint64(start) + ((random >> _HALF) * np.uint64(size) >> _HALF)
    threshold = np.uint64(table[slot, 0])
    alias = np.uint64(table[slot, 1])
    # A mask of all ones or all zeros makes the choice, since a branch would be mispredicted.
    keep = np.uint64(0) - np.uint64((random & _LOW_HALF) < threshold)
    return (slot & keep) | (alias & ~keep)


@compiled
def cumulate(offsets: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Running sums within each row, ending at exactly 1, for `invert`."""
    result = np.empty_like(probabilities)
    for row in range(len(offsets) - 1):
        total = 0.0
        for k in range(offsets[row], offsets[row + 1]):
            total += probabilities[k]
            result[k] = total
        for k in range(offsets[row], offsets[row + 1]):
            result[k] /= total
    return result


@lean
def invert(cumulative: np.ndarray, start: int, stop: int, level: float) -> int:
    """The entry at quantile `level`. Monotone in the level, so it couples chains well."""
    stop -= 1
    while start < stop:
        middle = (start + stop) >> 1
        if cumulative[middle] > level:
            stop = middle
        else:
            start = middle + 1
    return start
