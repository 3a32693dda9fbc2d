"""What a network is shown of recorded data."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.models.recorded.feed import Feed

_LONGEST_CYCLE = 64


class Inputs(NamedTuple):
    """The recorded share of each field of `Parts` that has the same name."""

    columns: Tensor
    names: list[str]
    tested_for: Tensor
    windows: Tensor
    floors: Tensor
    met_levels: Tensor
    sources: list[int]
    divisors: Tensor


def recorded_inputs(feed: Feed | None, first: int, parts: int) -> Inputs:
    """A network's features of the windows, which begin at the observation's column `first`.

    A quantity's history is divided by its level, so series of any size look alike. Flags are shown
    as they are. A known calendar, such as the hour, is shown as one flag for each of its values.
    Which is which is judged on the training periods alone.
    """
    entries: list[tuple[Tensor, float, int]] = []
    floors: list[float] = []
    windows, met, sources, names = [], [], [], []
    history = feed.data.history if feed else 0
    for index, name in enumerate(feed.data.columns if feed else ()):
        assert feed is not None
        places = torch.arange(parts * (history + 1)).view(parts, -1)
        places += first + index * places.numel()
        values = feed.table[index][:, feed.is_training]
        is_known = name in feed.data.known
        if is_known and (cycle := _cycle(values, len(feed.ids))):
            entries += [(places[:, -1], value, -1) for value in cycle]
            names.append(f"{name} from {cycle[0]} to {cycle[-1]}")
            continue
        has_level = history > 0 and not ((values == 0) | (values == 1)).all()
        divisor = len(floors) if has_level else -1
        entries += [(column, np.inf, divisor) for column in places.T[: history + is_known]]
        names.append(name)
        if has_level:
            windows.append(places[:, :-1])
            floors.append(np.abs(values[values != 0]).min() / history)
            sizes = feed.sizes(index)
            met.append([sizes.min() / 2, sizes.max() * 2])
            sources.append(index)
    none = torch.zeros(parts, 0, dtype=torch.int64)
    return Inputs(
        torch.column_stack([none, *(column for column, _, _ in entries)]),
        names,
        torch.tensor([value for _, value, _ in entries], dtype=torch.float32),
        torch.stack(windows) if windows else torch.zeros(0, parts, 1, dtype=torch.int64),
        torch.tensor(floors, dtype=torch.float32),
        torch.tensor(met, dtype=torch.float32).view(-1, 2),
        sources,
        torch.tensor([divisor for _, _, divisor in entries], dtype=torch.int64),
    )


def _cycle(values: np.ndarray, tracks: int) -> range | None:
    """The values of a column that only stays, counts up by 1, or returns to its least."""
    least, most = values.min(), values.max()
    if not 2 <= most - least < _LONGEST_CYCLE or (values % 1).any():
        return None
    moves = np.diff(values)
    counts = (moves == 0) | (moves == 1) | (values[:, 1:] == least)
    return range(int(least), int(most) + 1) if (~counts).sum() < tracks else None
