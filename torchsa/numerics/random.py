"""Seeds, and random numbers inside compiled loops. Global generators are never advanced."""

import secrets

import numpy as np

from torchsa.core.checks import integer
from torchsa.numerics.compiling import compiled

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_HALF = np.uint64(32)
_LOW_HALF = np.uint64(0xFFFFFFFF)


def resolve_seed(seed: int | None) -> int:
    """The caller's seed, checked; None draws a new one from the operating system."""
    return secrets.randbits(62) if seed is None else integer(seed, "seed", least=0)


def streams(seed: int | None, count: int) -> np.ndarray:
    """Starting points of `count` independent streams for `bits`."""
    return np.random.SeedSequence(resolve_seed(seed)).generate_state(count, np.uint64)


def derive_seed(seed: int, *keys: int) -> int:
    """A seed that is independent of `seed` and of those derived with other keys."""
    sequence = np.random.SeedSequence(resolve_seed(seed), spawn_key=keys)
    return int(sequence.generate_state(1, np.uint64)[0]) >> 1


@compiled
def bits(stream: np.uint64) -> tuple[np.uint64, np.uint64]:
    """SplitMix64: the advanced stream, and 64 random bits."""
    stream = np.uint64(stream) + _INCREMENT
    z = (stream ^ (stream >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return stream, z ^ (z >> np.uint64(31))


@compiled
def skip(stream: np.uint64, draws: int) -> np.uint64:
    """The stream as it will be after so many draws."""
    return np.uint64(stream) + np.uint64(draws) * _INCREMENT


@compiled
def uniform(stream: np.uint64) -> tuple[np.uint64, float]:
    """The advanced stream, and a number in [0, 1)."""
    stream, z = bits(stream)
    return stream, np.int64(z >> np.uint64(11)) * 2.0**-53


@compiled
def alias_table(offsets: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Walker's alias tables for the distributions ``probabilities[offsets[r]:offsets[r + 1]]``.

    Entry k holds a threshold out of 2^32, and the entry that stands in for k above it.
    """
    table = np.zeros((len(probabilities), 2), np.uint32)
    widest = np.diff(offsets).max()
    mass, small, large = np.empty(widest), np.empty(widest, np.int64), np.empty(widest, np.int64)
    for row in range(len(offsets) - 1):
        start, size = offsets[row], offsets[row + 1] - offsets[row]
        smalls = larges = 0
        for k in range(size):
            mass[k] = probabilities[start + k] * size
            table[start + k, 1] = start + k
            if mass[k] < 1:
                small[smalls], smalls = k, smalls + 1
            else:
                large[larges], larges = k, larges + 1
        while smalls and larges:
            smalls -= 1
            short, tall = small[smalls], large[larges - 1]
            table[start + short, 0] = np.uint32(mass[short] * 2.0**32)
            table[start + short, 1] = start + tall
            mass[tall] -= 1 - mass[short]
            if mass[tall] < 1:
                small[smalls], smalls, larges = tall, smalls + 1, larges - 1
    return table


@compiled
def draw(table: np.ndarray, start: int, size: int, random: np.uint64) -> np.uint64:
    """An entry of one row of an alias table, in constant time."""
    slot = np.uint64(start) + ((random >> _HALF) * np.uint64(size) >> _HALF)
    keep = np.uint64(0) - np.uint64((random & _LOW_HALF) < np.uint64(table[slot, 0]))
    return (slot & keep) | (np.uint64(table[slot, 1]) & ~keep)  # a branch would be mispredicted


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


@compiled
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
