"""Minimising by ask and tell, for experiments that run elsewhere."""

import copy
from collections import Counter
from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np

from torchsa.core.errors import InputError
from torchsa.io import storage
from torchsa.numerics.random import resolve_seed
from torchsa.trainers.blackbox.calling import as_numbers
from torchsa.trainers.blackbox.experiment import Experiment
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.blackbox.searches.batches import Batch
from torchsa.trainers.blackbox.searches.mixed import default_search

_KIND = "Minimizer's state"
_ROUNDING = 1e-5
"""A point may come back with so large a relative error, as from text with six digits."""

_Key = tuple[bytes, int | None]
"""A point, and its seed."""


class Minimizer:
    """`minimize`, with the evaluations left to the caller. The arguments are the same.

    Results may be told in any groups and any order, late, or never. Each point that is asked
    counts towards `evaluations`. With `common_random_numbers` a point is the pair ``(x, seed)``.

    >>> minimizer = Minimizer({"servers": 1, "speed": 1.0}, 400, integers=["servers"])
    >>> while points := minimizer.ask():
    ...     costs = [(p["servers"] - 4) ** 2 + (p["speed"] - 2.5) ** 2 for p in points]
    ...     minimizer.tell(points, costs)
    >>> minimizer.x["servers"], round(minimizer.x["speed"], 1)
    (4, 2.5)
    """

    def __init__(
        self,
        x0: Any,
        evaluations: int = 2000,
        *,
        bounds: Any = None,
        integers: Any = None,
        seed: int | None = 0,
        common_random_numbers: bool = False,
    ) -> None:
        self._parameters = Parameters(x0, bounds, integers)
        self._parameters.check_free()
        self._seeded = common_random_numbers
        search = default_search(self._parameters, resolve_seed(seed), self._seeded)
        self._experiment = Experiment(self._parameters, search, evaluations)
        self._asked: dict[_Key, list[tuple[Batch, int]]] = {}  # where the values are to go

    @property
    def x(self) -> Any:
        """The answer so far."""
        return self._parameters.as_points(self._experiment.answer()[None])[0]

    @property
    def value(self) -> float | None:
        """The mean cost of `x`. The last points that are asked measure it; until then, None."""
        return self._experiment.score()[0]

    @property
    def standard_error(self) -> float | None:
        """Of `value`."""
        return self._experiment.score()[1]

    def ask(self) -> list[Any]:
        """New points to evaluate, or none once the budget is spent. Evaluate repeats afresh."""
        if not self._experiment.left:
            return []
        batch = self._experiment.ask()
        self._expect(batch)
        points = self._parameters.as_points(batch.points)
        return points if batch.seeds is None else list(zip(points, batch.seeds, strict=True))

    def tell(self, points: Iterable[Any], values: Any) -> None:
        """The costs of points that were asked; ``inf`` for one that is not allowed.

        If anything is wrong with them, none is taken.
        """
        is_unordered = isinstance(points, Mapping) or isinstance(values, Mapping | Set)
        if is_unordered or not isinstance(points, Iterable):
            raise InputError(
                "tell takes a list of points, and a list of their values in that order"
            )
        keys = [self._key(point) for point in points]
        costs = as_numbers(list(values) if isinstance(values, Iterable) else values, "values")
        if len(costs) != len(keys):
            raise InputError(f"tell got {len(keys)} points and {len(costs)} values; give one each")
        if not keys:
            return
        points = np.array([np.frombuffer(x) for x, _ in keys])
        self._experiment.refuse_undefined(points, costs)
        keys = self._matched(keys)

        told: dict[Batch, dict[int, float]] = {}
        taken: Counter[_Key] = Counter()
        for key, cost in zip(keys, costs, strict=True):
            batch, row = self._asked[key][taken[key]]
            taken[key] += 1
            told.setdefault(batch, {})[row] = cost
        parts = [(batch, list(rows), np.array(list(rows.values()))) for batch, rows in told.items()]
        for part in parts:
            self._experiment.check_start(*part)
        for key, count in taken.items():
            del self._asked[key][:count]
            if not self._asked[key]:
                del self._asked[key]
        for part in parts:
            self._experiment.tell(*part)

    def state_dict(self) -> dict[str, Any]:
        """Tensors and built-in values, for `torch.save`. It includes the points that are out."""
        state = storage.state_of(self._experiment.state)
        return storage.stamped({"settings": self._settings(), "state": state}, _KIND)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Into a `Minimizer` with the same arguments, though it may have more `evaluations`."""
        saved = storage.migrated(copy.deepcopy(state), _KIND, "the state")
        try:
            self._check_settings(saved["settings"])
            storage.restore(self._experiment.state, saved["state"])
            self._asked = {}
            for batch in self._experiment.waiting:
                self._expect(batch)
        except InputError:
            raise
        except storage.MISFIT as error:
            raise InputError(
                f"the state is damaged ({error!r}); load a copy of it into a new Minimizer"
            ) from None

    def _check_settings(self, saved: dict[str, Any]) -> None:
        for name, value in self._settings().items():
            if saved.get(name) != value:
                raise InputError(
                    f"the saved Minimizer has {name} {saved.get(name)!r}, not {value!r}; "
                    "make this one with the same arguments"
                )

    def _settings(self) -> dict[str, Any]:
        return {
            **self._parameters.settings(),
            "common_random_numbers": self._seeded,
            "recipe": self._experiment.search.recipe,
        }

    def _expect(self, batch: Batch) -> None:
        points = self._parameters.as_precise_as_given(batch.points)
        for row in np.flatnonzero(np.isnan(batch.values)).tolist():
            key = points[row].tobytes(), batch.seeds and batch.seeds[row]
            self._asked.setdefault(key, []).append((batch, row))  # type: ignore[arg-type]

    def _key(self, point: Any) -> _Key:
        seed = None
        if self._seeded:
            if not isinstance(point, tuple | list) or len(point) != 2:
                raise InputError("with common random numbers, tell the pairs (x, seed) of ask()")
            point, seed = point
        return self._parameters.as_vector(point).tobytes(), seed

    def _matched(self, keys: list[_Key]) -> list[_Key]:
        """The asked point that each stands for: itself if it can, or else the nearest left."""
        taken: Counter[_Key] = Counter()

        def is_open(key: _Key) -> bool:
            return taken[key] < len(self._asked.get(key, ()))

        rounded = []
        for index, key in enumerate(keys):
            if is_open(key):
                taken[key] += 1
            else:
                rounded.append(index)
        matched = keys.copy()
        for index in rounded:
            matched[index] = _nearest(keys[index], filter(is_open, self._asked))
            taken[matched[index]] += 1
        return matched


def _nearest(key: _Key, others: Iterable[_Key]) -> _Key:
    x = np.frombuffer(key[0])
    distances = {}
    for other in others:
        errors = abs(np.frombuffer(other[0]) - x)
        if other[1] == key[1] and (errors <= _ROUNDING * abs(x)).all():
            distances[other] = errors.sum()
    if not distances:
        raise InputError(
            f"{x.tolist()} was not asked, or has been told already; "
            "tell each point of ask() once, with at least six digits"
        )
    return min(distances, key=distances.__getitem__)
