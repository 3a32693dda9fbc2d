"""One draw from each distribution, with the names and meanings of NumPy's `Generator`.

Each function runs in Python and in compiled code, with the same result. Most invert the
distribution function, so that phantoms which share a stream draw values that are close even where
their parameters differ.
"""

import math
import sys
from typing import Any

from numba.extending import register_jitable

from torchsa.models.functions.jit.inner import INLINED, jitable
from torchsa.models.functions.jit.stream import unit

_LONGEST_SEARCH = 40.0
"""The greatest Poisson mean for which adding up probabilities is quicker than rejection."""
_MOST_SUCCESSES = 200.0
"""The same for a binomial's mean."""
_UNROLLED = 12
_NEGLIGIBLE = 2.0**-60
_GREATEST_MEAN = 1e15
_GREATEST_POWER = math.log(sys.float_info.max)


@jitable
def require(holds: bool) -> None:
    if not holds:
        raise ValueError("a parameter of the distribution is out of its range")


@jitable
def random(rng: Any) -> float:
    return unit(rng)


@jitable
def uniform(rng: Any, low: float = 0.0, high: float = 1.0) -> float:
    require(low <= high)
    return low + (high - low) * unit(rng)


@jitable
def between(rng: Any, low: int, high: int) -> int:
    """From `low` up to but not including `high`."""
    count = int(high) - int(low)
    require(count > 0)
    place = int(unit(rng) * count)
    if count > 2**53:  # a level has too few bits to reach every number
        place = (place + int(unit(rng) * 2**11)) % count
    return int(low) + place


@jitable
def standard_exponential(rng: Any) -> float:
    return -math.log(1 - unit(rng))


@jitable
def exponential(rng: Any, scale: float = 1.0) -> float:
    require(scale >= 0)
    return scale * standard_exponential(rng)


@jitable
def standard_normal(rng: Any) -> float:
    """By the polar method of Marsaglia and Bray (1964)."""
    while True:
        x = 2 * unit(rng) - 1
        y = 2 * unit(rng) - 1
        square = x * x + y * y
        if 0 < square < 1:
            return x * math.sqrt(-2 * math.log(square) / square)


@jitable
def normal(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    require(scale >= 0)
    return loc + scale * standard_normal(rng)


@jitable
def lognormal(rng: Any, mean: float = 0.0, sigma: float = 1.0) -> float:
    power = normal(rng, mean, sigma)
    return math.exp(power) if power < _GREATEST_POWER else math.inf


@jitable
def _log_gamma_draw(rng: Any, shape: float) -> float:
    """The logarithm of a gamma variable, which with a small shape would itself underflow."""
    boost = 0.0
    order = float(shape)
    if order < 1:
        boost = -standard_exponential(rng) / order
        order += 1
    return math.log(_large_gamma(rng, order)) + boost


@jitable
def _large_gamma(rng: Any, shape: float) -> float:
    """By Marsaglia and Tsang (2000), whose squeeze spares nearly every logarithm."""
    d = shape - 1 / 3
    while True:
        z = standard_normal(rng)
        root = 1 + z / math.sqrt(9 * d)
        if root > 0:
            v = root * root * root
            level = 1 - unit(rng)
            if level < 1 - 0.0331 * (z * z) * (z * z):
                return d * v
            if math.log(level) < z * z / 2 + d * (1 - v + math.log(v)):
                return d * v


@jitable
def standard_gamma(rng: Any, shape: float) -> float:
    require(shape >= 0)
    if shape >= 1:
        return _large_gamma(rng, float(shape))
    return math.exp(_log_gamma_draw(rng, shape)) if shape > 0 else 0.0


@jitable
def gamma(rng: Any, shape: float, scale: float = 1.0) -> float:
    require(scale >= 0)
    return scale * standard_gamma(rng, shape)


@jitable
def beta(rng: Any, a: float, b: float) -> float:
    require(a > 0 and b > 0)
    log_odds = _log_gamma_draw(rng, a) - _log_gamma_draw(rng, b)
    return 1 / (1 + math.exp(min(-log_odds, 700.0)))


@jitable
def chisquare(rng: Any, df: float) -> float:
    require(df > 0)
    return 2 * standard_gamma(rng, df / 2)


@jitable
def standard_t(rng: Any, df: float) -> float:
    return standard_normal(rng) / math.sqrt(chisquare(rng, df) / df)


@jitable
def standard_cauchy(rng: Any) -> float:
    return math.tan(math.pi * (unit(rng) - 0.5))


@jitable
def triangular(rng: Any, left: float, mode: float, right: float) -> float:
    require(left <= mode <= right and left < right)
    width = right - left
    reach = unit(rng) * width
    if reach <= mode - left:
        return left + math.sqrt(reach * (mode - left))
    return right - math.sqrt((width - reach) * (right - mode))


@jitable
def weibull(rng: Any, a: float) -> float:
    require(a >= 0)
    return standard_exponential(rng) ** (1 / a) if a > 0 else 0.0


@jitable
def pareto(rng: Any, a: float) -> float:
    """As in NumPy, it starts at 0: the Lomax distribution."""
    require(a > 0)
    power = standard_exponential(rng) / a
    return math.expm1(power) if power < _GREATEST_POWER else math.inf


@jitable
def rayleigh(rng: Any, scale: float = 1.0) -> float:
    require(scale >= 0)
    return scale * math.sqrt(2 * standard_exponential(rng))


@jitable
def _inner_unit(rng: Any) -> float:
    return max(unit(rng), 2.0**-54)


@jitable
def laplace(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    require(scale >= 0)
    level = _inner_unit(rng)
    if level < 0.5:
        return loc + scale * math.log(2 * level)
    return loc - scale * math.log(2 - 2 * level)


@jitable
def logistic(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    require(scale >= 0)
    level = _inner_unit(rng)
    return loc + scale * math.log(level / (1 - level))


@jitable
def gumbel(rng: Any, loc: float = 0.0, scale: float = 1.0) -> float:
    require(scale >= 0)
    return loc - scale * math.log(-math.log(_inner_unit(rng)))


@jitable
def geometric(rng: Any, p: float) -> int:
    """The trials up to and including the first success."""
    require(0 < p <= 1)
    wait = standard_exponential(rng)
    if p == 1:
        return 1
    return 1 + int(min(wait / -math.log1p(-p), 2.0**62))


@register_jitable(**INLINED)
def poisson(rng: Any, lam: float = 1.0) -> int:
    """Inlined, so that the probabilities of a constant mean are worked out when compiling."""
    require(0 <= lam <= _GREATEST_MEAN)
    if lam > _LONGEST_SEARCH:
        return _large_poisson(rng, float(lam))
    level = unit(rng)
    chance = math.exp(-float(lam))
    total = chance
    count = 0
    for k in range(1, _UNROLLED + 1):  # with no branch to mispredict
        count += level >= total
        chance *= lam * (1 / k)
        total += chance
    if count < _UNROLLED:
        return count
    while level >= total and chance > 0:
        count += 1
        chance *= lam / count
        total += chance
    return count if chance > 0 else int(lam)  # the sum may round to just under the level


@jitable
def _large_poisson(rng: Any, lam: float) -> int:
    """By transformed rejection (Hörmann, 1993), whose constants these are."""
    b = 0.931 + 2.53 * math.sqrt(lam)
    a = -0.059 + 0.02483 * b
    while True:
        u = _inner_unit(rng) - 0.5
        v = _inner_unit(rng)
        margin = 0.5 - abs(u)
        count = (2 * a / margin + b) * u + lam + 0.43
        if margin >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return int(count)
        if count >= 0 and (margin >= 0.013 or v <= margin):
            k = math.floor(count)
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (margin * margin) + b)
            if math.log(height) <= k * math.log(lam) - lam - math.lgamma(k + 1.0):
                return k


@jitable
def binomial(rng: Any, n: int, p: float) -> int:
    """A large one is halved at the median of its n uniform trials, which is a beta variable."""
    require(n >= 0 and n == int(n) and 0 <= p <= 1)
    trials = int(n)
    chance = float(p)
    successes = 0
    while trials * min(chance, 1 - chance) > _MOST_SUCCESSES:
        rank = (trials + 1) // 2
        median = beta(rng, rank, trials + 1 - rank)
        if median <= chance:
            successes += rank
            trials -= rank
            chance = (chance - median) / (1 - median)
        else:
            trials = rank - 1
            chance /= median
    level = unit(rng)
    if chance <= 0.5:
        return successes + _binomial_quantile(level, trials, chance)
    return successes + trials - _binomial_quantile(1 - level, trials, 1 - chance)


@jitable
def _binomial_quantile(level: float, trials: int, p: float) -> int:
    odds = p / (1 - p)
    chance = math.exp(trials * math.log1p(-p))
    total = chance
    count = 0
    while level >= total and count < trials and chance > 0:
        chance *= odds * (trials - count) / (count + 1)
        count += 1
        total += chance
    return count if chance > 0 else int(trials * p)


@jitable
def negative_binomial(rng: Any, n: float, p: float) -> int:
    """The failures before success number n."""
    require(n > 0 and 0 < p <= 1)
    if max(n, 1) * (1 - p) > _LONGEST_SEARCH * p:
        return poisson(rng, gamma(rng, n, (1 - p) / p))
    level = unit(rng)
    chance = math.exp(n * math.log(p))
    total = chance
    count = 0
    while level >= total and chance > _NEGLIGIBLE * total:
        chance *= (1 - p) * (n + count) / (count + 1)
        count += 1
        total += chance
    return count


@jitable
def hypergeometric(rng: Any, ngood: int, nbad: int, nsample: int) -> int:
    require(ngood >= 0 and nbad >= 0 and 0 <= nsample <= ngood + nbad)
    good = 0
    for taken in range(nsample):
        good += unit(rng) * (ngood + nbad - taken) < ngood - good
    return good


REAL = [
    *(random, uniform, standard_exponential, exponential, standard_normal, normal, lognormal),
    *(standard_gamma, gamma, beta, chisquare, standard_t, standard_cauchy, triangular, weibull),
    *(pareto, rayleigh, laplace, logistic, gumbel),
]
WHOLE = [between, geometric, poisson, binomial, negative_binomial, hypergeometric]
