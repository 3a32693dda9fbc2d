"""Searching over whole and real numbers together."""

from typing import Any

import numpy as np

from torchsa.core.checks import check_size
from torchsa.io import storage
from torchsa.numerics.random import derive_seed
from torchsa.trainers.blackbox.batches import Batch, Search
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.second_order import SecondOrderSearch

MOST_PARAMETERS = 1_000_000
_PATIENCE = 4
"""Batches for which the whole numbers must hold, before the real ones are tuned for them."""
_FINE = "fine search"
"""Marks the batches of a fine search, with its number."""


def default_search(parameters: Parameters, seed: int, seeded: bool) -> Search:
    check_size(len(parameters.start), "x0", "Use minimize with method='spsa'.", MOST_PARAMETERS)
    whole = parameters.whole[parameters.lower < parameters.upper]
    kind = MixedSearch if whole.any() and not whole.all() else SecondOrderSearch
    return kind(parameters, seed, seeded)


class MixedSearch:
    """A `Search` in two parts, which take turns.

    A probe cannot change a whole number by less than 1, and that change can drown what the real
    ones do. So a joint search chooses the whole numbers, and a fine one holds them still.
    """

    recipe = SecondOrderSearch.recipe

    def __init__(self, parameters: Parameters, seed: int, seeded: bool) -> None:
        self._parameters = parameters
        self._joint = SecondOrderSearch(parameters, seed, seeded)
        self._fine: SecondOrderSearch | None = None
        self._counts = {"seed": seed, "batches": 0, "held": 0, "fine searches": 0}
        self._latest = parameters.start  # the joint search's answer
        self._fine_start = parameters.start
        self.common_seed = self._joint.common_seed
        self.state = {"search": self}

    def batch_size(self) -> int:
        return self._next().batch_size()

    def propose(self, most: int) -> Batch:
        search = self._next()
        self._counts["batches"] += 1
        batch = search.propose(most)
        if search is self._fine:
            batch.design[_FINE] = self._counts["fine searches"]
        return batch

    def learn(self, batch: Batch) -> None:
        if _FINE not in batch.design:
            self._joint.learn(batch)
            self._follow_whole_numbers()
        elif self._fine is not None and batch.design[_FINE] == self._counts["fine searches"]:
            self._fine.learn(batch)

    def answer(self) -> np.ndarray:
        return (self._fine or self._joint).answer()

    def progress(self) -> dict[str, float]:
        return self._joint.progress()

    def state_dict(self) -> dict[str, Any]:
        return {
            "joint": self._joint.state_dict(),
            "fine": self._fine and self._fine.state_dict(),
            "counts": self._counts,
            "latest": self._latest,
            "fine_start": self._fine_start,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._joint.load_state_dict(state["joint"])
        self.common_seed = self._joint.common_seed
        self._counts = dict(state["counts"])
        self._latest = storage.with_arrays(state["latest"])
        self._fine_start = storage.with_arrays(state["fine_start"])
        self._fine = None
        if state["fine"]:
            self._fine = self._new_fine()
            self._fine.load_state_dict(state["fine"])

    def _next(self) -> SecondOrderSearch:
        return self._fine if self._fine and self._counts["batches"] % 2 else self._joint

    def _follow_whole_numbers(self) -> None:
        whole = self._parameters.whole
        answer = self._joint.answer()
        has_held = (answer == self._latest)[whole].all()
        self._counts["held"] = self._counts["held"] + 1 if has_held else 0
        self._latest = answer
        is_new = self._fine is None or (answer != self._fine_start)[whole].any()
        if is_new and self._counts["held"] >= _PATIENCE:
            self._counts["fine searches"] += 1
            self._fine_start = answer
            self._fine = self._new_fine()

    def _new_fine(self) -> SecondOrderSearch:
        parameters = self._parameters.with_whole_fixed(self._fine_start)
        seed = derive_seed(self._counts["seed"], self._counts["fine searches"])
        return SecondOrderSearch(parameters, seed, self.common_seed is not None)
