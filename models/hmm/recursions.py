"""The compiled passes of a hidden Markov model. They take likelihoods, and know no emission.

With the transitions A and the densities b_t of row t, the scaled recursions are

    predicted_t = Aᵀ filtered_(t-1)
    evidence_t  = Σ_j predicted_t(j) b_t(j)
    filtered_t  = predicted_t b_t / evidence_t
    β_(t-1)     = A (b_t β_t) / evidence_t
    smoothed_t  = filtered_t β_t

and the log-likelihood is Σ log evidence_t. See Rabiner (1989), "A tutorial on hidden Markov
models and selected applications in speech recognition". The scaled passes are exact unless a
probability that matters underflows. They notice that, and the passes in logarithms take over.

Sequence s is the rows ``starts[s]`` to ``starts[s + 1]``. `unrolling` explains the argument
`unrolled`, for whose sake `forward` and `backward` are each one function. Rows are unsigned, to
spare the test for a negative index. The passes in logarithms take ``transitions[row]``, the move
into each row, or just one matrix for all.
"""

import numpy as np
from numba import carray

from torchsa.models.hmm.unrolling import stack
from torchsa.numerics.compiling import compiled, spliced, vectorised
from torchsa.numerics.random import cumulate, invert, uniform

# Above these, the product of any two is still clear of underflow.
_LEAST_EVIDENCE = 1e-100
_LEAST_PREDICTION = 1e-150

_LARGEST_LOG = 600.0
"""The derivative in a probability of 0 can overflow. Capped here, sums of it stay finite."""


@compiled
def shift_rows(log_b: np.ndarray, out: np.ndarray, unrolled: tuple) -> float:
    """Subtract each row's largest entry, and return their sum."""
    states = len(unrolled) if len(unrolled) else log_b.shape[1]
    total = 0.0
    for t in range(len(log_b)):
        top = log_b[t, 0]
        for k in range(1, states):
            top = log_b[t, k] if log_b[t, k] > top else top
        for k in range(states):
            out[t, k] = log_b[t, k] - top
        total += top
    return total


@vectorised
def forward(
    initial: np.ndarray,
    transition: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    unrolled: tuple,
) -> np.ndarray:
    """Fill `filtered`, and divide `b`'s rows by their evidence.

    Returns each sequence's log-likelihood, or NaN if a probability came near to underflow.
    """
    states = len(unrolled) if len(unrolled) else len(initial)
    predicted = carray(stack(unrolled), states) if len(unrolled) else np.empty(states)
    joint = carray(stack(unrolled), states) if len(unrolled) else np.empty(states)
    values = np.full(len(starts) - 1, np.nan)
    for s in range(len(starts) - 1):
        total = 0.0
        product = 1.0
        for j in range(states):
            predicted[j] = initial[j]
        for row in range(starts[s], starts[s + 1]):
            t = np.uint64(row)
            evidence = 0.0
            for j in range(states):
                joint[j] = predicted[j] * b[t, j]
                evidence += joint[j]
            scale = 1 / evidence
            for j in range(states):
                b[t, j] *= scale
                filtered[t, j] = joint[j] * scale
                predicted[j] = 0.0
            for i in range(states):
                share = joint[i]
                for j in range(states):
                    predicted[j] += share * transition[i, j]
            small = 0
            for j in range(states):
                predicted[j] *= scale  # only now, so that the products need not wait for it
                small += predicted[j] < _LEAST_PREDICTION
            if small or not evidence > _LEAST_EVIDENCE:
                return values
            product *= evidence
            if product < _LEAST_EVIDENCE:  # a logarithm at every step would double the time
                total += np.log(product)
                product = 1.0
        values[s] = total + np.log(product)
    return values


@vectorised
def backward(
    transition: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    weights: np.ndarray,
    unrolled: tuple,
) -> tuple[np.ndarray, np.ndarray]:
    """Overwrite `b` with the smoother. Returns the derivatives in the start and the transitions.

    Each sequence counts in all three by its weight.
    """
    states = len(unrolled) if len(unrolled) else len(transition)
    d_initial = np.zeros(states)
    transposed = transition.T.copy()
    square = (states, states)
    d_transition = carray(stack(unrolled), square) if len(unrolled) else np.empty(square)
    beta = carray(stack(unrolled), states) if len(unrolled) else np.empty(states)
    ahead = carray(stack(unrolled), states) if len(unrolled) else np.empty(states)
    for i in range(states):
        for j in range(states):
            d_transition[i, j] = 0.0
    for s in range(len(starts) - 1):
        for j in range(states):
            beta[j] = weights[s]
        for row in range(starts[s + 1] - 1, starts[s] - 1, -1):
            t = np.uint64(row)
            for j in range(states):
                ahead[j] = b[t, j] * beta[j]
                b[t, j] = filtered[t, j] * beta[j]
                beta[j] = 0.0
            if row == starts[s]:
                for j in range(states):
                    d_initial[j] += ahead[j]
                break
            for i in range(states):
                share = filtered[t - np.uint64(1), i]
                weight = ahead[i]
                for j in range(states):
                    d_transition[i, j] += share * ahead[j]
                    beta[j] += weight * transposed[i, j]
    result = transposed  # its memory is free now, and nothing on the stack may be returned
    for i in range(states):
        for j in range(states):
            result[i, j] = d_transition[i, j]
    return d_initial, result


@compiled
def _log_sum(a: np.ndarray, b: np.ndarray) -> float:
    """log Σ exp(a + b)."""
    top = -np.inf
    for k in range(len(a)):
        top = max(top, a[k] + b[k])
    if top == -np.inf:
        return top
    total = 0.0
    for k in range(len(a)):
        total += np.exp(a[k] + b[k] - top)
    return top + np.log(total)


@spliced
def _move(transitions: np.ndarray, row: int) -> int:
    """Which of the transitions leads into the row."""
    return row if len(transitions) > 1 else 0


@compiled
def log_forward(
    initial: np.ndarray,
    transitions: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
) -> tuple[np.ndarray, int]:
    """As `forward`, all in logarithms. Also the first impossible row, or -1."""
    values = np.zeros(len(starts) - 1)
    impossible = -1
    predicted = initial.copy()
    for s in range(len(starts) - 1):
        for t in range(starts[s], starts[s + 1]):
            move = transitions[_move(transitions, t)]
            for j in range(len(initial)):
                is_first = t == starts[s]
                predicted[j] = initial[j] if is_first else _log_sum(filtered[t - 1], move[:, j])
            evidence = _log_sum(predicted, b[t])
            values[s] += evidence
            if evidence == -np.inf:
                impossible = t if impossible < 0 else impossible
                break
            for j in range(len(initial)):
                b[t, j] -= evidence
                filtered[t, j] = predicted[j] + b[t, j]
    return values, impossible


@compiled
def log_backward(
    transitions: np.ndarray,
    b: np.ndarray,
    starts: np.ndarray,
    filtered: np.ndarray,
    weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """As `backward`, from logarithms. The results are plain numbers."""
    states = b.shape[1]
    d_initial = np.zeros(states)
    d_transitions = np.zeros(transitions.shape)
    beta = np.empty(states)
    ahead = np.empty(states)
    for s in range(len(starts) - 1):
        if weights[s] == 0:  # it may be impossible
            b[starts[s] : starts[s + 1]] = 0.0
            continue
        beta[:] = 0.0
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            move = _move(transitions, t)
            for j in range(states):
                ahead[j] = b[t, j] + beta[j]
                b[t, j] = weights[s] * np.exp(filtered[t, j] + beta[j])
            for i in range(states):
                beta[i] = _log_sum(transitions[move, i], ahead)
                if t == starts[s]:
                    d_initial[i] += weights[s] * np.exp(min(ahead[i], _LARGEST_LOG))
                    continue
                for j in range(states):
                    log_term = filtered[t - 1, i] + ahead[j]
                    d_transitions[move, i, j] += weights[s] * np.exp(min(log_term, _LARGEST_LOG))
    return d_initial, d_transitions


@compiled
def log_forward_adjoint(
    transitions: np.ndarray, starts: np.ndarray, filtered: np.ndarray, upstream: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From derivatives in the log filter, to those in the log start, transitions and densities.

    That in state j at time t is shared among the states before it, by their chances given j.
    """
    states = filtered.shape[1]
    d_initial = np.zeros(states)
    d_transitions = np.zeros(transitions.shape)
    d_b = upstream.copy()
    for s in range(len(starts) - 1):
        for t in range(starts[s + 1] - 1, starts[s], -1):
            move = _move(transitions, t)
            for j in range(states):
                predicted = _log_sum(filtered[t - 1], transitions[move, :, j])
                if predicted == -np.inf:
                    continue
                for i in range(states):
                    share = np.exp(filtered[t - 1, i] + transitions[move, i, j] - predicted)
                    d_b[t - 1, i] += share * d_b[t, j]
                    d_transitions[move, i, j] += share * d_b[t, j]
        for j in range(states):
            d_initial[j] += d_b[starts[s], j]
    return d_initial, d_transitions, d_b


@compiled
def viterbi(
    initial: np.ndarray, transitions: np.ndarray, b: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """The likeliest states, from logarithms (Viterbi, 1967).

    best_t(j) = max_i (best_(t-1)(i) + log A_ij) + log b_t(j), and the path retraces the maxima.
    """
    states = len(initial)
    path = np.empty(len(b), np.int64)
    came_from = np.zeros(b.shape, np.int16)
    best = np.empty(states)
    before = np.empty(states)
    for s in range(len(starts) - 1):
        for j in range(states):
            best[j] = initial[j] + b[starts[s], j]
        for t in range(starts[s] + 1, starts[s + 1]):
            before, best = best, before
            move = _move(transitions, t)
            for j in range(states):
                top = -np.inf
                source = 0
                for i in range(states):
                    if before[i] + transitions[move, i, j] > top:
                        top = before[i] + transitions[move, i, j]
                        source = i
                best[j] = top + b[t, j]
                came_from[t, j] = source
        state = best.argmax()
        for t in range(starts[s + 1] - 1, starts[s] - 1, -1):
            path[t] = state
            state = came_from[t, state]
    return path


@compiled
def sample_states(rows: np.ndarray, steps: int, stream: np.uint64) -> np.ndarray:
    """A path of the chain. `rows` holds its transitions, or each step's, and then its start."""
    states = rows.shape[1]
    stride = states if len(rows) > states + 1 else 0
    sums = cumulate(np.arange(len(rows) + 1) * states, rows.ravel())
    path = np.empty(steps, np.int64)
    for t in range(steps):
        stream, level = uniform(stream)
        row_start = states * (t * stride + path[t - 1] if t else len(rows) - 1)
        path[t] = invert(sums, row_start, row_start + states, level) - row_start
    return path
