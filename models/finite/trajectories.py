"""The inner loop of the finite sampler.

One step must wait for the last one's table look-ups, which leaves the processor mostly idle. So a
chain is cut into lanes that run interleaved, each from a guessed state. A step's random numbers
depend only on its position, so a lane is right from the moment it meets the true chain, and only
its start is simulated again. The cores share a long chain in the same way. The path is exactly the
one that a plain loop would give.
"""

import itertools
from typing import NamedTuple

import numpy as np

from torchsa.models.finite.outcomes import Outcomes
from torchsa.numerics.compiling import inlined, lean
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


def empty_record(chains: int, steps: int, restarts: bool) -> Record:
    """Its long arrays are one block of memory, which the allocator keeps for the next path.

    It would hand several back to the system, and fresh memory costs as much as the simulation.
    """
    size = chains * steps
    block = np.empty(chains + (3 + restarts) * size, np.int64)
    actions, costs, states, targets = np.split(block, [size, 2 * size, 3 * size + chains])
    restart_shape = (chains, steps) if restarts else (0, 0)
    return Record(
        states=states.reshape(chains, steps + 1),
        actions=actions.reshape(chains, steps),
        costs=costs.view(np.float64).reshape(chains, steps),
        targets=targets.reshape(restart_shape),
        flags=np.empty((2, *restart_shape), bool),
    )


def walk(model: Model, record: Record, streams: np.ndarray, last_states: np.ndarray) -> None:
    """Fill `record`, and advance each chain's stream and state. A state of -1 is not drawn yet."""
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
        _simulate(model, record, streams, _scratch(), piece.start, piece.stop, 0, steps, False)

    in_parallel(simulate, chains, _WORK_PER_STEP * chains * steps)


def _split_by_steps(model: Model, record: Record, streams: np.ndarray, guess: np.ndarray) -> None:
    """Give each core some of the steps of every chain, from the states `guess`; then join them."""
    chains, steps = record.actions.shape

    def simulate(piece: slice) -> int:
        # The last step is left out, since it writes the state at which the next piece begins.
        seam = piece.stop - 1
        record.states[:, piece.start] = guess
        _simulate(model, record, streams, _scratch(), 0, chains, piece.start, seam, False)
        return seam

    seams = in_parallel(simulate, steps, _WORK_PER_STEP * chains * steps)
    for seam, stop in itertools.pairwise([*seams, steps]):
        _simulate(model, record, streams, _scratch(), 0, chains, seam, stop, stop - seam > 1)


def _scratch() -> np.ndarray:
    """Three numbers for each lane, between two rows that keep other threads' cache lines away."""
    return np.empty((5, _LANES), np.uint64)[1:4]


@lean
def _draw_starts(start_table: np.ndarray, streams: np.ndarray, states: np.ndarray) -> None:
    for chain in range(len(streams)):
        if states[chain] < 0:
            streams[chain], random = bits(streams[chain])
            states[chain] = draw(start_table, np.uint64(0), np.uint64(len(start_table)), random)


@lean
def _simulate(
    model: Model,
    record: Record,
    streams: np.ndarray,
    scratch: np.ndarray,
    first_chain: int,
    stop_chain: int,
    first_step: int,
    stop_step: int,
    mending: bool,
) -> None:
    """Simulate a range of chains over a range of steps, from their states at `first_step`.

    When `mending`, the steps are there already, from a wrong state, and soon become right.
    """
    for chain in range(first_chain, stop_chain):
        stream = streams[chain]
        done = first_step
        while done < stop_step:
            lanes = 1
            length = stop_step - done
            if length >= _LANES * _SHORTEST_LANE and not mending:
                lanes = _LANES
                length = length // _LANES if length < _LANES * _LONGEST_LANE else _LONGEST_LANE
                _guess(record, chain, done, done + lanes * length)
            # All the lanes together, and then each but the first again, until it is right.
            for lane in range(lanes):
                start = done + lane * length
                count = 1 if lane else lanes
                again = mending or lane > 0
                _advance(model, record, scratch, chain, stream, start, length, count, again)
            done += lanes * length


@inlined
def _guess(record: Record, chain: int, first: int, stop: int) -> None:
    """Every lane starts from the block's first state.

    Filling in order also brings the block into the cache faster than scattered writes do.
    """
    states = record.states[chain]
    actions = record.actions[chain]
    costs = record.costs[chain]
    state = states[first]
    for t in range(np.uint64(first), np.uint64(stop)):
        states[t] = state
        actions[t] = 0
        costs[t] = 0.0


@inlined
def _advance(
    model: Model,
    record: Record,
    scratch: np.ndarray,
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
    num_states = np.uint64(len(start_table))
    num_actions = np.uint64(len(policy_table)) // num_states
    one = np.uint64(1)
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
            start = np.uint64(offsets[pair])
            stop = np.uint64(offsets[pair + one])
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
                    state = np.int64(draw(start_table, np.uint64(0), num_states, start_bits))
            if until_met and states[t + one] == state:
                return
            states[t + one] = state
