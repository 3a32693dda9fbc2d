"""A compiled step's `rng`, against SciPy's distributions and NumPy's meanings."""

import numpy as np
import pytest
from scipy import stats

from torchsa.models.functions.jit.stream import Stream
from torchsa.models.functions.rowwise import Rowwise
from torchsa.models.functions.values.groups import layout_of
from torchsa.models.functions.values.layouts import Number

DRAWS = 200_000
REAL = {
    "random()": stats.uniform(),
    "uniform(-1, high=3)": stats.uniform(-1, 4),
    "exponential(scale=2)": stats.expon(0, 2),
    "normal(1, 2)": stats.norm(1, 2),
    "lognormal(0.5, sigma=0.3)": stats.lognorm(0.3, scale=np.exp(0.5)),
    "gamma(0.3, 2)": stats.gamma(0.3, scale=2),
    "gamma(4.0)": stats.gamma(4),
    "beta(0.5, 3.0)": stats.beta(0.5, 3),
    "chisquare(3)": stats.chi2(3),
    "standard_t(4)": stats.t(4),
    "standard_cauchy()": stats.cauchy(),
    "triangular(1, 2, 5)": stats.triang(0.25, 1, 4),
    "weibull(1.5)": stats.weibull_min(1.5),
    "pareto(3)": stats.lomax(3),
    "rayleigh(2)": stats.rayleigh(0, 2),
    "laplace(1, 2)": stats.laplace(1, 2),
    "logistic(1, 2)": stats.logistic(1, 2),
    "gumbel(1, 2)": stats.gumbel_r(1, 2),
}
WHOLE = {
    "integers(5)": stats.randint(0, 5),
    "integers(-2, 3, endpoint=True)": stats.randint(-2, 4),
    "poisson(0.3)": stats.poisson(0.3),
    "poisson(lam=11.0)": stats.poisson(11),
    "poisson(41.0)": stats.poisson(41),
    "poisson(1e6)": stats.poisson(1e6),
    "geometric(0.2)": stats.geom(0.2),
    "binomial(12, 0.3)": stats.binom(12, 0.3),
    "binomial(12, 0.9)": stats.binom(12, 0.9),
    "binomial(5000, 0.4)": stats.binom(5000, 0.4),
    "negative_binomial(2.5, 0.3)": stats.nbinom(2.5, 0.3),
    "hypergeometric(7, 13, 12)": stats.hypergeom(20, 7, 12),
    "choice(3, p=(0.25, 0, 0.75))": stats.rv_discrete(values=([0, 2], [0.25, 0.75])),
    "choice([4, 6, 9])": stats.rv_discrete(values=([4, 6, 9], [1 / 3] * 3)),
}


def compiled_draws(function):
    """A row for each of many seeds in a row. Compiling checks them against Python's `Stream`."""
    result = layout_of(function(0.0, np.random.default_rng(0)), "draws")
    rowwise = Rowwise(function, "draws", {"x": Number(float)}, result, random=True)
    assert rowwise.compile(np.zeros((20, 1))) is None
    return rowwise(np.zeros((DRAWS, 1)), seeds=np.arange(DRAWS, dtype=np.uint64))


def distance(sample, law):
    """Kolmogorov's, times √n. A right sampler passes 2.3 once in 20,000 times."""
    values, counts = np.unique(sample, return_counts=True)
    return np.abs(counts.cumsum() / len(sample) - law.cdf(values)).max() * len(sample) ** 0.5


@pytest.mark.slow
def test_each_distribution_is_scipys_and_the_draws_are_independent():
    laws = REAL | WHOLE
    draws = compiled_draws(eval(f"lambda x, rng: ({', '.join(f'rng.{call}' for call in laws)})"))
    wrong = [
        call for call, each in zip(laws, draws.T, strict=True) if distance(each, laws[call]) > 2.3
    ]
    assert not wrong
    assert distance(draws[:, 3], stats.norm(1, 2.1)) > 2.3
    ranks = stats.rankdata(np.hstack([draws[1:], draws[:-1, :3]]), axis=0)
    correlations = np.corrcoef(ranks.T) - np.eye(ranks.shape[1])
    assert np.abs(correlations).max() < 4.5 / DRAWS**0.5


@pytest.mark.slow
def test_arrays_of_draws_are_compiled():
    def draw(x, rng):
        return rng.poisson(np.array([1.0, 7.0])), rng.normal(3, 2, size=2)

    draws = compiled_draws(draw)
    laws = stats.poisson(1), stats.poisson(7), stats.norm(3, 2), stats.norm(3, 2)
    assert max(map(distance, draws.T, laws)) < 2.3


def shuffled(rng):
    items = [1, 2, 3]
    rng.shuffle(items)
    return items


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.multinomial(9, [0.2, 0.3, 0.5]),
        lambda rng: rng.dirichlet([0.5, 2, 3]),
        lambda rng: rng.multivariate_normal([1, 2, 0], [[2, 1, 2], [1, 1, 1], [2, 1, 2]]),
        lambda rng: rng.choice([1, 5, 9], 2, replace=False, p=[0.7, 0.2, 0.1]),
        lambda rng: rng.choice(4, (1, 2)),
        lambda rng: rng.integers([2, 9]),
        lambda rng: rng.permutation(3),
        shuffled,
    ],
)
def test_vectors_have_the_means_and_products_of_numpys(draw):
    def moments(rows):
        rows = np.array(rows, float).reshape(len(rows), -1)
        return np.hstack([rows, rows * np.roll(rows, 1, 1), rows**2])

    generator = np.random.default_rng(0)
    ours = moments([draw(Stream(seed)) for seed in range(1500)])
    theirs = moments([draw(generator) for _ in range(1500)])
    assert np.shape(draw(Stream(0))) == np.shape(draw(generator))
    error = np.sqrt((ours.var(0) + theirs.var(0)) / 1500)
    assert (np.abs(ours.mean(0) - theirs.mean(0)) <= 4 * error).all()


@pytest.mark.parametrize(
    "call",
    ["poisson(-1)", "normal(0, -1)", "binomial(3, 1.5)", "integers(0)", "choice(2, p=[0.5, 0.6])"],
)
def test_parameters_that_numpy_refuses_are_refused(call):
    for rng in np.random.default_rng(0), Stream(0):
        with pytest.raises(ValueError):
            eval(f"rng.{call}", {"rng": rng})
