"""Recursive maximum likelihood, one update an observation. `tangent` has the equations."""

import copy
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_indices, check_size, integer, number, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.modes import eager, learning
from torchsa.models.formats import saving
from torchsa.models.hmm.emissions import Emission
from torchsa.models.hmm.emissions.base import smoothed
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.online import ZERO_LOGIT, OnlineForm, logit_bounds
from torchsa.models.hmm.sequences import Sequences
from torchsa.trainers.hmm import tangent
from torchsa.trainers.hmm.batch import warn_of_floor
from torchsa.trainers.hmm.restarts import Restarts
from torchsa.trainers.hmm.strands import Rows, Strands

_DECREASING = tangent.Schedule(first=0.01, delay=1000.0, decay=0.6)
"""Averaging is efficient if the decay lies between 1/2 and 1 (Polyak and Juditsky, 1992)."""
_FIRST_SQUARE = 0.3
"""Scores without a unit have mean squares of about this size, which stands in at the start."""
_MOST_STATES = 64
_MOST_TANGENT = 10_000_000
"""Entries in the filter's derivative, all of which every observation rewrites."""

# The fit to the warm-up only has to find the right maximum; the stream then refines it.
_WARM_UP_ITERATIONS = 100
_WARM_UP_TOLERANCE = 0.1
_MOST_UNIFORM_SHARE = 0.01


class RecursiveMLE:
    """Recursive maximum likelihood for an `HMM`: θ ← Π(θ + ε score), in constant memory.

    The score comes from the paper's tangent filter. The result does not depend on how the stream is
    cut into chunks, and the states keep their order. A step costs about states⁴ operations.

    Args:
        model: an `HMM` with a built-in emission, which is copied. Or a number of states: it then
            holds back the first `warm_up` observations, and starts from a batch fit to them.
        emission: for a number of states, as in `fit_hmm`.
        step_size: a constant step, such as 0.003, to follow a model that drifts. By default the
            steps decrease and the iterates are averaged.
        symbols: the size of a categorical alphabet, if the first data may not show all of it.
        lags: for a number of states, as in `fit_hmm`.

    >>> from torchsa.models import PoissonEmission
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
        emission: str | type[Emission] = "gaussian",
        *,
        step_size: float | None = None,
        warm_up: int = 2000,
        symbols: int | None = None,
        lags: int = 0,
        seed: int = 0,
    ) -> None:
        self._schedule = _schedule(step_size)
        family = Family(emission)
        self._emission = emission
        self._warm_up = integer(warm_up, "warm_up", 2)
        self.symbols = integer(symbols, "symbols") if symbols else None
        self._seed = seed
        self._lags = integer(lags, "lags", least=0)
        self._strands = Strands.empty()
        self._held: list[Rows] = []
        self._waiting = 0
        self._hmm: HMM | None = None
        self._num_states = integer(getattr(model, "num_states", model), "states")
        if self._num_states > _MOST_STATES:
            raise InputError(
                f"an online update costs states⁴ operations, so the limit is {_MOST_STATES}; "
                "use a batch fit, or StreamLoss"
            )
        if isinstance(model, HMM):
            model.check_homogeneous("RecursiveMLE")
            self._begin(copy.deepcopy(model).cpu().double())
        else:
            _check_online_form(family.kind)

    @property
    def observations(self) -> int:
        """How many it has learned from, without gaps and those held back."""
        return int(self._total(tangent.OBSERVATIONS))

    @property
    def log_likelihood(self) -> float:
        """Of those observations, each under the parameters at its time."""
        return self._total(tangent.LOG_LIKELIHOOD)

    @property
    def floored(self) -> int:
        """Updates at which a deviation was held at its floor, 0.001 of the least at the start."""
        return int(self._total(tangent.FLOORED))

    def _total(self, entry: int) -> float:
        return 0.0 if self._hmm is None else float(self._state.totals[entry])

    @eager
    def update(self, chunk: Any, covariates: Any = None, *, ids: Any = None) -> Tensor:
        """Learn from the next observations, and return their filtered state probabilities.

        Those held back have theirs returned by the call that ends the warm-up, and rows that only
        give lags get NaN. With `ids`, each row carries on its own sequence. A chunk that is refused
        leaves everything as it was.
        """
        if not isinstance(chunk, Sequences) and 0 in np.shape(chunk):
            return self._no_rows()
        data = self._read(chunk)
        y = data.one().detach().cpu()
        given = data.arranged(covariates=covariates).regressors
        strands, numbers = self._strands.numbered(ids, len(y))
        rows = Rows(y, y.new_zeros(len(y), 0) if given is None else given.detach().cpu(), numbers)
        if self._hmm is not None:
            return self._learn(rows, strands).to(data.device)
        waiting = self._waiting + len(data.observed)
        if waiting >= self._warm_up:
            joined = Rows.joined([*self._held, rows])
            waiting = int(self._warming(joined).sum())
            if waiting >= self._warm_up:
                return self._end_warm_up(joined, strands).to(data.device)
        Rows.joined([*self._held[:1], rows])  # refuses other covariates now
        self._held.append(rows.at(torch.arange(len(y))))
        self._strands = strands
        self._waiting = waiting
        return self._no_rows().to(data.device)

    def flush(self) -> Tensor:
        """End the warm-up now, and return the state probabilities of what was held back."""
        if not self._held:
            return self._no_rows()
        return self._end_warm_up(Rows.joined(self._held), self._strands)

    def forecast(self) -> dict[Any, tuple[Tensor, Tensor | None]]:
        """By id, or under None: the next row's state probabilities, and its lags."""
        if self._hmm is None:
            raise InputError("there is no forecast during the warm-up; call flush first")
        strands = self._strands
        chances = strands.filters[:, :, 0] if strands.numbers else self._state.predicted[None]
        latest: dict[Any, Any] = {}
        if strands.tails is not None:
            tails = strands.tails.arranged(self._lags)
            latest = dict(zip(tails.ids or [0], tails.latest, strict=True))  # type: ignore[arg-type]
        return {
            name: (torch.tensor(chances[number]), latest.get(number))
            for name, number in (strands.numbers or {None: 0}).items()
        }

    @torch.no_grad()
    def estimate(self) -> HMM:
        """A new model: the average of the iterates, or with a constant step the last one."""
        if self._hmm is None:
            if not self._held:
                raise InputError("there is no estimate before any data; call update first")
            return self._fit_warm_up(Rows.joined(self._held))
        states = self._num_states
        theta = torch.from_numpy(self._state.average)
        logits = theta[: states**2].view(states, -1)
        emission_rows = theta[states**2 :].view(states, -1)
        hmm = copy.deepcopy(self._hmm)
        hmm.set_probabilities(hmm.initial, logits.softmax(1))
        hmm.emission.set_parameter_rows(emission_rows)
        return hmm

    def _no_rows(self) -> Tensor:
        return torch.zeros(0, self._num_states, dtype=torch.float64)

    def _family(self) -> Family:
        """Made when needed, since a caller may set `symbols` until the warm-up ends."""
        return Family(self._emission, self.symbols)

    def _read(self, chunk: Any) -> Sequences:
        """The first chunk settles the shape of an observation."""
        if self._hmm is not None:
            emission = self._hmm.emission
            if not isinstance(chunk, Sequences):
                chunk = Sequences(chunk, emission.event_shape, emission.labels)
            emission.check(chunk.rows)
            return chunk
        family = self._family()
        if self._held and not isinstance(chunk, Sequences):
            chunk = Sequences(chunk, tuple(self._held[0].y.shape[1:]))
        data = family.read(chunk)
        if data.labels is not None:
            raise InputError(
                "a stream's labels must be known at its start; begin from a fitted HMM"
            )
        family.check(data)
        return data

    def _end_warm_up(self, rows: Rows, strands: Strands) -> Tensor:
        self._begin(self._fit_warm_up(rows))
        stuck = _is_observed(rows) & ~self._warming(rows)
        if stuck.any() and self._family().kind.support not in ("counts", "symbols"):
            warnings.warn(
                f"the first {int(stuck.sum()):,} observations are all equal, which would shrink a "
                "variance to 0, so they are taken for gaps",
                stacklevel=4,
            )
            rows = rows._replace(y=rows.y.index_fill(0, stuck.nonzero()[:, 0], torch.nan))
        try:
            filtered = self._learn(rows, strands)
        except InputError:
            self._hmm = None
            raise
        self._held = []
        return filtered

    def _warming(self, rows: Rows) -> Tensor:
        """True for the observations, but for equal ones at the start that fill half a warm-up."""
        observed = _is_observed(rows)
        values = rows.y.reshape(len(rows.y), -1).nan_to_num()
        has_varied = ((values != values[observed.int().argmax()]).any(1) & observed).cumsum(0) > 0
        is_stuck = (observed & ~has_varied).sum() > max(1, self._warm_up // 2)
        return observed & has_varied if is_stuck else observed

    @learning()
    @torch.no_grad()
    def _fit_warm_up(self, rows: Rows) -> HMM:
        """A rough batch fit to the first `warm_up` observations, however many more `rows` holds."""
        warming = self._warming(rows)
        skipped = _is_observed(rows) & ~warming & warming.any()
        data = rows.at((warming.cumsum(0) <= self._warm_up) & ~skipped).arranged(self._lags)
        hmm = _rough_fit(data, self._num_states, self._family(), self._seed)
        share = min(_MOST_UNIFORM_SHARE, self._num_states / len(data.observed))
        _keep_possible(hmm, share)
        return hmm

    @torch.no_grad()
    def _begin(self, hmm: HMM) -> None:
        _check_online_form(type(hmm.emission))
        form = hmm.emission.online_form()
        self._state = _first_state(hmm, form)
        self._form = form
        self._hmm = hmm
        self._num_states = hmm.num_states
        self._lags = hmm.lags
        self._initial = self._state.predicted.copy()

    @torch.no_grad()
    def _inputs(self, rows: Rows) -> tuple[np.ndarray, Tensor]:
        """What the compiled score reads, in the order of the stream, and which rows those are."""
        assert self._hmm is not None
        emission = self._hmm.emission
        data = rows.arranged(self._lags)
        given = [] if data.regressors is None else [data.regressors]
        emission.check_regressors(sum(part.shape[1] for part in given))
        if data.rows.shape[1:] != emission.event_shape:
            raise InputError("the chunk's observations have another shape than the model's")
        inputs = emission.online_inputs(data.rows, *given)
        if data.places is None:
            return to_numpy(inputs), torch.arange(len(inputs))
        places, order = data.places.sort()
        return to_numpy(inputs[order]), places

    def _learn(self, new: Rows, strands: Strands) -> Tensor:
        """The loop works on a copy of the state, which is kept only if all went well."""
        rows = new if strands.tails is None else Rows.joined([strands.tails, new])
        y, places = self._inputs(rows)
        if self._form.check is not None:
            self._form.check(y)
        state = tangent.State(*map(np.copy, self._state))
        strands = strands.begun(self._initial, len(state.theta))
        numbers = rows.strands[places]
        if strands.numbers:
            check_indices(numbers, "the sequences' numbers", len(strands.filters))
        filtered = np.empty((len(y), self._num_states))
        panel = numbers.numpy(), strands.filters
        impossible = tangent.learn(self._form, y, state, self._schedule, filtered, *panel)
        places = places - (len(rows.y) - len(new.y))
        if impossible >= 0:
            raise InputError(
                f"observation {places[impossible]} is impossible under the model; "
                "nothing was learned"
            )
        if not np.isfinite(state.theta).all():
            raise InputError("the chunk holds values too large to learn from; nothing was learned")
        if state.totals[tangent.FLOORED] and not self.floored:
            warnings.warn("a state's variance has reached its floor: the data repeat", stacklevel=3)
        self._state = state
        self._strands = strands._replace(tails=rows.last(self._lags) if self._lags else None)
        if len(filtered) == len(new.y):
            return torch.from_numpy(filtered)
        blank = torch.full((len(new.y), self._num_states), torch.nan, dtype=torch.float64)
        return blank.index_put((places,), torch.from_numpy(filtered))

    def state_dict(self) -> dict[str, Any]:
        state = self._strands.state_dict()
        if self._hmm is not None:
            arrays = {name: torch.tensor(array) for name, array in self._state._asdict().items()}
            return state | {"model": saving.describe(self._hmm), "arrays": arrays}
        if any(rows.covariates.numel() or rows.strands.any() for rows in self._held):
            state["held_with"] = [list(rows[1:]) for rows in self._held]
        return state | {"held": [rows.y for rows in self._held], "waiting": self._waiting}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._hmm = None
        self._strands = Strands.from_state(state)
        held = state.get("held", [])
        plain = [(y.new_zeros(len(y), 0), torch.zeros(len(y), dtype=torch.int64)) for y in held]
        pairs = zip(held, state.get("held_with", plain), strict=True)
        self._held = [Rows(y, *more) for y, more in pairs]
        self._waiting = state.get("waiting", 0)
        if "model" in state:
            self._begin(saving.rebuild(state["model"]))
            for name, array in self._state._asdict().items():
                torch.from_numpy(array).copy_(state["arrays"][name])


def _is_observed(rows: Rows) -> Tensor:
    return ~rows.y.isnan().reshape(len(rows.y), -1).all(1)


def _schedule(step_size: float | None) -> tangent.Schedule:
    if step_size is None:
        return _DECREASING
    return tangent.Schedule(first=number(step_size, "step_size", 0, 1), delay=1.0, decay=0.0)


def _check_online_form(kind: type) -> None:
    if not (issubclass(kind, Emission) and kind.has_online_form()):
        raise InputError("RecursiveMLE needs a built-in emission; for your own, use StreamLoss")


def _rough_fit(data: Sequences, states: int, family: Family, seed: int) -> HMM:
    restarts = family.kind.warm_up_restarts
    search = Restarts.from_guesses(
        data, states, family, restarts=restarts, iterations=_WARM_UP_ITERATIONS, seed=seed
    )
    search.tries_each_start = False
    search.tolerance = _WARM_UP_TOLERANCE
    search.screening_iterations = 2 * restarts  # a family that needs more guesses is slower too
    for _ in search.run():
        pass
    hmm = search.best().hmm
    if search.best().floored:
        warn_of_floor(hmm, data)
    hmm.sort_states()
    return hmm


def _keep_possible(hmm: HMM, share: float) -> None:
    """Mix in a uniform `share`: a zero, for what the first data happen to lack, would stay one."""
    hmm.set_probabilities(smoothed(hmm.initial, share), smoothed(hmm.transition, share))
    hmm.emission.keep_possible(share)


def _first_state(hmm: HMM, form: OnlineForm) -> tangent.State:
    logits = to_numpy(hmm.transition.log().clamp(min=10 * ZERO_LOGIT))  # finite, and still zeros
    lowest_logits, highest_logits = logit_bounds(logits)
    theta = np.append(logits, form.rows)
    entries = hmm.num_states * len(theta)
    check_size(entries, "the filter's derivative", "Use fewer states, or fit_hmm.", _MOST_TANGENT)
    return tangent.State(
        theta=theta,
        average=theta.copy(),
        squares=np.full_like(theta, _FIRST_SQUARE),
        lowest=np.append(lowest_logits, form.lowest),
        highest=np.append(highest_logits, form.highest),
        predicted=to_numpy(hmm.initial).copy(),
        tangent=np.zeros((hmm.num_states, len(theta))),
        totals=np.zeros(4),
    )
