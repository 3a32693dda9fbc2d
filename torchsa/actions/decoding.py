"""`Product.decode` for one system, inside a compiled loop."""

import numpy as np

from torchsa.actions.choice import Choice
from torchsa.actions.product import Product
from torchsa.actions.real import SLACK, Real
from torchsa.actions.whole import Integer, MultiBinary
from torchsa.numerics.compiling import inlined, lean
from torchsa.numerics.rounding import TINY

_KINDS = (MultiBinary, Integer, Real, Choice)
_FLAGS, _WHOLE, _REAL, _CHOICE = range(4)


def table_of(space: Product) -> np.ndarray:
    """For each decision: its kind, entries, width, and where its action, scores and sides begin."""
    rows = []
    for decision, actions, scores, sides in space.places.values():
        kind = [isinstance(decision, each) for each in _KINDS].index(True)
        starts = (columns.start for columns in (actions, scores, *sides))
        rows.append([kind, decision.size, decision.width, *starts])
    return np.array(rows, np.int64)


@lean
def decode(
    table: np.ndarray, scores: np.ndarray, sides: np.ndarray, action: np.ndarray, room: np.ndarray
) -> bool:
    """False if the sides allow nothing. The scores are spent, and `room` is as long as they are."""
    fits = True
    for row in range(len(table)):
        kind, size, width, at, first, low_at, high_at, sum_at = table[row]
        count = size * width
        out = action[at : at + size]
        own = scores[first : first + count]
        high = sides[high_at : high_at + count]
        if kind == _CHOICE:
            fits &= _choose(own, high, width, out)
        elif kind == _FLAGS:
            for k in range(size):
                out[k] = 0.0
                own[k] = own[k] if high[k] > 0 else 0.0
            _add_to_highest(own, np.floor(sides[sum_at]), out, room)
            fits &= sides[sum_at] >= 0
        else:
            low = sides[low_at : low_at + count]
            fits &= _amounts(own, low, high, sides[sum_at], kind == _WHOLE, out, room)
    return fits


@inlined
def _choose(scores: np.ndarray, allowed: np.ndarray, width: int, out: np.ndarray) -> bool:
    for entry in range(len(out)):
        best = -np.inf
        place = -1
        for value in range(width):
            k = np.uint64(entry * width + value)
            score = scores[k] if allowed[k] > 0 else -np.inf
            place = value if score > best else place
            best = max(best, score)
        if place < 0:
            return False
        out[entry] = place
    return True


@inlined
def _amounts(
    scores: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    max_sum: float,
    whole: bool,
    out: np.ndarray,
    room: np.ndarray,
) -> bool:
    fits = True
    for k in range(len(out)):
        least = np.ceil(low[k]) if whole else low[k]
        most = np.floor(high[k]) if whole else high[k]
        fits &= least <= most
        scores[k] = min(max(scores[k], least), most)
        out[k] = np.floor(scores[k] + 0.5) if whole else scores[k]
    if max_sum == np.inf:
        return fits
    left = np.floor(max_sum) if whole else max_sum
    spare = left
    size = abs(left)
    asked = total = 0.0
    for k in range(len(out)):
        least = np.ceil(low[k]) if whole else low[k]
        spare -= least
        size += abs(least)
        asked += scores[k] - least
        total += out[k]
    fits &= spare >= 0
    spare = max(spare - SLACK * size - TINY, 0.0)
    if total <= left if whole else asked <= spare:
        return fits
    for k in range(len(out)):
        least = np.ceil(low[k]) if whole else low[k]
        cut = least + (scores[k] - least) * (spare / asked) if asked > spare else scores[k]
        out[k] = np.floor(cut) if whole else cut
        scores[k] = cut - out[k]
        left -= out[k]
    if whole:
        _add_to_highest(scores, left, out, room)
    return fits


@lean
def _add_to_highest(keys: np.ndarray, count: float, out: np.ndarray, room: np.ndarray) -> None:
    """Add 1 where `highest` has its flags."""
    found = 0
    for key in keys:
        room[found] = key
        found += key > 0
    if count < 1:
        return
    bar = 0.0 if found <= count else _select(room[:found], found - int(count))
    for k in range(len(keys)):
        out[k] += keys[k] > bar
        count -= keys[k] > bar
    for k in range(len(keys)):
        if keys[k] == bar and bar > 0 and count >= 1:
            out[k] += 1
            count -= 1


@inlined
def _select(values: np.ndarray, rank: int) -> float:
    """The value that sorting would put at `rank`, in linear time (Hoare, 1961)."""
    first, last = 0, len(values) - 1
    while first < last:
        pivot = values[rank]
        up, down = first, last
        while up <= down:
            while values[up] < pivot:
                up += 1
            while pivot < values[down]:
                down -= 1
            if up <= down:
                values[up], values[down] = values[down], values[up]
                up += 1
                down -= 1
        first = up if down < rank else first
        last = down if rank < up else last
    return values[rank]
