"""Finding a plain function's parts, in the layout of its observations and in its decisions."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Choice, Product
from torchsa.core.checks import as_tensor, check_finite, check_size
from torchsa.core.errors import InputError
from torchsa.models.functions.prepared import Prepared
from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import Array, Layout
from torchsa.models.parts.layout import Parts
from torchsa.models.recorded.inputs import recorded_inputs

_MOST_PARTS = 10_000


def parts_of(prepared: Prepared, count: int | None, static_features: Any) -> Parts | None:
    """None if the actions have a space with probabilities, which other policies serve."""
    space = prepared.choices.space
    if static_features is not None and count is None:
        raise InputError("static_features describe parts; say how many, as in parts=50")
    if not isinstance(space, Product):
        return None
    columns = torch.arange(prepared.observation.size)
    own = columns[None]
    if count is not None:
        check_size(count, "parts", "Split the system.", _MOST_PARTS)
        none = torch.zeros(count, 0, dtype=torch.int64)
        own = torch.cat([none, *_owned(prepared.observation, columns, count)], 1)
    features, names = _features(static_features or {}, len(own))
    common = columns[~torch.isin(columns, own)]
    state_entries = own.shape[1]
    recorded = recorded_inputs(prepared.feed, len(columns), len(own))
    own = torch.cat([own, recorded.columns], 1)
    if not own.numel() and not names:
        raise InputError(
            f"no array in the state has a first axis of length {count}, as parts says; keep each "
            "part's entries in NumPy arrays of that length"
        )
    masks = None if prepared.masks is None else torch.from_numpy(prepared.masks)
    places, channels, amounts = _places(space, count)
    return Parts(
        count is not None,
        len(columns) + (prepared.feed.windows.size if prepared.feed else 0),
        own,
        state_entries,
        common,
        features,
        names + recorded.names,
        places,
        *channels,
        *space.reach(masks),
        amounts,
        torch.from_numpy(prepared.observations)[:, common].abs().mean(0),
        torch.cat([torch.full([state_entries], np.inf), recorded.tested_for]),
        recorded.windows,
        recorded.floors,
        recorded.met_levels,
        recorded.sources,
        torch.cat([torch.full([state_entries], -1), recorded.divisors]),
    )


def _owned(layout: Layout, columns: Tensor, count: int) -> Iterator[Tensor]:
    """``[parts, entries]`` for each array, or list of like items, that has one for each part."""
    if isinstance(layout, Array) and layout.shape[0] == count:
        yield columns.view(count, -1)
    elif isinstance(layout, Group):
        sizes = [part.size for part in layout.parts]
        is_alike = len({(type(part), part.size) for part in layout.parts}) == 1
        has_arrays = isinstance(first := layout.parts[0], Array) and first.shape[0] == count
        if layout.part_names is None and len(sizes) == count and is_alike and not has_arrays:
            yield columns.view(count, -1)
            return
        for part, own in zip(layout.parts, columns.split(sizes), strict=True):
            yield from _owned(part, own, count)


def _features(given: Any, count: int) -> tuple[Tensor, list[str]]:
    if not isinstance(given, Mapping):
        raise InputError('static_features must be a dict of arrays, as in {"mean": means}')
    columns = [torch.zeros(count, 0, dtype=torch.float64)]
    names = []
    for name, values in given.items():
        what = f"static_features[{name!r}]"
        array = as_tensor(np.asarray(values), what).double().cpu()
        if array.shape[:1] != (count,):
            raise InputError(
                f"{what} has shape {list(array.shape)}; give one entry for each of {count} parts"
            )
        check_finite(array, what)
        columns.append(array.reshape(count, -1))
        names += [f"{name}{list(index) or ''}" for index in np.ndindex(array.shape[1:])]
    return torch.cat(columns, 1), names


def by_part(scores: Tensor, decision: Any, count: int | None) -> Tensor | None:
    """A decision's flat `scores` as ``[parts, channels]``; or None if it is the system's."""
    if count is None or decision.shape[:1] == (count,):
        return scores.view(count or 1, -1)
    if isinstance(decision, Choice) and decision.values is None and decision.width == count:
        return scores.view(-1, count).T
    return None


def _places(space: Product, count: int | None) -> tuple[Tensor, tuple[int, int], tuple[int, int]]:
    """Those of the scores; the parts' and the system's channels; and how many are amounts."""
    every = torch.arange(space.score_size)
    levels = [every[:0].view(count or 1, 0)], [every[None, :0]]
    amounts = [0, 0]
    for place in sorted(space.places.values(), key=lambda each: not each.decision.continuous):
        own = by_part(every[place.scores], place.decision, count)
        level = own is None
        levels[level].append(every[None, place.scores] if own is None else own)
        amounts[level] += levels[level][-1].shape[1] * place.decision.continuous
    parts, system = (torch.cat(tables, 1) for tables in levels)
    places = torch.cat([parts.flatten(), system[0]]).argsort()
    return places, (parts.shape[1], system.shape[1]), (amounts[0], amounts[1])
