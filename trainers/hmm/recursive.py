"""Recursive maximum likelihood, one update an observation."""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_size, choice, first, integer, number, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.formats import saving
from torchsa.models.hmm.emissions import CategoricalEmission, PoissonEmission
from torchsa.models.hmm.gaussian import GaussianEmission
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences
from torchsa.trainers.hmm import initialization as guesses
from torchsa.trainers.hmm import tangent
from torchsa.trainers.hmm.batch import Restarts

_DECREASING = 0.01, 1000.0, 0.6
_LOG_FLOOR = np.log(1e-3)
_MOST_STATES = 64
_MOST_TANGENT = 10_000_000


class RecursiveMLE:
    """θ ← Π(θ + ε score), with the score from the paper's tangent filter, in constant memory.

    The result does not depend on how the stream is cut into chunks, and the states keep their
    order. A step costs about states⁴ operations.

    Args:
        model: an `HMM` with a built-in emission, which is copied. Or a number of states: it then
            holds back the first `warm_up` observations, and starts from a batch fit to them.
        emission: for a number of states, as in `fit_hmm`.
        step_size: a constant step, such as 0.003, to follow a model that drifts. By default the
            steps decrease and the iterates are averaged.
        symbols: the size of a categorical alphabet, if the first data may not show all of it.

    >>> truth = HMM.from_probabilities([1, 0], [[0.9, 0.1], [0.2, 0.8]], PoissonEmission([2, 9]))
    >>> learner = RecursiveMLE(2, "poisson")
    >>> for chunk in truth.sample(50_000, seed=0)[0].split(1000):
    ...     _ = learner.update(chunk)
    >>> learner.estimate().emission.rate.round().tolist()
    [2.0, 9.0]
    """

    def __init__(
        self,
        model: HMM | int,
        emission: str = "gaussian",
        *,
        step_size: float | None = None,
        warm_up: int = 2000,
        symbols: int | None = None,
        seed: int = 0,
    ) -> None:
        self._schedule = (
            _DECREASING if step_size is None else (number(step_size, "step_size", 0, 1), 1.0, 0.0)
        )
        self._family = choice(emission, "emission", guesses.FAMILIES)
        self._warm_up = integer(warm_up, "warm_up", 2)
        self._symbols, self._seed = symbols and integer(symbols, "symbols"), seed
        self._held: list[Tensor] = []
        self._waiting = 0
        self._hmm: HMM | None = None
        self._size = integer(getattr(model, "num_states", model), "states")
        if self._size > _MOST_STATES:
            raise InputError(
                f"an online update costs states⁴ operations, so the limit is {_MOST_STATES}; "
                "use a batch fit, or StreamLoss"
            )
        if isinstance(model, HMM):
            self._begin(copy.deepcopy(model).cpu().double())

    @property
    def observations(self) -> int:
        """How many it has learned from, without gaps and those held back."""
        return 0 if self._hmm is None else int(self._state.totals[0])

    @property
    def log_likelihood(self) -> float:
        """Of those observations, each under the parameters at its time."""
        return 0.0 if self._hmm is None else float(self._state.totals[1])

    @property
    def floored(self) -> int:
        """Updates at which a deviation was held at its floor, 0.001 of the least at the start."""
        return 0 if self._hmm is None else int(self._state.totals[2])

    def update(self, chunk: Any) -> Tensor:
        """Learn from the next observations, and return their filtered state probabilities.

        Those held back have theirs returned by the call that ends the warm-up. A chunk that is
        refused leaves everything as it was.
        """
        if np.size(chunk) == 0 if not isinstance(chunk, Tensor) else not chunk.numel():
            return torch.zeros(0, self._size, dtype=torch.float64)
        if self._hmm is not None:
            return self._learn(self._hmm._read(chunk).one())
        data = (
            Sequences(chunk, tuple(self._held[0].shape[1:]))
            if self._held
            else guesses.read(chunk, self._family)
        )
        guesses.check(data, self._family, self._symbols)
        rows = data.one().detach().cpu()
        if self._waiting + len(data.observed) < self._warm_up:
            self._held.append(rows.clone())
            self._waiting += len(data.observed)
            return torch.zeros(0, self._size, dtype=torch.float64)
        return self._start(torch.cat([*self._held, rows]))

    def flush(self) -> Tensor:
        """End the warm-up now, and return the state probabilities of what was held back."""
        return self._start(torch.cat(self._held)) if self._held else self.update([])

    @torch.no_grad()
    def estimate(self) -> HMM:
        """A new model: the average of the iterates, or with a constant step the last one."""
        if self._hmm is None:
            if not self._held:
                raise InputError("there is no estimate before any data; call update first")
            return self._first_fit(torch.cat(self._held))
        hmm, theta = copy.deepcopy(self._hmm), torch.from_numpy(self._state.average)
        hmm.set_probabilities(hmm.initial, theta[: self._size**2].view(self._size, -1).softmax(1))
        params = list(hmm.emission.parameters())
        parts = theta[self._size**2 :].view(self._size, -1).split([p[0].numel() for p in params], 1)
        assign(
            params, (part[: len(p)].reshape(p.shape) for part, p in zip(parts, params, strict=True))
        )
        return hmm

    def _start(self, rows: Tensor) -> Tensor:
        self._begin(self._first_fit(rows))
        try:
            filtered = self._learn(self._hmm._read(rows).one())  # type: ignore[union-attr]
        except InputError:
            self._hmm = None
            raise
        self._held = []
        return filtered

    @torch.no_grad()
    def _first_fit(self, rows: Tensor) -> HMM:
        """Whatever the first data happen to lack must stay possible."""
        seen = (~rows.isnan().reshape(len(rows), -1).all(1)).cumsum(0)
        data = Sequences(rows[: int((seen <= self._warm_up).sum())], tuple(rows.shape[1:]))
        restarts = 12 if self._family == "categorical" else 4
        climbs = Restarts(
            data, self._size, self._family, False, restarts, 100, self._seed, self._symbols
        )
        climbs.tolerance, climbs.screening = 0.1, 2 * restarts
        for _ in climbs.run():
            pass
        hmm, share = climbs.result().hmm, min(0.01, self._size / len(data.observed))
        mixed = [
            chances * (1 - share) + share / self._size for chances in (hmm.initial, hmm.transition)
        ]
        hmm.set_probabilities(*mixed)
        if isinstance(hmm.emission, CategoricalEmission):
            table = hmm.emission.probabilities
            hmm.emission.logits.copy_((table * (1 - share) + share / table.shape[1]).log())
        return hmm

    @torch.no_grad()
    def _begin(self, hmm: HMM) -> None:
        emission, size = hmm.emission, hmm.num_states
        if type(emission) not in (GaussianEmission, PoissonEmission, CategoricalEmission):
            raise InputError("RecursiveMLE needs a built-in emission; for your own, use StreamLoss")
        rows = to_numpy(
            torch.cat([p.reshape(len(p), -1).expand(size, -1) for p in emission.parameters()], 1)
        )
        lowest, highest = np.full_like(rows, -np.inf), np.full_like(rows, np.inf)
        if isinstance(emission, GaussianEmission):
            diagonal = tangent.SHARED if emission.shared else tangent.GAUSSIAN
            self._code = diagonal if emission.lower is None else tangent.FULL
            spreads = slice(width := emission.mean[0].numel(), 2 * width)
            lowest[:, spreads] = rows[:, spreads].min(0) + _LOG_FLOOR
        elif isinstance(emission, CategoricalEmission):
            rows = rows - rows.max(1, keepdims=True)
            self._code, (lowest, highest) = tangent.CATEGORICAL, tangent.box(rows)
        else:
            self._code, lowest = tangent.POISSON, np.full_like(rows, -20.0)
        logits = to_numpy(hmm.transition.log().clamp(min=10 * tangent.ZERO))
        theta, lowest, highest = map(
            np.append, (logits, *tangent.box(logits)), (rows, lowest, highest)
        )
        check_size(
            size * len(theta),
            "the filter's derivative",
            "Use fewer states, or fit_hmm.",
            _MOST_TANGENT,
        )
        start, slopes = to_numpy(hmm.initial).copy(), np.zeros((size, len(theta)))
        self._state = tangent.State(
            theta,
            theta.copy(),
            np.full_like(theta, 0.3),
            lowest,
            highest,
            start,
            slopes,
            np.zeros(4),
        )
        self._hmm, self._size = hmm, size

    def _learn(self, rows: Tensor) -> Tensor:
        y = to_numpy(rows).reshape(len(rows), -1)
        if self._code == tangent.FULL and (part := np.isnan(y).any(1) & ~np.isnan(y).all(1)).any():
            raise InputError(
                f"observation {first(part)[0]} is only partly missing, which a full covariance "
                "cannot learn from here; make it all NaN, or use StreamLoss"
            )
        state, filtered = tangent.State(*map(np.copy, self._state)), np.empty((len(y), self._size))
        if (row := tangent.learn(self._code, y, state, self._schedule, filtered)) >= 0:
            raise InputError(
                f"observation {row} is impossible under the model; nothing was learned"
            )
        if not np.isfinite(state.theta).all():
            raise InputError("the chunk holds values too large to learn from; nothing was learned")
        if state.totals[2] and not self.floored:
            warnings.warn("a state's variance has reached its floor: the data repeat", stacklevel=3)
        self._state = state
        return torch.from_numpy(filtered)

    def state_dict(self) -> dict[str, Any]:
        if self._hmm is None:
            return {"held": list(self._held), "waiting": self._waiting}
        arrays = {name: torch.tensor(array) for name, array in self._state._asdict().items()}
        return {"model": saving.describe(self._hmm), "arrays": arrays}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._hmm = None
        self._held = list(state.get("held", []))
        self._waiting = state.get("waiting", 0)
        if "model" in state:
            self._begin(saving.rebuild(state["model"]))
            for name, array in self._state._asdict().items():
                torch.from_numpy(array).copy_(state["arrays"][name])
