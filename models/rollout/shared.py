"""The compiled back end for a `SharedPolicy`: its network runs inside the loop over the steps."""

import copy
import itertools
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa.actions import Product
from torchsa.actions.decoding import decode, table_of
from torchsa.models.parts.compiled import (
    Arrays,
    Room,
    as_arrays,
    can_compile,
    room_for,
    score,
    set_weights,
)
from torchsa.models.recorded.feed import CURSOR
from torchsa.models.rollout.accounts import Accounts, Report, Task, charge, open_accounts, weigh
from torchsa.models.rollout.acting import Actor
from torchsa.models.rollout.graph import UnsuitedError
from torchsa.models.scores.info import Weighting
from torchsa.numerics.compiling import call_address, inlined, lean
from torchsa.numerics.threads import in_parallel

_STEP_WORK = 500
"""A step of the smallest system, in the operations that `in_parallel` counts."""


class _Calls(NamedTuple):
    """The addresses of a system's functions. One that it lacks has 0."""

    step: np.uint64
    duration: np.uint64
    observe: np.uint64
    masks: np.ndarray
    """For each function that gives a part of the mask: its address, and where that part begins."""
    table: np.ndarray
    """Recorded data, with a row for each column of each part. It is empty if there are none."""
    decisions: np.ndarray


class _Rows(NamedTuple):
    """What one thread passes to the system's functions, and gets from them."""

    seen: np.ndarray
    sides: np.ndarray
    action: np.ndarray
    """With any recorded row behind it."""
    spare: np.ndarray
    result: np.ndarray
    """One row: the next state, the costs, the info, and any end."""
    costs: np.ndarray
    """One row, of the columns that are summed."""


def suits_shared(actor: Actor, task: Task) -> bool:
    has_tape = task.noise is not None and not task.noise.key
    is_simple = has_tape and task.first_actions is None and len(task.stops) == 1
    return is_simple and can_compile(actor.policy)


def run_shared(actor: Actor, task: Task, system: Any) -> Report:
    """Each branch runs alone, from its root to the end of the task.

    Args:
        system: the dynamics' compiled functions.
    """
    dynamics = actor.dynamics
    space = dynamics.action_space
    assert isinstance(space, Product) and task.noise is not None
    ((steps, branches),) = task.stops
    roots = np.arange(branches) % len(task.states)
    states = task.states.numpy()[roots]
    accounts = open_accounts(task, dynamics.objective, dynamics.kinds, roots)
    seeds = task.noise.rows.numpy().view(np.uint64).reshape(-1, branches)
    moves = np.empty((0, 0), np.float32) if task.moves is None else task.moves.numpy()
    lengths = (length for _, length in space.functions.values())
    starts = itertools.accumulate(lengths, initial=0)
    masks = np.array([*zip(map(system.address, space.functions), starts, strict=False)], np.uint64)
    step, duration, observe = map(np.uint64, map(system.address, ("step", "duration", "observe")))
    feed = system.feed
    table = np.empty((0, 0)) if feed is None else feed.table.reshape(-1, feed.table.shape[2])
    size = states.shape[1] - (0 if feed is None else CURSOR)
    calls = _Calls(step, duration, observe, masks.reshape(-1, 2), table, table_of(space))
    network = as_arrays(actor.policy)
    room = room_for(actor.policy, network)
    sides = np.concatenate([np.zeros(space.mask_size), space.constants.numpy()])
    weighting = dynamics.weighting

    def work(piece: slice) -> int:
        rows = _Rows(
            np.zeros(actor.policy.parts.size),
            sides.copy(),
            np.zeros(space.size + len(table)),
            np.zeros(space.score_size),
            np.zeros((1, size + weighting.numbers + 1)),
            np.zeros((1, dynamics.kinds)),
        )
        own = copy.deepcopy(room)
        rollouts = states, moves, seeds[:steps], accounts
        return _run(calls, network, own, rows, *rollouts, weighting, piece.start, piece.stop)

    with system.held():
        cost = steps * branches * _STEP_WORK * dynamics.step_work
        taken = in_parallel(work, branches, cost)
        system.audit(sum(max(0, each) for each in taken), failed=False)
    if min(taken) < 0:  # the other back end says why
        raise UnsuitedError
    totals, weights, ends = map(torch.from_numpy, (accounts.totals, accounts.weights, states))
    rows = torch.arange(branches)[:, None]
    return Report(totals, weights, rows, None, ends, None, sum(taken), sum(taken))


@lean
def _run(
    calls: _Calls,
    network: Arrays,
    room: Room,
    rows: _Rows,
    states: np.ndarray,
    moves: np.ndarray,
    seeds: np.ndarray,
    accounts: Accounts,
    weighting: Weighting,
    first: int,
    last: int,
) -> int:
    """The steps that some branches took, or -1 if one failed. Their `states` move on."""
    action, result = rows.action.ctypes.data, rows.result.ctypes.data
    size = rows.result.shape[1] - weighting.numbers - 1
    taken = 0
    for branch in range(first, last):
        if accounts.weights[branch, 0] == 0:
            continue
        set_weights(network, room, moves, branch)
        state = states[branch]
        at = state.ctypes.data
        for elapsed in range(len(seeds)):
            seed = seeds[elapsed, branch]
            if not _decide(calls, network, room, rows, state):
                return -1
            if len(calls.table):
                _pass_row(calls.table, state, rows.action)
            if calls.duration and call_address(calls.duration, at, action, seed, result):
                return -1
            duration = rows.result[0, 0] if calls.duration else 1.0
            if call_address(calls.step, at, action, seed, result):
                return -1
            for k in range(size):
                state[k] = rows.result[0, k]
            weigh(weighting, rows.result, size, rows.costs, 0)
            charge(accounts, (branch, 0), elapsed, rows.costs, 0, duration, rows.result[0, -1] != 0)
            taken += 1
            if accounts.weights[branch, 0] == 0:
                break
    return taken


@lean
def _decide(calls: _Calls, network: Arrays, room: Room, rows: _Rows, state: np.ndarray) -> bool:
    """Put the action in the `rows`. False if a function failed, or no action is allowed."""
    at = state.ctypes.data
    if calls.observe and call_address(calls.observe, at, at, 0, rows.seen.ctypes.data):
        return False
    for k in range(len(calls.masks)):
        out = rows.sides.ctypes.data + calls.masks[k, 1] * np.uint64(8)
        if call_address(calls.masks[k, 0], at, at, 0, out):
            return False
    if len(calls.table):
        _read_windows(calls.table, state, rows.seen)
    seen = rows.seen if calls.observe or len(calls.table) else state
    if not score(network, room, seen):
        return False
    return decode(calls.decisions, room.scores, rows.sides, rows.action, rows.spare)


@inlined
def _read_windows(table: np.ndarray, state: np.ndarray, seen: np.ndarray) -> None:
    """They include the present row, of which the network reads only what is known."""
    size = len(state) - CURSOR
    length = (len(seen) - size) // len(table)
    first = int(state[size]) + 1 - length
    for k in range(size):
        seen[k] = state[k]
    for column in range(len(table)):
        for lag in range(length):
            seen[np.uint64(size + column * length + lag)] = table[column, np.uint64(first + lag)]


@inlined
def _pass_row(table: np.ndarray, state: np.ndarray, action: np.ndarray) -> None:
    """Put the present row behind the action, and move the cursor on."""
    position = state[-CURSOR]
    for column in range(len(table)):
        action[len(action) - len(table) + column] = table[column, int(position)]
    state[-CURSOR] = position + 1 if position + 1 < state[-1] else state[-2]
