"""An emission that a user writes in one class, and that the trainers know nothing about."""

import numpy as np
import pytest
import torch
from torch import distributions, nn

from support import tiny_hmm
from torchsa import InputError
from torchsa.models import HMM, Emission, PoissonEmission
from torchsa.trainers import RecursiveMLE, fit_hmm

QUICK = {"restarts": 3}


class Normal(Emission):
    """Only a density and a first guess."""

    def __init__(self, mean, std):
        super().__init__(len(mean))
        self.mean = nn.Parameter(mean)
        self.log_std = nn.Parameter(std.log())

    def forward(self, y):
        return distributions.Normal(self.mean, self.log_std.exp()).log_prob(y[:, None])

    @classmethod
    def first_guess(cls, y, states, attempt, generator):
        rows = torch.randint(len(y), (states,), generator=generator)
        return cls(y[rows], y.std().repeat(states))


class Counts(Emission):
    """Also a support, an order and an M step."""

    support = "counts"

    def __init__(self, rate):
        super().__init__(len(rate))
        self.log_rate = nn.Parameter(rate.log())

    def forward(self, y):
        return distributions.Poisson(self.log_rate.exp()).log_prob(y[:, None])

    @classmethod
    def first_guess(cls, y, states, attempt, generator):
        return cls(y.max() * torch.rand(states, generator=generator))

    def maximise(self, y, weights, floor):
        self.log_rate.copy_((y @ weights / weights.sum(0)).log())
        return False

    def levels(self):
        return -self.log_rate


def series(family):
    y = tiny_hmm(family).sample(300, seed=0)[0].double()
    y[::29] = torch.nan
    return y


@pytest.mark.parametrize("stationary", [False, True])
@pytest.mark.slow
def test_a_density_and_a_first_guess_are_enough(stationary, tmp_path):
    y = series("scalar")
    own = fit_hmm(y, 3, emission=Normal, stationary=stationary, logdir=tmp_path, **QUICK)
    built_in = fit_hmm(y, 3, stationary=stationary, **QUICK)
    assert type(own.hmm.emission) is Normal and own.converged
    assert own.bic == pytest.approx(built_in.bic, abs=0.01)
    means = sorted(own.hmm.emission.describe()["mean"])
    assert means == pytest.approx(built_in.hmm.emission.mean.tolist(), abs=0.01)


def test_units_free_the_fit_from_those_of_the_data():
    class WithUnits(Normal):
        def units(self):
            return {"mean": self.log_std.detach().exp()}

    y = series("scalar")
    fit = fit_hmm(1e8 * y, 3, WithUnits, **QUICK)
    in_unit = fit.log_likelihood + fit.observations * np.log(1e8)
    assert in_unit == pytest.approx(fit_hmm(y, 3, **QUICK).log_likelihood, abs=0.01)


def test_a_guess_that_diverges_is_dropped_unless_it_is_the_last():
    class BadAtFirst(Normal):
        @classmethod
        def first_guess(cls, y, states, attempt, generator):
            guess = super().first_guess(y, states, attempt, generator)
            if attempt == 0:
                guess.log_std.data.fill_(-1e4)
            return guess

    y = series("scalar")
    assert fit_hmm(y, 3, BadAtFirst, **QUICK).converged
    with pytest.raises(ValueError, match="scale|NaN"):
        fit_hmm(y, 3, BadAtFirst, restarts=1)


def test_m_step_order_and_support_are_used(monkeypatch):
    monkeypatch.delattr(torch.optim, "LBFGS")
    y = series("poisson")
    rates = fit_hmm(y, 3, Counts, **QUICK).hmm.emission.log_rate.exp()
    ascending = fit_hmm(y, 3, "poisson", **QUICK).hmm.emission.rate
    torch.testing.assert_close(rates, ascending.flip(0), atol=0.01, rtol=0)
    with pytest.raises(InputError, match="observation 1 is 2.5"):
        fit_hmm([1, 2.5, 3], 2, Counts)


def test_what_an_emission_lacks_is_named():
    class DensityOnly(Emission):
        def forward(self, y):
            return torch.zeros(len(y), self.num_states)

    class Altered(PoissonEmission):
        def forward(self, y):
            return super().forward(y + 1)

    with pytest.raises(InputError, match="DensityOnly needs a class method first_guess"):
        fit_hmm([1, 2, 3], 2, DensityOnly)
    with pytest.raises(InputError, match="needs a method sample"):
        HMM(2, DensityOnly(2)).sample(5)
    with pytest.raises(InputError, match="use StreamLoss"):
        RecursiveMLE(2, Normal)
    with pytest.raises(InputError, match="use StreamLoss"):
        RecursiveMLE(HMM(2, Altered([1, 2])))
