"""Searching over whole and real numbers together."""

from typing import Any

import numpy as np

from torchsa.core.checks import check_size
from torchsa.io import storage
from torchsa.numerics.random import derive_seed
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.searches.batches import Batch, Search
from torchsa.trainers.blackbox.searches.neighbours import Neighbours, repeats
from torchsa.trainers.blackbox.searches.second_order import SecondOrderSearch

MOST_PARAMETERS = 1_000_000
_PATIENCE = 4
"""Batches for which the whole numbers must hold, before the real ones are tuned for them."""
_FINE = "fine search"
"""Marks the batches of a fine search, with its number."""
_MOVES = "moves"
"""Marks those of the `Neighbours`, with the number of times that the whole numbers have moved."""
_QUIET = 10.0
"""Neighbours are tried only if the probes change the value by so many noise deviations."""


def default_search(parameters: Parameters, seed: int, seeded: bool) -> Search:
    check_size(len(parameters.start), "x0", "Use minimize with method='spsa'.", MOST_PARAMETERS)
    kind = MixedSearch if parameters.whole[parameters.free].any() else SecondOrderSearch
    return kind(parameters, seed, seeded)


class MixedSearch:
    """A mixed-integer `Search`, in up to three parts that take turns.

    A probe cannot change a whole number by less than 1, and that change can drown what the others
    do. So a joint search chooses the whole numbers, `Neighbours` corrects it, and a fine search
    holds them still while it tunes the real ones.
    """

    recipe = SecondOrderSearch.recipe

    def __init__(self, parameters: Parameters, seed: int, seeded: bool) -> None:
        self._parameters = parameters
        self._has_reals = not parameters.whole[parameters.free].all()
        self._joint = SecondOrderSearch(parameters, seed, seeded)
        self._fine: SecondOrderSearch | None = None
        self._neighbours = Neighbours(np.nan * parameters.start, 0 * parameters.start)
        self._counts = {"seed": seed, "batches": 0, "held": 0, "fine searches": 0}
        self._latest = parameters.start  # the joint search's answer
        self._fine_start = parameters.start
        self.common_seed = self._joint.common_seed
        self.state = {"search": self}

    def batch_size(self) -> int:
        if self._neighbours_are_due():
            return len(self._candidates()) * repeats(self._noise)
        return self._next().batch_size()

    def propose(self, most: int) -> Batch:
        if self._neighbours_are_due() and most >= self.batch_size():
            batch = self._neighbours.propose(self._candidates(), self._noise, self.common_seed)
            batch.design[_MOVES] = self._neighbours.moves
        else:
            search = self._next()
            batch = search.propose(most)
            if search is self._fine:
                batch.points = self._neighbours.applied(batch.points)
                batch.design[_FINE] = self._counts["fine searches"]
        self._counts["batches"] += 1
        if self._counts["batches"].bit_count() == 1 and self._counts["fine searches"]:
            self._look_again()  # since the real numbers have moved
        return batch

    def learn(self, batch: Batch) -> None:
        if _MOVES in batch.design:
            is_current = batch.design[_MOVES] == self._neighbours.moves
            if is_current and (best := self._neighbours.learn(batch, self._parameters.whole)):
                self._look_again()
                if best == 1:
                    self._settle_at(batch.points[1])
        elif _FINE not in batch.design:
            self._joint.learn(batch)
            self._follow_whole_numbers()
        elif self._fine is not None and batch.design[_FINE] == self._counts["fine searches"]:
            self._fine.learn(batch)

    def answer(self) -> np.ndarray:
        return self._neighbours.applied((self._fine or self._joint).answer())

    def progress(self) -> dict[str, float]:
        return self._joint.progress()

    def state_dict(self) -> dict[str, Any]:
        """Only what is there, as release 0.2 saved it."""
        if not self._has_reals and not self._counts["batches"]:
            return self._joint.state_dict()
        neighbours = {"neighbours": dict(vars(self._neighbours))} if self._neighbours.moves else {}
        return neighbours | {
            "joint": self._joint.state_dict(),
            "fine": self._fine and self._fine.state_dict(),
            "counts": self._counts,
            "latest": self._latest,
            "fine_start": self._fine_start,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._joint.load_state_dict(state.get("joint", state))
        self.common_seed = self._joint.common_seed
        if "joint" not in state:
            return
        vars(self._neighbours).update(storage.with_arrays(state.get("neighbours", {})))
        self._counts = dict(state["counts"])
        self._latest = storage.with_arrays(state["latest"])
        self._fine_start = storage.with_arrays(state["fine_start"])
        self._fine = None
        if state["fine"]:
            self._fine = self._new_fine()
            self._fine.load_state_dict(state["fine"])

    @property
    def _noise(self) -> float:
        return self._joint.scales.noise

    def _next(self) -> SecondOrderSearch:
        return self._fine if self._fine and self._counts["batches"] % 2 else self._joint

    def _neighbours_are_due(self) -> bool:
        scales = self._joint.scales
        is_quiet = scales.slope + abs(scales.rise) >= _QUIET * scales.noise
        return is_quiet and self._neighbours.untried > 0 and self._counts["batches"] % 3 == 0

    def _candidates(self) -> np.ndarray:
        return self._neighbours.candidates(self.answer(), self._joint.answer(), self._parameters)

    def _look_again(self) -> None:
        self._neighbours.moves += 1
        self._neighbours.untried = int(self._parameters.whole.sum())

    def _follow_whole_numbers(self) -> None:
        followed = self._parameters.whole & np.isnan(self._neighbours.chosen)
        answer = self._joint.answer()
        has_held = (answer == self._latest)[followed].all()
        self._counts["held"] = self._counts["held"] + 1 if has_held else 0
        self._latest = answer
        is_new = not self._counts["fine searches"] or (answer != self._fine_start)[followed].any()
        if is_new and self._counts["held"] >= _PATIENCE:
            self._settle_at(answer)

    def _settle_at(self, answer: np.ndarray) -> None:
        self._counts["fine searches"] += 1
        self._fine_start = answer
        self._fine = self._new_fine() if self._has_reals else None
        self._look_again()

    def _new_fine(self) -> SecondOrderSearch:
        parameters = self._parameters.with_whole_fixed(self._fine_start)
        seed = derive_seed(self._counts["seed"], self._counts["fine searches"])
        return SecondOrderSearch(parameters, seed, self.common_seed is not None)
