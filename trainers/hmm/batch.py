"""Maximum likelihood on all the data at once."""

import copy
import math
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import integer, to_numpy
from torchsa.core.parameters import assign
from torchsa.io.storage import File
from torchsa.models.hmm.emissions import Emission, normalised
from torchsa.models.hmm.inference import Pass
from torchsa.models.hmm.model import HMM, MAX_STATES
from torchsa.models.hmm.sequences import Sequences
from torchsa.numerics.generators import new_generator
from torchsa.trainers.hmm import initialization as guesses
from torchsa.trainers.running.run import Run

_SCREENING_ITERATIONS = 25
_SCREENING_ROWS = 20_000
_PIECES = 10


@dataclass(frozen=True)
class Fit:
    """What `fit_hmm` found."""

    hmm: HMM
    log_likelihood: float
    converged: bool
    """False if the iteration cap stopped it while the likelihood was still rising."""
    floored: bool
    """A deviation is held at its floor, 1e-5 of the data's, so this is no true maximum."""
    iterations: int
    observations: int
    parameters: int

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.observations) * self.parameters - 2 * self.log_likelihood


def fit_hmm(
    y: Any,
    model: int | HMM,
    emission: str = "gaussian",
    *,
    stationary: bool = False,
    restarts: int = 30,
    iterations: int = 2000,
    seed: int = 0,
    logdir: File | None = None,
    resume: bool = False,
) -> Fit:
    """Fit by EM, then by L-BFGS if the start is stationary or the emission is your own.

    Args:
        y: an array, which is one sequence, or a list of them.
        model: how many states, which come out in the order of their means. Or an `HMM`, of which
            a copy is improved from where it stands.
        emission: ``"gaussian"``, ``"gaussian-shared"`` (one variance for all states),
            ``"gaussian-full"``, ``"poisson"`` or ``"categorical"``.
        restarts: how many first guesses to try briefly. The best few are then run to the end.
        iterations: the cap on each of those.
        resume: run again in a `logdir` that was interrupted.

    >>> fit = fit_hmm([0.1, 0.0, -0.1, 5.2, 4.8, 5.0], 2)
    >>> fit.hmm.emission.mean.detach().round(decimals=3).abs().tolist(), fit.converged
    ([0.0, 5.0], True)
    """
    climbs = Restarts(
        y,
        model,
        emission,
        stationary,
        integer(restarts, "restarts"),
        integer(iterations, "iterations"),
        seed,
    )
    settings = {"emission": emission, "stationary": stationary, "restarts": restarts, "seed": seed}
    settings |= {"states": getattr(model, "num_states", model), "data": climbs.fingerprint()}
    with Run(logdir, {}, settings, resume=resume) as run:
        for _, value in zip(run.steps(None), climbs.run(), strict=False):
            run.log({"hmm/log_likelihood": value})
        fit = climbs.result()
        run.picture("transition", fit.hmm.transition)
    if not fit.converged:
        warnings.warn(
            f"the fit had not converged after {iterations} iterations; allow more", stacklevel=2
        )
    if fit.floored:
        warnings.warn(
            "a state's variance is at its floor: it holds only equal values. Try fewer states",
            stacklevel=2,
        )
    return fit


class _Climb:
    """One model on its way up."""

    def __init__(self, hmm: HMM, floor: Tensor) -> None:
        self.hmm, self._floor = hmm, floor
        self.value, self.iterations, self.converged, self.floored = -math.inf, 0, False, False

    def rank(self) -> tuple[bool, float]:
        """A state that collapses on to equal values has a high likelihood and no meaning."""
        return not self.floored, self.value

    @torch.no_grad()
    def em(self, data: Sequences, iterations: int, tolerance: float) -> Iterator[float]:
        hmm, self.value, self.converged, gain = self.hmm, -math.inf, False, math.inf
        for _ in range(iterations):
            initial, moves, log_b, starts = hmm._parts(data)
            done = Pass(initial, moves, log_b, starts)
            gain, before, self.value = done.value - self.value, gain, done.value
            rate = gain / before if math.isfinite(before) else 1.0
            if gain <= tolerance * (1 - min(rate, 0.9999)):  # all that a geometric rise has left
                self.converged = True
                return
            d_initial, d_moves, weights = done.backward()
            rows = [normalised(moves * d_moves, moves), normalised(initial * d_initial, initial)]
            targets = [w for w in (hmm.transition_weight, hmm.initial_weight) if w is not None]
            assign(targets, map(hmm.parametrization.invert, rows[: len(targets)]))
            weights = weights if data.seen is None else weights[data.seen]
            self.floored = hmm.emission.maximise(data.observed, weights, self._floor)
            self.iterations += 1
            yield self.value

    def quasi_newton(self, data: Sequences, iterations: int, tolerance: float) -> Iterator[float]:
        """A Gaussian's means are stepped in units of their deviations, and a floor still holds."""
        emission = self.hmm.emission
        params = [
            p
            for p in self.hmm.parameters()
            if p.requires_grad and not (self.floored and p is getattr(emission, "log_std", None))
        ]
        gaussian = isinstance(emission, Emission) and hasattr(emission, "log_std")
        units = [emission.std.detach() if gaussian and p is emission.mean else 1.0 for p in params]
        origins, moves = [p.detach().clone() for p in params], [torch.zeros_like(p) for p in params]
        optimizer = torch.optim.LBFGS(
            moves,
            max_iter=min(iterations, 20),
            tolerance_grad=0,
            tolerance_change=1e-14,
            line_search_fn="strong_wolfe",
        )

        @torch.enable_grad()
        def closure() -> Tensor:
            assign(params, (o + u * m for o, u, m in zip(origins, units, moves, strict=True)))
            loss = -self.hmm.log_prob(data) / len(data.rows)
            grads = torch.autograd.grad(loss, params, materialize_grads=True)
            for move, unit, grad in zip(moves, units, grads, strict=True):
                move.grad = (unit * grad).contiguous()
            return loss

        self.value, self.converged = -closure().item() * len(data.rows), False
        for _ in range(math.ceil(iterations / 20)):
            optimizer.step(closure)
            before, self.value = self.value, -closure().item() * len(data.rows)
            self.iterations += min(iterations, 20)
            yield self.value
            if self.value - before <= tolerance:
                self.converged = True
                return


class Restarts:
    """Climbs from several first guesses, of which the best are followed to the end."""

    def __init__(
        self,
        y: Any,
        model: int | HMM,
        family: str,
        stationary: bool,
        restarts: int,
        iterations: int,
        seed: int,
        symbols: int | None = None,
    ) -> None:
        self._iterations, self._ordered = iterations, not isinstance(model, HMM)
        if isinstance(model, HMM):
            self._data, self._stationary = model._read(y), model.initial_weight is None
            built_in = isinstance(model.emission, Emission)
            starts = [copy.deepcopy(model).cpu().double() if built_in else copy.deepcopy(model)]
            floor = guesses.floor(self._data) if built_in else torch.zeros(())
        else:
            self._data = guesses.read(y, family)
            self._stationary = stationary
            generator = new_generator(seed)
            guesses.check(self._data, family, symbols)
            states, floor = integer(model, "states", most=MAX_STATES), guesses.floor(self._data)
            starts = [
                guesses.guess(self._data, states, family, k, generator, symbols)
                for k in range(restarts)
            ]
        self._climbs = [_Climb(hmm, floor) for hmm in starts]
        self.tolerance = max(1e-5, 1e-8 * len(self._data.rows))
        self.screening = _SCREENING_ITERATIONS

    def fingerprint(self) -> str:
        rows = to_numpy(self._data.rows)
        return f"{len(rows):,} rows, checksum {zlib.crc32(rows.data):08x}"

    def run(self) -> Iterator[float]:
        data, climbs = self._data, self._climbs
        if len(climbs) > 1:
            sample = _pieces(data, climbs[0].hmm)
            for climb in climbs:
                yield from climb.em(
                    sample, min(self.screening, self._iterations), 100 * self.tolerance
                )
            climbs[:] = sorted(climbs, key=_Climb.rank, reverse=True)[: math.ceil(len(climbs) / 6)]
            if sample is not data:
                for climb in climbs:
                    yield from climb.em(sample, self._iterations, 100 * self.tolerance)
                climbs[:] = [max(climbs, key=_Climb.rank)]
        for climb in climbs:
            closed_form = isinstance(climb.hmm.emission, Emission) and all(
                p.requires_grad for p in climb.hmm.parameters()
            )
            if closed_form and climb.hmm.initial_weight is not None:
                yield from climb.em(data, self._iterations, self.tolerance)
            if self._stationary and self._ordered:
                moves = climb.hmm.transition.detach().lerp(
                    torch.tensor(1 / climb.hmm.num_states).double(), 1e-4
                )
                climb.hmm = HMM.from_probabilities(None, moves, climb.hmm.emission)
            if self._stationary or not closed_form:
                yield from climb.quasi_newton(data, self._iterations, self.tolerance)

    @torch.no_grad()
    def result(self) -> Fit:
        best = max(self._climbs, key=_Climb.rank)
        hmm, size = best.hmm, best.hmm.num_states
        if self._ordered:
            order = hmm.emission.levels().argsort(stable=True)
            hmm.set_probabilities(hmm.initial[order], hmm.transition[order][:, order])
            for param in hmm.emission.parameters():
                param.copy_(param[order] if len(param) == size else param)
        own = (
            hmm.emission.free_parameters()
            if isinstance(hmm.emission, Emission)
            else sum(p.numel() for p in hmm.emission.parameters() if p.requires_grad)
        )
        count = own + (size - 1) * (size + (not self._stationary))
        value = hmm.log_prob(self._data).item()
        return Fit(
            hmm,
            value,
            best.converged,
            best.floored,
            best.iterations,
            len(self._data.observed),
            count,
        )


def _pieces(data: Sequences, hmm: HMM) -> Sequences:
    """Stretches from all over a long series, on which to compare first guesses.

    Symbols are compared on all the data, since one that a stretch lacks would become impossible.
    """
    if len(data.rows) <= 2 * _SCREENING_ROWS or hasattr(hmm.emission, "logits"):
        return data
    parts = [part[: _SCREENING_ROWS // _PIECES] for part in data.rows.chunk(_PIECES)]
    return Sequences(parts, tuple(data.rows.shape[1:]))
