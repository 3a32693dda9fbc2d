"""The methods of a compiled step's `rng`: NumPy's, with `size` and with arrays of parameters."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload_method

from torchsa.models.functions.jit import draws
from torchsa.models.functions.jit.draws import require
from torchsa.models.functions.jit.inner import INLINED, NO_WRAPPERS, jitable, overload
from torchsa.models.functions.jit.stream import Stream, StreamType, unit

_SUM_TOLERANCE = 1.5e-8
_SINGLE_TOLERANCE = 3.5e-4
"""NumPy's, for probabilities in float64 and in float32."""

# Numba matches a method's keywords against a real signature, so each is written out from this.
_TEMPLATE = """
def one({signature}):
    return draw(rng, {arguments})

def many({signature}):
    result = np.empty(shape_for(size, ({arguments} 0, 0)), dtype)
    flat = result.reshape(-1)
    spread_ = ({spreads})
    for k in range(len(flat)):
        flat[k] = draw(rng, {entries})
    return result

def method({signature}):
    if absent(size) and all(map(is_number, [{arguments}])):
        return one(rng, {arguments})
    return many(rng, {arguments} size)

def typed({signature}):
    return one if absent(size) and all(map(is_number, [{arguments}])) else many
"""


def absent(value: Any) -> bool:
    """Whether an argument was left out, given its value or its numba type."""
    return value is None or isinstance(value, types.NoneType | types.Omitted)


def is_number(value: Any) -> bool:
    return np.isscalar(value) or isinstance(value, types.Number | types.Boolean | types.Omitted)


def shape_for(size: Any, parameters: tuple[Any, ...]) -> Any:
    return np.broadcast_shapes(*map(np.shape, parameters)) if size is None else size


@overload(shape_for)
def _shape_for(size: Any, parameters: Any) -> Any:
    if not absent(size):
        return lambda size, parameters: size
    return lambda size, parameters: np.broadcast_shapes(
        _shape(parameters[0]), _shape(parameters[1]), _shape(parameters[2])
    )


@jitable
def _shape(value: Any) -> Any:
    return np.asarray(value).shape


def spread(parameter: Any, shape: Any) -> Any:
    """A number as it is; anything else with one entry for each draw."""
    return np.broadcast_to(parameter, shape).ravel()


@overload(spread)
def _spread(parameter: Any, shape: Any) -> Any:
    if is_number(parameter):
        return lambda parameter, shape: parameter
    return lambda parameter, shape: np.broadcast_to(np.asarray(parameter), shape).flatten()


def entry(values: Any, k: int) -> Any:
    return values[k].item()


@overload(entry)
def _entry(values: Any, k: int) -> Any:
    if is_number(values):
        return lambda values, k: values
    return lambda values, k: values[k]


def _add_distribution(draw: Callable[..., Any], dtype: type) -> None:
    parameters = list(inspect.signature(draw).parameters.values())[1:]
    names = [parameter.name for parameter in parameters]
    declared = [str(parameter.replace(annotation=parameter.empty)) for parameter in parameters]
    source = _TEMPLATE.format(
        signature=", ".join(["rng", *declared, "size=None"]),
        arguments="".join(f"{name}, " for name in names),
        spreads="".join(f"spread({name}, result.shape), " for name in names),
        entries=", ".join(f"entry(spread_[{index}], k)" for index in range(len(names))),
    )
    made = globals() | {"draw": draw, "dtype": dtype}
    exec(source, made)
    setattr(Stream, draw.__name__, made["method"])
    overload_method(StreamType, draw.__name__, jit_options=INLINED)(made["typed"])


for _draw in draws.REAL:
    _add_distribution(_draw, np.float64)
for _draw in draws.WHOLE:
    _add_distribution(_draw, np.int64)


def _method(choose: Callable[..., Any]) -> Callable[..., Any]:
    """Add a method to `rng`. From the arguments or their types, `choose` picks its function."""

    def method(*arguments: Any, **keywords: Any) -> Any:
        return choose(*arguments, **keywords)(*arguments, **keywords)

    setattr(Stream, choose.__name__, method)
    register = overload_method(StreamType, choose.__name__, jit_options=NO_WRAPPERS, strict=False)
    return register(choose)


@_method
def integers(rng: Any, low: Any, high: Any = None, size: Any = None, endpoint: Any = False) -> Any:
    def from_zero(
        rng: Any, low: Any, high: Any = None, size: Any = None, endpoint: Any = False
    ) -> Any:
        return rng.between(0, _plus(low, endpoint), size)

    def from_low(
        rng: Any, low: Any, high: Any = None, size: Any = None, endpoint: Any = False
    ) -> Any:
        return rng.between(low, _plus(high, endpoint), size)

    return from_zero if absent(high) else from_low


def _plus(bound: Any, endpoint: bool) -> Any:
    return np.asarray(bound)[()] + endpoint


@overload(_plus)
def _compiled_plus(bound: Any, endpoint: Any) -> Any:
    if is_number(bound):
        return lambda bound, endpoint: bound + endpoint
    return lambda bound, endpoint: np.asarray(bound) + endpoint


def _options(a: Any) -> Any:
    """What `choice` and `permutation` pick from, as a new array."""
    return np.arange(a) if is_number(a) else np.array(a)


@overload(_options)
def _compiled_options(a: Any) -> Any:
    if is_number(a):
        return lambda a: np.arange(a)
    return lambda a: np.asarray(a).copy()


def _indexable(values: Any) -> Any:
    """The values; compiled, as an array if they are a tuple that mixes whole numbers and reals."""
    return values


@overload(_indexable)
def _compiled_indexable(values: Any) -> Any:
    if isinstance(values, types.Tuple):
        return lambda values: np.array(values)
    return lambda values: values


@jitable
def _index(rng: Any, count: int, p: Any) -> int:
    """One of `count` places: by the probabilities `p`, or evenly if there are none."""
    if p is None:
        return draws.between(rng, 0, count)
    chances = _indexable(p)
    level = unit(rng)
    total = 0.0
    place = 0
    least = 0.0
    tolerance = _SINGLE_TOLERANCE
    for chance in chances:
        if np.float64(np.float32(chance)) != chance:
            tolerance = _SUM_TOLERANCE
        total += float(chance)
        least = min(least, chance)
        place += total <= level
    require(len(chances) == count and least >= 0 and abs(total - 1) <= tolerance)
    return min(place, count - 1)


@jitable
def _distinct(rng: Any, count: int, draws_wanted: int, p: Any) -> np.ndarray:
    """Without replacement: the places whose exponential clocks ring soonest."""
    clocks = rng.standard_exponential(count)
    if p is not None:
        _index(rng, count, p)  # checks them
        clocks /= np.asarray(p)
    require(draws_wanted <= np.isfinite(clocks).sum())
    return np.argsort(clocks)[:draws_wanted]


@_method
def choice(rng: Any, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:
    def number(rng: Any, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:
        return _index(rng, a, p)

    def item(rng: Any, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:
        return _indexable(a)[_index(rng, len(a), p)]

    def several(rng: Any, a: Any, size: Any = None, replace: Any = True, p: Any = None) -> Any:
        options = _options(a)
        places = np.empty(size, np.int64)
        flat = places.reshape(-1)
        if replace:
            for k in range(len(flat)):
                flat[k] = _index(rng, len(options), p)
        else:
            flat[:] = _distinct(rng, len(options), len(flat), p)
        return options[flat].reshape(places.shape + options.shape[1:])

    if not absent(size):
        return several
    return number if is_number(a) else item


@_method
def shuffle(rng: Any, x: Any) -> Any:
    def in_place(rng: Any, x: Any) -> None:
        shuffled = rng.permutation(x)
        for k in range(len(x)):
            x[k] = shuffled[k]

    return in_place


@_method
def permutation(rng: Any, x: Any) -> Any:
    def shuffled(rng: Any, x: Any) -> np.ndarray:
        options = _options(x)
        return options[np.argsort(rng.random(len(options)))]

    return shuffled


@_method
def multinomial(rng: Any, n: Any, pvals: Any) -> Any:
    def counts(rng: Any, n: Any, pvals: Any) -> np.ndarray:
        chances = np.asarray(pvals).astype(np.float64)
        require(chances.min() >= 0 and chances[:-1].sum() <= 1 + _SUM_TOLERANCE)
        result = np.zeros(len(chances), np.int64)
        result[-1] = n
        rest = 1.0
        for k in range(len(chances) - 1):
            if rest > 0:
                result[k] = draws.binomial(rng, result[-1], min(chances[k] / rest, 1.0))
            result[-1] -= result[k]
            rest -= chances[k]
        return result

    return counts


@_method
def dirichlet(rng: Any, alpha: Any) -> Any:
    def shares(rng: Any, alpha: Any) -> np.ndarray:
        """By breaking a stick, since small gamma variables could all round to 0."""
        weights = np.asarray(alpha)
        require(weights.min() >= 0)
        result = np.zeros(len(weights))
        stick = 1.0
        for k in range(len(weights)):
            rest = weights[k + 1 :].sum()
            if weights[k] > 0:
                result[k] = stick * draws.beta(rng, weights[k], rest) if rest > 0 else stick
                stick -= result[k]
        return result

    return shares


@_method
def multivariate_normal(rng: Any, mean: Any, cov: Any) -> Any:
    def vector(rng: Any, mean: Any, cov: Any) -> np.ndarray:
        """By Cholesky's elimination, which passes over a coordinate that has no variance left."""
        result = np.asarray(mean) * 1.0
        rest = np.asarray(cov) * 1.0
        require(rest.shape == (len(result), len(result)))
        rounding = 1e-12 * np.diag(rest)
        for k in range(len(result)):
            z = draws.standard_normal(rng)
            if rest[k, k] > rounding[k]:
                column = rest[:, k] / math.sqrt(rest[k, k])
                result += z * column
                rest -= np.outer(column, column)
        return result

    return vector
