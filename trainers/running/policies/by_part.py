"""The visits of a system of many parts, seen as those of one part."""

import re

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Product
from torchsa.core.policy import Policy
from torchsa.models.parts.finding import by_part
from torchsa.models.problem import Problem
from torchsa.trainers.running.policies.visits import Decision, Visits

_MOST_ROWS = 100_000


def visits_of(problem: Problem, policy: Policy, seed: int) -> Visits:
    has_parts = problem.parts is not None and problem.parts.declared
    return (PartVisits if has_parts or problem.data is not None else Visits)(problem, policy, seed)


class PartVisits(Visits):
    """A row is one part at one step: its entries and features, their totals, and the system's.

    A part's decision is drawn against the first two, and one of the system against the last two.
    Recorded data count among a part's features, by their recent mean and their last value.
    """

    def _tally(self, states: np.ndarray, actions: np.ndarray, masks: Tensor | None) -> None:
        parts = self._problem.parts
        assert parts is not None
        steps = np.random.default_rng(0).permutation(len(states))[: 1 + _MOST_ROWS // parts.number]
        seen = states[steps]
        entries = parts.own[:, : parts.state_entries].numpy()
        features = np.broadcast_to(parts.features, (len(seen), *parts.features.shape))
        own = [seen[:, entries], features]
        names = [self.names[column] for column in entries[0]]
        names = list(map(_without_part, names)) if parts.declared else names
        totals = [f"total {name}" for name in names] if parts.declared else []
        names += parts.names[: parts.features.shape[1]]
        if self._problem.data is not None:
            feed = self._problem.recorded.feed  # type: ignore[attr-defined]
            recorded, summary = feed.summary(seen[:, parts.size - feed.windows.size :])
            names += recorded
            own.append(summary)
        whole = np.hstack([own[0].sum(1)[:, : len(totals)], seen[:, parts.common.numpy()]])
        rows = np.hstack([np.vstack(list(np.dstack(own))), whole.repeat(parts.number, 0)])
        self.names = [*names, *totals, *(self.names[column] for column in parts.common)]
        columns = dict(enumerate(entries[0].tolist()))
        columns |= dict(enumerate(parts.common.tolist(), len(self.names) - len(parts.common)))

        def label_of(entry: int, number: float) -> str | None:
            return self._problem.label_of(columns[entry], number) if entry in columns else None

        self.label_of = label_of
        taken = actions[steps]
        if parts.declared:
            levels = range(len(names)), range(len(names), rows.shape[1])
            taken = self._by_part(taken, parts.number, *levels)
        super()._tally(rows, taken, None)

    def _by_part(self, actions: np.ndarray, count: int, own: range, whole: range) -> np.ndarray:
        """``[steps * parts, decisions]``. It replaces the `decisions` by those of these columns."""
        space = self._problem.action_space
        assert isinstance(space, Product)
        found: list[tuple[Decision, np.ndarray]] = []
        for place in space.places.values():
            decisions = self.decisions[place.actions]
            taken = actions[:, place.actions]
            if place.decision.shape[:1] == (count,):
                columns = taken.reshape(len(taken) * count, -1).T
                for each, column in zip(decisions, columns, strict=False):
                    name = f"{_without_part(each.name)}, of a part"
                    found.append((each._replace(name=name, entries=own), column))
                continue
            scores = torch.arange(place.scores.start, place.scores.stop)
            picks = by_part(scores, place.decision, count)
            for each, column in zip(decisions, taken.T, strict=True):
                if picks is None:
                    found.append((each._replace(entries=whole), column.repeat(count)))
                else:
                    picked = Decision(0, f"{each.name} is this part", 2, ("no", "yes"), own)
                    found.append((picked, (column[:, None] == np.arange(count)).ravel()))
        self.decisions = [each._replace(column=k) for k, (each, _) in enumerate(found)]
        return np.column_stack([column for _, column in found]).astype(float)

    def ask(self, states: np.ndarray) -> None:
        """One part's entries are no state of the system."""


def _without_part(name: str) -> str:
    """``stock[0]`` becomes ``stock``, and ``coming[0, 2]`` becomes ``coming[2]``."""
    first_index = re.compile(r"\[0(?:\]|, ([^]]*\]))")
    return first_index.sub(lambda found: f"[{found[1]}" if found[1] else "", name, count=1)
