"""Maximum likelihood on all the data at once."""

import math
import warnings
import zlib
from dataclasses import dataclass
from typing import Any

import torch

from torchsa.core.checks import integer, to_numpy
from torchsa.io.storage import File
from torchsa.models.hmm.emissions import Emission
from torchsa.models.hmm.family import Family
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences
from torchsa.trainers.hmm.restarts import Restarts
from torchsa.trainers.running.run import Run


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
    emission: str | type[Emission] = "gaussian",
    *,
    stationary: bool = False,
    restarts: int = 30,
    iterations: int = 2000,
    seed: int = 0,
    logdir: File | None = None,
    resume: bool = False,
) -> Fit:
    """Fit by EM, and by L-BFGS if the start is stationary or the emission has no M step.

    Args:
        y: an array, which is one sequence, or a list of them.
        model: how many states, which come out in the order of their means. Or an `HMM`, of which
            a copy is improved from where it stands.
        emission: ``"gaussian"``, ``"gaussian-shared"`` (one variance for all states),
            ``"gaussian-full"``, ``"poisson"``, ``"categorical"``, or a subclass of `Emission`.
        restarts: how many first guesses to try briefly. The best few are then run to the end.
        iterations: the cap on each of those.
        resume: run again in a `logdir` that was interrupted.

    >>> fit = fit_hmm([0.1, 0.0, -0.1, 5.2, 4.8, 5.0], 2)
    >>> fit.hmm.emission.mean.detach().round(decimals=3).abs().tolist(), fit.converged
    ([0.0, 5.0], True)
    """
    count = integer(restarts, "restarts")
    cap = integer(iterations, "iterations")
    if isinstance(model, HMM):
        search = Restarts.from_model(y, model, cap)
    else:
        family = Family(emission)
        search = Restarts.from_guesses(
            y, model, family, restarts=count, iterations=cap, seed=seed, stationary=stationary
        )
    settings = {
        "emission": emission.__name__ if isinstance(emission, type) else emission,
        "stationary": stationary,
        "restarts": restarts,
        "seed": seed,
        "states": model.num_states if isinstance(model, HMM) else model,
        "data": _fingerprint(search.data),
    }
    with Run(logdir, {}, settings, resume=resume) as run:
        for _, value in zip(run.steps(None), search.run(), strict=False):
            run.log({"hmm/log_likelihood": value})
        fit = _best_fit(search, sort_states=not isinstance(model, HMM))
        run.picture("transition", fit.hmm.transition)
    _warn_if_no_maximum(fit, iterations)
    return fit


def _fingerprint(data: Sequences) -> str:
    rows = to_numpy(data.rows)
    return f"{len(rows):,} rows, checksum {zlib.crc32(rows.data):08x}"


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
    )


def _warn_if_no_maximum(fit: Fit, iterations: int) -> None:
    if not fit.converged:
        warnings.warn(
            f"the fit had not converged after {iterations} iterations; allow more", stacklevel=3
        )
    if fit.floored:
        warnings.warn(
            "a state's variance is at its floor: it holds only equal values. Try fewer states",
            stacklevel=3,
        )
