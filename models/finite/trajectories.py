"""The inner loop of the finite sampler.

One step must wait for the last one's table look-ups, which leaves the processor mostly idle. So a
chain is cut into lanes that run interleaved, each from a guessed state. A step's random numbers
depend only on its position, so a lane is right from the moment it meets the true chain, and only
its start is simulated again. The cores share a long chain in the same way. The path is exactly the
one that a plain loop would give.
"""

from typing import Any, NamedTuple

import numpy as np

from torchsa.models.finite.outcomes import Outcomes
from torchsa.numerics.compiling import compiled
from torchsa.numerics.random import bits, draw, skip, uniform
from torchsa.numerics.threads import in_parallel

_LANES = 16
"""About as many loads from memory as one core can wait for at once."""
_SHORTEST_LANE = 32
"""In a shorter lane, simulating its start again would cost more than interleaving saves."""
_LONGEST_LANE = 200
"""Keeps a block of lanes, at 24 bytes a step, small enough to stay in the cache."""
_DRAWS_PER_STEP = 4
"""The action, the outcome, whether to restart, and where. A step skips those it does not use."""
_RESTART_DRAW = 2
"""The place among a step's draws of the one that says whether to restart."""
_WORK_PER_STEP = 4
"""In the unit of `in_parallel`: operations of a few nanoseconds."""


class Model(NamedTuple):
    """A finite model under a policy. Each table is an `alias_table`."""

    outcomes: Outcomes
    outcome_table: np.ndarray
    start_table: np.ndarray
    policy_table: np.ndarray
    discount: float
    """-1 for the average cost."""


class Record(NamedTuple):
    """The arrays that receive a path, as ``[chains, steps]``."""

    states: np.ndarray
    """With one more step: the state after the last."""
    actions: np.ndarray
    costs: np.ndarray
    targets: np.ndarray
    """The state that each step reached, before any restart. Empty without a discount."""
    flags: np.ndarray
    """``[2, chains, steps]``: terminated, then truncated. Empty without a discount."""


def walk(
    model: tuple[Any, ...], record: tuple[Any, ...], streams: np.ndarray, last_states: np.ndarray
) -> None:
    """Fill `record`, and advance each chain's stream and state. A state of -1 is not drawn yet.

    `model` and `record` are a `Model` and a `Record`, or plain tuples in the same order.
    """
    model = Model(*model)
    record = Record(*record)
    steps = record.actions.shape[1]
    _draw_starts(model.start_table, streams, last_states)
    record.states[:, 0] = last_states
    if len(streams) >= _LANES:
        _split_by_chains(model, record, streams)
    else:
        _split_by_steps(model, record, streams, last_states)
    last_states[:] = record.states[:, steps]
    streams += np.uint64(skip(np.uint64(0), _DRAWS_PER_STEP * steps))


def _split_by_chains(model: Model, record: Record, streams: np.ndarray) -> None:
    """Give each core some of the chains."""
    chains, steps = record.actions.shape

    def simulate(piece: slice) -> None:
        _simulate(model, record, streams, piece.start, piece.stop, 0, steps)

    in_parallel(simulate, chains, _WORK_PER_STEP * chains * steps)


def _split_by_steps(model: Model, record: Record, streams: np.ndarray, guess: np.ndarray) -> None:
    """Give each core some of the steps of every chain, from the states `guess`; then join them."""
    chains, steps = record.actions.shape

    def simulate(piece: slice) -> int:
        # The last step is left out, since it writes the state at which the next piece begins.
        seam = piece.stop - 1
        record.states[:, piece.start] = guess
        _simulate(model, record, streams, 0, chains, piece.start, seam)
        return seam

    seams = in_parallel(simulate, steps, _WORK_PER_STEP * chains * steps)
    _join(model, record, streams, np.array([*seams, steps]))


@compiled
def _draw_starts(start_table: np.ndarray, streams: np.ndarray, states: np.ndarray) -> None:
    for chain in range(len(streams)):
        if states[chain] < 0:
            streams[chain], random = bits(streams[chain])
            states[chain] = draw(start_table, 0, len(start_table), random)


@compiled
def _simulate(
    model: Model,
    record: Record,
    streams: np.ndarray,
    first_chain: int,
    stop_chain: int,
    first_step: int,
    stop_step: int,
) -> None:
    """Simulate a range of chains over a range of steps, from their states at `first_step`."""
    for chain in range(first_chain, stop_chain):
        stream = streams[chain]
        done = first_step
        while stop_step - done >= _LANES * _SHORTEST_LANE:
            length = min((stop_step - done) // _LANES, _LONGEST_LANE)
            end = done + _LANES * length
            # Every lane's guess is the block's first state. Filling in order also brings the block
            # into the cache faster than scattered writes do.
            record.states[chain, done + 1 : end] = record.states[chain, done]
            record.actions[chain, done:end] = 0
            record.costs[chain, done:end] = 0.0
            _advance(model, record, chain, stream, done, length, lanes=_LANES, until_met=False)
            for start in range(done + length, end, length):
                _advance(model, record, chain, stream, start, length, lanes=1, until_met=True)
            done = end
        _advance(model, record, chain, stream, done, stop_step - done, lanes=1, until_met=False)


@compiled
def _join(model: Model, record: Record, streams: np.ndarray, seams: np.ndarray) -> None:
    """Take each step that was left out, and go on until the piece after it is right."""
    for chain in range(len(streams)):
        stream = streams[chain]
        for k in range(len(seams) - 1):
            length = seams[k + 1] - seams[k]
            _advance(model, record, chain, stream, seams[k], length, lanes=1, until_met=length > 1)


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
    """Simulate consecutive lanes of `length` steps each, of which the first begins at step `first`.

    `origin` is the chain's stream at step 0. With `until_met`, stop on reaching the state that is
    already recorded, since all that follows it is then right.

    Each stage has its own short loop over the lanes, so that their look-ups overlap. Unsigned
    indices spare numba's test for negative ones.
    """
    outcomes, outcome_table, start_table, policy_table, discount = model
    offsets, target, _, cost, stops = outcomes
    targets = record.targets
    flags = record.flags
    states = record.states[chain]
    actions = record.actions[chain]
    costs = record.costs[chain]
    num_states = len(start_table)
    num_actions = np.uint64(len(policy_table) // num_states)
    one = np.uint64(1)
    scratch = np.empty((3, _LANES), np.uint64)
    action_bits = scratch[0]
    outcome_bits = scratch[1]
    drawn = scratch[2]  # each lane's pair, and then its outcome

    for step in range(first, first + length):
        # Draw the random numbers.
        for lane in range(lanes):
            stream = skip(origin, _DRAWS_PER_STEP * (step + lane * length))
            stream, action_bits[lane] = bits(stream)
            stream, outcome_bits[lane] = bits(stream)
        # Choose the actions.
        for lane in range(lanes):
            t = np.uint64(step + lane * length)
            first_pair = np.uint64(states[t]) * num_actions
            pair = draw(policy_table, first_pair, num_actions, action_bits[lane])
            drawn[lane] = pair
            actions[t] = pair - first_pair
        # Choose the outcomes.
        for lane in range(lanes):
            pair = drawn[lane]
            start = offsets[pair]
            stop = offsets[pair + one]
            drawn[lane] = draw(outcome_table, start, stop - start, outcome_bits[lane])
        # Pay, and move or restart.
        for lane in range(lanes):
            t = np.uint64(step + lane * length)
            outcome = drawn[lane]
            state = np.int64(target[outcome])
            costs[t] = cost[outcome]
            if discount >= 0:
                stream = skip(origin, _DRAWS_PER_STEP * np.int64(t) + _RESTART_DRAW)
                stream, level = uniform(stream)
                terminated = stops[outcome]
                truncated = level >= discount and not terminated
                targets[chain, t] = state
                flags[0, chain, t] = terminated
                flags[1, chain, t] = truncated
                if terminated or truncated:
                    stream, start_bits = bits(stream)
                    state = np.int64(draw(start_table, 0, num_states, start_bits))
            if until_met and states[t + one] == state:
                return
            states[t + one] = state
