"""Switching regressions."""

import time
import warnings

import numpy as np
from harness import table

from torchsa.models import HMM, RegressionEmission
from torchsa.trainers import fit_hmm


def _cases():
    """A name, the series, its covariates, the lags, the states, and whether variances switch."""
    from statsmodels.tsa.regime_switching.tests import test_markov_autoregression as gnp
    from statsmodels.tsa.regime_switching.tests import test_markov_regression as own

    rate, gap, inflation = (np.array(x, float) for x in (own.fedfunds, own.ogap, own.inf))
    yield "federal funds", rate, None, 0, 2, False
    yield "federal funds, a lag", rate, None, 1, 2, False
    yield "the same, gap and inflation", rate[3:], np.c_[gap, inflation][3:], 1, 2, False
    yield "the same, 3 states", rate[3:], np.c_[gap, inflation][3:], 1, 3, False
    yield "absolute returns, a lag", np.array(own.areturns), None, 1, 2, True
    yield "GNP growth, 4 lags", np.array(gnp.rgnp), None, 4, 2, False
    emission = RegressionEmission([0, 2], [[0.6, 1], [0.2, -0.5]], [0.7, 1.5])
    truth = HMM.from_probabilities(None, [[0.95, 0.05], [0.1, 0.9]], emission, lags=1)
    x = np.random.default_rng(0).normal(size=(100_001, 1))
    yield "simulated", truth.sample(len(x), seed=0, covariates=x)[0].numpy(), x, 1, 2, True


def _ours(y, x, lags, states, switching):
    emission = "gaussian" if switching else "gaussian-shared"
    fit = fit_hmm(y, states, emission, lags=lags, covariates=x, stationary=True)
    return fit.log_likelihood, fit.standard_errors["emission"]["mean"]


def _theirs(y, x, lags, states, switching):
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    columns = [y[lags - k : len(y) - k, None] for k in range(1, lags + 1)]
    columns += [] if x is None else [x[lags:]]
    exog = np.hstack(columns) if columns else None
    model = MarkovRegression(y[lags:], states, exog=exog, switching_variance=switching)
    fit = model.fit(search_reps=20 if len(y) < 1000 else 0, rng=0)
    constants = [model.param_names.index(f"const[{k}]") for k in range(states)]
    return fit.llf, fit.bse[constants][fit.params[constants].argsort()]


def switching_regressions():
    """Switching regressions.

    `fit_hmm` with its default 30 starts, against statsmodels' `MarkovRegression`, on the series of
    statsmodels' tests and on 100,000 simulated rows. Both have a stationary start, and give
    standard errors. statsmodels searches 20 starts on the short series, and takes one on the long.
    Where the maxima agree, the last column is the largest difference in the constants' errors.
    """
    warnings.simplefilter("ignore")
    rows = []
    for name, y, *model in _cases():
        _ours(y[:30_000], model[0] if model[0] is None else model[0][:30_000], *model[1:])
        results = []
        for fit in _ours, _theirs:
            began = time.perf_counter()
            results.append((*fit(y, *model), time.perf_counter() - began))
        (ours, errors, seconds), (theirs, their_errors, their_seconds) = results
        apart = "-"
        if abs(ours - theirs) < 0.01:
            apart = f"{np.abs(np.array(errors) / their_errors - 1).max():.2%}"
        likelihoods = f"{ours:,.3f}", f"{theirs:,.3f}"
        rows.append([name, len(y), *likelihoods, seconds, their_seconds, apart])
    header = ["series", "rows", "log-likelihood", "statsmodels'", "seconds", "statsmodels'"]
    return table([*header, "errors differ by"], rows)


BENCHMARKS = [switching_regressions]
