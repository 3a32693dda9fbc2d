"""A problem's observations and actions, as users' own code names and holds them."""

import keyword
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import Array, Label, Layout, Member
from torchsa.models.problem import Problem
from torchsa.models.scores.metrics import numbered_names


class Feature(NamedTuple):
    """The mean of some `columns` of an observation, or whether one `equals` a label's number."""

    name: str
    source: str
    """Python that gives it, from ``state`` and any ``rows``."""
    columns: tuple[int, ...]
    equals: float | None = None

    def of(self, observations: Tensor) -> Tensor:
        value = observations[:, self.columns[0] : self.columns[-1] + 1].mean(1)
        return value if self.equals is None else (value == self.equals).to(value)


def observation_names(problem: Problem) -> list[str]:
    size = problem.numbers_observed
    return problem.observation_names or numbered_names("state", size)


def features_of(problem: Problem, observations: Tensor) -> list[Feature]:
    """Those that vary in these rows. Recorded data count by their recent mean and last value."""
    names = observation_names(problem)
    found = []
    if problem.layouts is None:
        for column, name in enumerate(names):
            source = "int(state)" if problem.num_states else f"float(state[{column}])"
            found.append(Feature(name, source, (column,)))
    else:
        for column, (source, layout) in enumerate(_entries(problem.layouts[0], "state")):
            found += _of_entry(names[column], source, layout, column, observations[:, column])
        found += _of_data(problem, problem.layouts[0].size)
    return [each for each in found if len(each.of(observations).unique()) > 1] or found[:1]


def _entries(layout: Layout, source: str) -> Iterator[tuple[str, Layout]]:
    """For each number, the Python that reads it from the value that `source` gives."""
    if isinstance(layout, Group):
        for place, (key, part) in enumerate(zip(layout.keys, layout.parts, strict=True)):
            read = f"{source}[{key!r}]"
            if type(key) not in (str, int):
                read = f"list({source}.values())[{place}]"
            elif layout.part_names is not None and layout.container is not dict:
                name = layout.part_names[place]
                is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
                read = f"{source}.{name}" if is_plain else f"getattr({source}, {name!r})"
            yield from _entries(part, read)
    elif isinstance(layout, Array):
        for index in np.ndindex(layout.shape):
            yield source + "".join(f"[{k}]" for k in index), layout
    else:
        yield source, layout


def _of_entry(name: str, source: str, layout: Layout, column: int, met: Tensor) -> list[Feature]:
    """A label gives a flag for each of the values that were `met`."""
    is_enum = isinstance(layout, Member) and not issubclass(layout.of, int | float)
    if not is_enum and not isinstance(layout, Label):
        return [Feature(name, source, (column,))]
    found = []
    for number in met.unique().tolist():
        value = layout.value([number])
        label, read = (value.name, f"{source}.name") if is_enum else (value, source)
        found.append(Feature(f"{name} is {label}", f"{read} == {label!r}", (column,), number))
    return found


def _of_data(problem: Problem, first: int) -> list[Feature]:
    data = problem.data
    if data is None or (problem.parts and problem.parts.declared):
        return []
    found = []
    for place, name in enumerate(data.columns):
        start = first + place * (data.history + 1)
        past = tuple(range(start, start + data.history))
        window = f"rows[{name!r}]"
        if name in data.known:
            found.append(Feature(name, f"{window}[-1]", (start + data.history,)))
        elif past:
            found.append(Feature(f"mean {name}", f"sum({window}[:-1]) / {len(past)}", past))
            found.append(Feature(f"last {name}", f"{window}[-2]", past[-1:]))
    return found


def feature_rows(features: list[Feature], observations: Tensor) -> Tensor:
    flat = observations.reshape(observations.shape[0], -1).double()
    return torch.stack([feature.of(flat) for feature in features], 1)


def decisions_of(layout: Layout, name: str = "action") -> Iterator[tuple[str, Any]]:
    """Each decision of an action, with its name."""
    if not isinstance(layout, Group):
        yield name, layout
        return
    for key, part in zip(layout.part_names or layout.keys, layout.parts, strict=True):
        is_named = isinstance(key, str) and name == "action"
        yield from decisions_of(part, key if is_named else f"{name}_{key}")


def shape_of(decision: Layout) -> tuple[int, ...]:
    """That of its array, or () for one number."""
    return getattr(getattr(decision, "places", decision), "shape", ())


class Identifiers:
    """Makes distinct plain identifiers of users' names, which thus never become code."""

    def __init__(self, reserved: str) -> None:
        self._taken = set(reserved.split())

    def __call__(self, name: str) -> str:
        letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = re.sub(r"[\W_]+", "_", letters).strip("_")[:40] or "x"
        stem = f"x_{stem}" if stem[0].isdigit() else stem
        while stem in self._taken or keyword.iskeyword(stem):
            stem += "_"
        self._taken.add(stem)
        return stem
