"""The compiled loop of recursive maximum likelihood: the filter, its derivative, and a step.

With the prediction π, its derivative w = ∂π/∂θ, the densities b of an observation and the
transitions A, one step of the tangent filter is

    evidence = Σ_k π_k b_k
    f_k      = π_k b_k / evidence                        the filter
    u_k      = (w_k + π_k ∂log b_k/∂θ) b_k / evidence
    score    = Σ_k u_k                                   which is ∂log evidence/∂θ
    π_j      ← Σ_i f_i A_ij
    w_j      ← Σ_i A_ij (u_i - f_i score) + f_i ∂A_ij/∂θ

See LeGland and Mevel (1997), "Recursive estimation in hidden Markov models".

θ is one vector: the logits of the transitions, then each state's row of emission parameters.
Below, i, j, k and m are states, and p is a position in θ.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import types

from torchsa.models.hmm.emissions.normal import independent_score
from torchsa.models.hmm.online import OnlineForm, exp_logit
from torchsa.numerics.compiling import spliced, vectorised

OBSERVATIONS, LOG_LIKELIHOOD, FLOORED, STEP_SIZE = range(4)
"""The entries of `State.totals`."""

_LEAST_PREDICTION = 1e-250
"""A state that is less likely counts as impossible, so that no ratio to the evidence overflows."""
_LARGEST_STEP = 0.5
"""In a parameter's own unit, so that one outlier cannot throw the model far."""
_SQUARES_MEMORY = 1e-3
"""The mean square of a score is taken over about a thousand observations."""
_LARGEST_SQUARE = 1e4
"""Times that mean square, or one outlier would stall the learning for long after."""
_LEAST_SQUARE = 1e-6
"""Added to the mean square, so that a score that is always 0 divides safely."""
_STEP_HELD = 16
"""The step size is renewed once in so many observations, since it costs a power."""


class State(NamedTuple):
    """All that the loop carries from one observation to the next."""

    theta: np.ndarray
    average: np.ndarray
    """Of the iterates of θ."""
    squares: np.ndarray
    """The running mean of each parameter's squared score."""
    lowest: np.ndarray
    highest: np.ndarray
    predicted: np.ndarray
    tangent: np.ndarray
    """``[states, parameters]``: the derivative of `predicted`."""
    totals: np.ndarray
    """Observations, their log-likelihood, the updates at which a floor held, and the step."""


class Schedule(NamedTuple):
    """Step n has the size ``first / (1 + n / delay) ** decay``."""

    first: float
    delay: float
    decay: float


def learn(
    form: OnlineForm,
    y: np.ndarray,
    state: State,
    schedule: Schedule,
    filtered: np.ndarray,
    strands: np.ndarray,
    filters: np.ndarray,
) -> int:
    """Update `state` by each row of `y`, and fill `filtered`.

    With `filters`, row t takes its prediction and tangent from ``filters[strands[t]]``, and leaves
    them there. Returns the first row that is impossible, or -1.
    """
    options = (form.score_is_inlined, form.shared_columns, form.lowest_is_floor)
    return _compiled_loop()(form.score, *options, y, state, schedule, filtered, strands, filters)


@functools.cache
def _compiled_loop() -> Callable[..., int]:
    """Typed so that the emission's score is a function pointer: one cached loop serves them all."""
    vector = types.float64[::1]
    matrix = types.float64[:, ::1]
    score = types.FunctionType(types.void(matrix, types.int64, matrix, vector, matrix, matrix))
    options = (types.boolean, types.int64, types.boolean)
    arrays = [matrix if name == "tangent" else vector for name in State._fields]
    state = types.NamedTuple(arrays, State)
    schedule = types.NamedUniTuple(types.float64, len(Schedule._fields), Schedule)
    loop = vectorised(_loop)
    panel = (types.int64[::1], types.float64[:, :, ::1])
    loop.compile((score, *options, matrix, state, schedule, matrix, *panel))  # type: ignore[attr-defined]
    loop.disable_compile()  # type: ignore[attr-defined]
    return loop


def _loop(
    emission_score: Callable[..., None],
    score_is_inlined: bool,
    shared_columns: int,
    lowest_is_floor: bool,
    y: np.ndarray,
    state: State,
    schedule: Schedule,
    filtered: np.ndarray,
    strands: np.ndarray,
    filters: np.ndarray,
) -> int:
    theta, average, squares, lowest, highest, predicted, tangent, totals = state
    states, parameters = tangent.shape
    num_logits = states * states

    # Working memory, and views of it, are made once: in the loop they would outweigh the work.
    rows = theta[num_logits:].reshape(states, -1)
    width = rows.shape[1]
    logs = np.empty(states)
    slopes = np.zeros_like(rows)
    units = np.ones(parameters)
    emission_units = units[num_logits:].reshape(states, width)
    score = np.empty(parameters)
    score_rows = score[num_logits:].reshape(states, width)
    flat_transition = np.empty(num_logits)
    transition = flat_transition.reshape(states, states)
    corrected = np.empty_like(tangent)
    flat_tangent = tangent.reshape(-1)

    for t in range(len(y)):
        if len(filters):
            _swap(filters, strands[t], predicted, tangent)
        seen = _is_seen(y, t)
        if not seen:
            logs.fill(0.0)
            slopes.fill(0.0)
        elif score_is_inlined:  # the commonest emission, and the one with least work in a call
            independent_score(y, t, rows, logs, slopes, emission_units)
        else:
            emission_score(y, t, rows, logs, slopes, emission_units)

        top = _largest_possible(logs, predicted)
        if not top > -np.inf:
            return t
        evidence = _exponentiate(logs, top, predicted)
        _correct(
            logs, evidence, slopes, predicted, tangent, flat_tangent, corrected, score, filtered, t
        )
        for p in range(num_logits):
            flat_transition[p] = exp_logit(theta[p])
        _predict(transition, filtered, t, corrected, score, predicted, tangent)
        _add_transition_slopes(transition, filtered, t, flat_tangent, parameters)
        if len(filters):
            _swap(filters, strands[t], predicted, tangent)
        if not seen:
            continue

        for column in range(width - shared_columns, width):
            score_rows[:, column] = score_rows[:, column].sum()
        _count(totals, top + np.log(evidence), schedule)
        step_size = totals[STEP_SIZE]
        if step_size:
            # The average weights iterate n by about n², and so forgets the poor early ones.
            weight = 3 / (totals[OBSERVATIONS] + 2) if schedule.decay else 1.0
            _step(theta, score, units, squares, step_size)
            held = _project(score, lowest, highest, theta, average, weight, num_logits)
            if held and lowest_is_floor:
                totals[FLOORED] += 1
    return -1


@spliced
def _swap(filters: np.ndarray, strand: int, predicted: np.ndarray, tangent: np.ndarray) -> None:
    """Exchange the working filter with one sequence's own."""
    for k in range(len(predicted)):
        predicted[k], filters[strand, k, 0] = filters[strand, k, 0], predicted[k]
        for p in range(tangent.shape[1]):
            tangent[k, p], filters[strand, k, 1 + p] = filters[strand, k, 1 + p], tangent[k, p]


@spliced
def _is_seen(y: np.ndarray, t: int) -> bool:
    """Whether any entry of the row is not NaN."""
    seen = False
    for d in range(y.shape[1]):
        seen |= y[t, d] == y[t, d]
    return seen


@spliced
def _largest_possible(logs: np.ndarray, predicted: np.ndarray) -> float:
    top = -np.inf
    for k in range(len(logs)):
        if predicted[k] > _LEAST_PREDICTION:
            top = max(top, logs[k])
    return top


@spliced
def _exponentiate(logs: np.ndarray, top: float, predicted: np.ndarray) -> float:
    """Overwrite `logs` with the densities over exp(top), and return the evidence on that scale."""
    evidence = 0.0
    for k in range(len(logs)):
        logs[k] = np.exp(logs[k] - top) if predicted[k] > _LEAST_PREDICTION else 0.0
        evidence += predicted[k] * logs[k]
    return evidence


@spliced
def _correct(
    densities: np.ndarray,
    evidence: float,
    slopes: np.ndarray,
    predicted: np.ndarray,
    tangent: np.ndarray,
    flat_tangent: np.ndarray,
    corrected: np.ndarray,
    score: np.ndarray,
    filtered: np.ndarray,
    t: int,
) -> None:
    """Bayes' rule: write f to ``filtered[t]``, u to `corrected`, and `score`. Clear `predicted`."""
    states, parameters = tangent.shape
    width = slopes.shape[1]
    for k in range(states):
        ratio = densities[k] / evidence
        filtered[t, k] = predicted[k] * ratio
        own_row = k * parameters + states * states + k * width
        for column in range(width):  # an unsigned index is not tested for being negative
            flat_tangent[np.uint64(own_row + column)] += predicted[k] * slopes[k, column]
        predicted[k] = 0.0
        for p in range(parameters):
            corrected[k, p] = ratio * tangent[k, p]
            so_far = score[p] if k else 0.0  # which saves a pass to clear it
            score[p] = so_far + corrected[k, p]


@spliced
def _predict(
    transition: np.ndarray,
    filtered: np.ndarray,
    t: int,
    corrected: np.ndarray,
    score: np.ndarray,
    predicted: np.ndarray,
    tangent: np.ndarray,
) -> None:
    """Normalise the rows of `transition`, and give the next π, and w without its last term."""
    states, parameters = tangent.shape
    for i in range(states):
        share = filtered[t, i]
        total = 0.0
        for j in range(states):
            total += transition[i, j]
        for j in range(states):
            move = transition[i, j] / total
            transition[i, j] = move
            predicted[j] += share * move
            for p in range(parameters):
                so_far = tangent[j, p] if i else 0.0
                tangent[j, p] = so_far + move * (corrected[i, p] - share * score[p])


@spliced
def _add_transition_slopes(
    transition: np.ndarray, filtered: np.ndarray, t: int, flat_tangent: np.ndarray, parameters: int
) -> None:
    """The last term of w, with ∂A_ij / ∂logit_im = A_ij ([j = m] - A_im)."""
    states = len(transition)
    for i in range(states):
        for j in range(states):
            flow = filtered[t, i] * transition[i, j]
            logits_of_i = j * parameters + i * states
            for m in range(states):
                indicator = 1.0 if j == m else 0.0
                flat_tangent[np.uint64(logits_of_i + m)] += flow * (indicator - transition[i, m])


@spliced
def _count(totals: np.ndarray, log_evidence: float, schedule: Schedule) -> None:
    """Add an observation to `totals`, and renew the step size if that is due."""
    count = totals[OBSERVATIONS]
    if int(count) % _STEP_HELD == 0:
        totals[STEP_SIZE] = schedule.first / (1 + count / schedule.delay) ** schedule.decay
    totals[OBSERVATIONS] += 1
    totals[LOG_LIKELIHOOD] += log_evidence


@spliced
def _step(
    theta: np.ndarray, score: np.ndarray, units: np.ndarray, squares: np.ndarray, step_size: float
) -> None:
    """Overwrite `score` with θ + step_size score / its root mean square, in each one's unit."""
    for p in range(len(theta)):
        unitless = score[p] * units[p]
        change = step_size * unitless / np.sqrt(squares[p] + _LEAST_SQUARE)
        square = min(unitless * unitless, _LARGEST_SQUARE * squares[p] + 1)
        squares[p] += _SQUARES_MEMORY * (square - squares[p])
        score[p] = theta[p] + min(max(change, -_LARGEST_STEP), _LARGEST_STEP) * units[p]


@spliced
def _project(
    proposal: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    theta: np.ndarray,
    average: np.ndarray,
    weight: float,
    num_logits: int,
) -> int:
    """Clip `proposal` into θ, and average. Returns how many emission parameters met `lowest`."""
    held = 0
    for p in range(len(theta)):
        held += (proposal[p] < lowest[p]) & (p >= num_logits)
        theta[p] = min(max(proposal[p], lowest[p]), highest[p])
        average[p] += weight * (theta[p] - average[p])
    return held
