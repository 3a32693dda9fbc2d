"""Maximum likelihood on all the data at once."""

import copy
import math
import warnings
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from scipy.special import chdtrc

from torchsa.core.checks import check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.modes import eager, learning
from torchsa.io.storage import File
from torchsa.models.hmm import inputs
from torchsa.models.hmm.emissions import Emission, PoissonEmission
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.names import MAX_STATES
from torchsa.models.hmm.sequences import Sequences
from torchsa.trainers.hmm import information
from torchsa.trainers.hmm.restarts import Restarts
from torchsa.trainers.running.run import Run

NO_TRANSITIONS = (
    "every sequence has one row, so the data hold no transitions, and the expected stays mean "
    "nothing; check the ids (--id)"
)
_MOST_WORK = 200_000_000_000
_LEAST_ROWS_TO_DOUBT = 50
_PERSISTENCE_LEVEL = 1e-3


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
    data: Any = field(default=None, kw_only=True, repr=False, compare=False)
    """The observations with their regressors, as in ``fit.hmm.smooth(fit.data)``."""
    candidates: tuple["Fit", ...] = field(default=(), kw_only=True, repr=False, compare=False)
    """The fit with each number of states, if there was a choice."""

    @property
    def aic(self) -> float:
        return 2 * self.parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        return math.log(self.observations) * self.parameters - 2 * self.log_likelihood

    @cached_property
    def standard_errors(self) -> dict[str, Any] | None:
        """Under ``"transition"``, and under ``"emission"`` laid out as by its ``describe()``.

        They come from the inverse Hessian of the log-likelihood, when they are first asked for.
        One on a boundary is None. So is the whole, above 1,000 parameters, or 10⁹ parameters ×
        rows × states.
        """
        return None if self.data is None else information.standard_errors(self.hmm, self.data)


@eager
@learning()
def fit_hmm(
    y: Any,
    model: int | Iterable[int] | HMM,
    emission: str | type[Emission] = "gaussian",
    *,
    lags: int | None = None,
    covariates: Any = None,
    ids: Any = None,
    times: Any = None,
    stationary: bool = False,
    restarts: int = 30,
    iterations: int = 2000,
    seed: int = 0,
    logdir: File | None = None,
    resume: bool = False,
) -> Fit:
    """Fit by EM, and by L-BFGS if the start is stationary or the emission has no M step.

    Args:
        y: an array or a pandas object, which is one sequence, or a list of them.
        model: how many states, which come out in the order of their means. Or several numbers,
            such as ``range(1, 6)``, of which the lowest BIC wins unless a variance is floored. Or
            an `HMM`, of which a copy is improved from where it stands, in ``eval()`` mode.
        emission: ``"gaussian"``, ``"gaussian-shared"`` (one variance for all states),
            ``"gaussian-full"``, ``"student-t"``, ``"poisson"``, ``"negative-binomial"``,
            ``"categorical"``, or a subclass of `Emission`.
        lags: how many earlier observations the emission is given. The first so many rows of each
            sequence give only lags.
        covariates: ``[steps]`` or ``[steps, covariates]``, which it is given after the lags. For
            several sequences, a list. A row that lacks a lag or a covariate is a gap.
        ids: for each row, the sequence to which it belongs. All share one model.
        times: for each row, a number or a date by which to sort.
        stationary: the start is the chain's stationary distribution. An `HMM` that has such a
            start keeps it either way.
        restarts: how many first guesses to try briefly. The best few are then run to the end.
        iterations: the cap on each of those.
        resume: run again in a `logdir` that was interrupted.

    >>> fit = fit_hmm([0.1, 0.0, -0.1, 5.2, 4.8, 5.0], 2)
    >>> fit.hmm.emission.mean.detach().round(decimals=3).abs().tolist(), fit.converged
    ([0.0, 5.0], True)
    """
    effort = {"restarts": integer(restarts, "restarts"), "seed": seed}
    cap = integer(iterations, "iterations")
    is_choice = isinstance(model, Iterable) and getattr(model, "ndim", 1) > 0
    if ids is None and times is None:
        inputs.check_index(y)
    if isinstance(model, HMM):
        start = copy.deepcopy(model)
        start.lags = start.lags if lags is None else lags
        data = start.read(y, covariates=covariates, ids=ids, times=times)
        searches = [Restarts.from_model(data, start, cap, stationary)]
        counts = [model.num_states]
    else:
        family = Family(emission)
        data = family.read(y).arranged(lags or 0, covariates, ids, times)
        counts = _numbers_of_states(model if is_choice else [model], len(data.observed))
        _check_size(len(data.rows), counts, restarts)
        searches = [
            Restarts.from_guesses(data, n, family, iterations=cap, stationary=stationary, **effort)
            for n in counts
        ]
    settings = {
        "emission": emission.__name__ if isinstance(emission, type) else emission,
        "stationary": stationary,
        "states": counts if is_choice else counts[0],
        "data": _fingerprint(data),
        **effort,
    }
    free = data.options.keys() - settings.keys()  # the fingerprint stands for what they did
    with Run(logdir, {}, data.options | settings, resume=resume, may_change=free) as run:
        fit, fits = _run_searches(searches, run, sort_states=not isinstance(model, HMM))
    _warn_if_no_regimes(fit)
    device = next(model.parameters()).device if isinstance(model, HMM) else data.device
    for each in fits:
        each.hmm.to(device)
    _warn_if_no_maximum(fit, iterations)
    return replace(fit, candidates=tuple(fits)) if is_choice else fit


def _run_searches(searches: list[Restarts], run: Run, sort_states: bool) -> tuple[Fit, list[Fit]]:
    """The fit of the lowest BIC, and that of each search."""
    values = (value for search in searches for value in search.run())
    for _, value in zip(run.steps(None), values, strict=False):
        run.log({"hmm/log_likelihood": value})
    fits = [_best_fit(search, sort_states) for search in searches]
    best = min(fits, key=lambda fit: (fit.floored, fit.bic))
    if best.hmm.is_homogeneous:
        run.picture("transition", best.hmm.transition)
    return best, fits


def _numbers_of_states(wanted: Any, observations: int) -> list[int]:
    """Of several, those that the data cannot show are left out."""
    counts = sorted({integer(n, "states", most=MAX_STATES) for n in wanted})
    if not counts:
        raise InputError("the range of states is empty; give one such as range(1, 6)")
    return [count for count in counts if count <= observations] or counts[:1]


def _check_size(rows: int, counts: list[int], restarts: int) -> None:
    moves = sum(states**2 for states in counts)
    fewer = "Use fewer states."
    check_size(rows * counts[-1], "the state probabilities", fewer)
    check_size(restarts * moves, "the first guesses", fewer)
    check_size(rows * moves, "one pass over rows × states²", fewer, _MOST_WORK)


def _fingerprint(data: Sequences) -> str:
    checksum = zlib.crc32(to_numpy(data.rows).data)
    if data.places is not None:
        moving = [] if data.given or data.covariates is None else [data.covariates]
        for part in *data.given, *moving, torch.from_numpy(data.starts):
            checksum = zlib.crc32(to_numpy(part).data, checksum)
    return f"{len(data.rows):,} rows, checksum {checksum:08x}"


@torch.no_grad()
def _best_fit(search: Restarts, sort_states: bool) -> Fit:
    best = search.best()
    if sort_states:
        best.hmm.sort_states()
    return Fit(
        hmm=best.hmm,
        log_likelihood=best.hmm.log_prob(search.data).item(),
        converged=best.converged,
        floored=best.floored,
        iterations=best.iterations,
        observations=len(search.data.observed),
        parameters=best.hmm.free_parameters(),
        data=search.data,
    )


@torch.no_grad()
def _warn_if_no_regimes(fit: Fit) -> None:
    """Poisson states also arise from overdispersion alone, so they are tested against a mixture."""
    hmm = fit.hmm
    data = fit.data
    if hmm.num_states == 1 or not hmm.is_homogeneous:
        return
    if len(data.starts) > len(data.rows):
        warnings.warn(NO_TRANSITIONS, stacklevel=3)
    elif isinstance(hmm.emission, PoissonEmission) and fit.observations >= _LEAST_ROWS_TO_DOUBT:
        flat = copy.copy(data)
        flat.form, flat.ids = "one", None
        shares = hmm.smooth(flat).nanmean(0)
        mixture = HMM.from_probabilities(shares, shares.repeat(len(shares), 1), hmm.emission)
        ratio = 2 * (fit.log_likelihood - mixture.log_prob(data).item())
        if chdtrc(len(shares) * (len(shares) - 1), max(ratio, 0)) > _PERSISTENCE_LEVEL:
            warnings.warn(
                "the states show no persistence, so they may be overdispersion and not regimes; "
                "try the emission 'negative-binomial'",
                stacklevel=3,
            )


def _warn_if_no_maximum(fit: Fit, iterations: int) -> None:
    if not fit.converged:
        warnings.warn(
            f"the fit had not converged after {iterations} iterations; allow more", stacklevel=3
        )
    if fit.floored:
        warn_of_floor(fit.hmm, fit.data)


def warn_of_floor(hmm: HMM, data: Sequences) -> None:
    cause = hmm.emission.why_floored(data.observed, data.names)
    warnings.warn(f"a state's variance is at its floor: {cause}", stacklevel=4)
