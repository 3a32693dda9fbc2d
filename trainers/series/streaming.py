"""The loop over a stream's chunks, which ``hmm --online`` and ``track`` share."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchsa.models.csv.results import Annotated
from torchsa.models.csv.rows import Chunk
from torchsa.models.csv.series import Series
from torchsa.trainers.running.run import Run

_OPENING_SHARE = 0.4
"""Of the usual first chunk: 2,000 observations, as a warm-up takes."""
_MOST_OPENING_CELLS = 10_000_000


def new_chunks(
    run: Run, series: Series, rows: Annotated, read: Callable[[Chunk], Any]
) -> Iterator[Chunk]:
    """One for each step. Those of earlier runs go to `read`, for their order and their units."""
    for chunk in rows.written():
        read(chunk)
    series.is_stopped = run.is_interrupted
    for step, chunk in zip(run.steps(None), series.chunks(), strict=False):
        yield chunk if step else _opening(series, chunk)
    run.save()
    run.stop_if_interrupted()


def _opening(series: Series, chunk: Chunk) -> Chunk:
    """The first chunk sets the start, so it is doubled while gaps or one value fill too much."""
    wanted = _OPENING_SHARE * chunk.size
    while chunk.size * len(chunk.columns) < _MOST_OPENING_CELLS:
        cells, which = series.labels(chunk, series.layout.columns[0])
        seen = which[~np.array(list(map(series.is_gap, cells)))[which]]
        if np.logical_or.accumulate(seen != seen[:1]).sum() >= wanted:
            break
        more = list(series.chunks(chunk.size))
        if not more:
            break
        chunk = Chunk.joined([chunk, *more])
    return chunk
