"""The inner loop of the finite sampler.

One step must wait for the last one's table look-ups, which leaves the processor mostly idle. So a
chain is cut into lanes that run interleaved, each from a guessed state. A step's random numbers
depend only on its position, so a lane is right from the moment it meets the true chain, and only
its start is walked again. The cores share a long chain in the same way. The path is exactly the one
that a plain loop would give.
"""

import numpy as np

from torchsa.models.finite.outcomes import Outcomes
from torchsa.numerics.compiling import compiled
from torchsa.numerics.random import bits, draw, skip, uniform
from torchsa.numerics.threads import in_parallel

_LANES = 16
_SHORTEST_LANE, _LONGEST_LANE = 32, 200
_DRAWS = 4
_COST = 4

Model = tuple[Outcomes, np.ndarray, np.ndarray, np.ndarray, float]
"""Outcomes; alias tables of the moves, the start and the policy; the discount, or -1."""
Record = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]
"""States (with one more step), actions and costs; with a discount, targets and both end flags."""


def walk(model: Model, record: Record, streams: np.ndarray, last_states: np.ndarray) -> None:
    """Fill `record`, and advance each chain's stream and state. A state of -1 is not drawn yet."""
    states, (chains, steps) = record[0], record[1].shape
    _begin(model[2], streams, last_states)
    states[:, 0], cost = last_states, _COST * chains * steps

    def some_chains(piece: slice) -> None:
        _stretch(model, record, streams, piece.start, piece.stop, 0, steps)

    def some_steps(piece: slice) -> slice:
        """Its last step is left out, since that writes the state at which the next piece begins."""
        states[:, piece.start] = last_states
        _stretch(model, record, streams, 0, chains, piece.start, piece.stop - 1)
        return piece

    if chains >= _LANES:
        in_parallel(some_chains, chains, cost)
    else:
        pieces = in_parallel(some_steps, steps, cost)
        _join(model, record, streams, np.array([piece.stop - 1 for piece in pieces] + [steps]))
    last_states[:] = states[:, steps]
    streams += np.uint64(skip(np.uint64(0), _DRAWS * steps))


@compiled
def _begin(starts: np.ndarray, streams: np.ndarray, states: np.ndarray) -> None:
    for chain in range(len(streams)):
        if states[chain] < 0:
            streams[chain], random = bits(streams[chain])
            states[chain] = draw(starts, 0, len(starts), random)


@compiled
def _stretch(
    model: Model, record: Record, streams: np.ndarray, low: int, high: int, first: int, stop: int
) -> None:
    """Walk the chains from `low` up to `high`, from their states at step `first`."""
    states = record[0]
    for chain in range(low, high):
        stream, done = streams[chain], first
        while stop - done >= _LANES * _SHORTEST_LANE:
            lane = min((stop - done) // _LANES, _LONGEST_LANE)
            end = done + _LANES * lane
            # Filling in order brings the block into the cache faster than scattered writes do.
            states[chain, done + 1 : end] = states[chain, done]
            record[1][chain, done:end], record[2][chain, done:end] = 0, 0.0
            _advance(model, record, chain, stream, done, lane, _LANES, False)
            for start in range(done + lane, end, lane):
                _advance(model, record, chain, stream, start, lane, 1, True)
            done = end
        _advance(model, record, chain, stream, done, stop - done, 1, False)


@compiled
def _join(model: Model, record: Record, streams: np.ndarray, seams: np.ndarray) -> None:
    """Take each step that was left out, and go on until the piece after it is right."""
    for chain in range(len(streams)):
        for k in range(len(seams) - 1):
            length = seams[k + 1] - seams[k]
            _advance(model, record, chain, streams[chain], seams[k], length, 1, length > 1)


@compiled
def _advance(
    model: Model,
    record: Record,
    chain: int,
    origin: np.uint64,
    first: int,
    length: int,
    lanes: int,
    until_met: bool,
) -> None:
    """Each stage has its own short loop over the lanes, so that their look-ups overlap.

    Unsigned indices spare numba's test for negative ones.
    """
    (offsets, target, _, cost, stops), moves, starts, choices, discount = model
    states, actions, costs = record[0][chain], record[1][chain], record[2][chain]
    targets, flags = record[3], record[4]
    width, one = np.uint64(len(choices) // len(starts)), np.uint64(1)
    work = np.empty((3, _LANES), np.uint64)
    for step in range(first, first + length):
        for lane in range(lanes):
            stream, work[0, lane] = bits(skip(origin, _DRAWS * (step + lane * length)))
            work[1, lane] = bits(stream)[1]
        for lane in range(lanes):
            t = np.uint64(step + lane * length)
            row = np.uint64(states[t]) * width
            work[2, lane] = pair = draw(choices, row, width, work[0, lane])
            actions[t] = pair - row
        for lane in range(lanes):
            start, stop = offsets[work[2, lane]], offsets[work[2, lane] + one]
            work[2, lane] = draw(moves, start, stop - start, work[1, lane])
        for lane in range(lanes):
            t, outcome = np.uint64(step + lane * length), work[2, lane]
            costs[t], state = cost[outcome], np.int64(target[outcome])
            if discount >= 0:
                stream, level = uniform(skip(origin, _DRAWS * np.int64(t) + 2))
                ends = stops[outcome]
                cut = level >= discount and not ends
                targets[chain, t], flags[0, chain, t], flags[1, chain, t] = state, ends, cut
                if ends or cut:
                    state = np.int64(draw(starts, 0, len(starts), bits(stream)[1]))
            if until_met and states[t + one] == state:
                return
            states[t + one] = state
