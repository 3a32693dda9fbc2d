"""The compiled back end for a `SharedPolicy`: its network runs inside the loop over the steps."""

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa.actions import Product
from torchsa.actions.decoding import decode, table_of
from torchsa.core.networks import CLIP
from torchsa.models.parts.network import ROWS_AT_ONCE, SharedNetwork, forward
from torchsa.models.parts.policy import SharedPolicy, origins
from torchsa.models.recorded.feed import CURSOR
from torchsa.models.rollout.accounts import Accounts, Report, Task, charge, open_accounts
from torchsa.models.rollout.acting import Actor
from torchsa.models.rollout.graph import UnsuitedError
from torchsa.numerics.compiling import call_address, inlined, lean
from torchsa.numerics.lanes import LANES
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


class _Network(NamedTuple):
    """A policy, and the decoding of its scores."""

    weights: np.ndarray
    towers: np.ndarray
    """For each: its first output, their stride, and where each parameter begins in the weights.
    The log units come before them all."""
    own: np.ndarray
    common: np.ndarray
    mean: np.ndarray
    """Of the parts' inputs and then the system's, as `gain` is."""
    gain: np.ndarray
    tested_for: np.ndarray
    windows: np.ndarray
    floors: np.ndarray
    met_levels: np.ndarray
    divisors: np.ndarray
    multipliers: np.ndarray
    """For each score, the place of its level among the flat `levels`."""
    weighing: int
    """The level by which the parts share out the means, or -1."""
    places: np.ndarray
    channels: np.ndarray
    origin: np.ndarray
    side: np.ndarray
    decisions: np.ndarray


class _Room(NamedTuple):
    """What one thread writes to."""

    weights: np.ndarray
    units: np.ndarray
    levels: np.ndarray
    """Flat ``[levels + 1, parts + 1]``. The last level is 1, and the last part is their mean."""
    inverses: np.ndarray
    """Of the levels."""
    shares: np.ndarray
    own: np.ndarray
    context: np.ndarray
    layers: tuple[np.ndarray, ...]
    outputs: np.ndarray
    scores: np.ndarray
    spare: np.ndarray
    sides: np.ndarray
    seen: np.ndarray
    action: np.ndarray
    result: np.ndarray
    costs: np.ndarray
    """The part of the `result` that follows the state, as one row."""


def suits_shared(actor: Actor, task: Task) -> bool:
    policy = actor.policy
    if type(policy) is not SharedPolicy or type(policy.network) is not SharedNetwork:
        return False
    is_plain = all(
        param.is_cpu and param.dtype == torch.float32 and param.requires_grad
        for param in policy.parameters()
    )
    is_simple = task.noise is not None and not task.noise.key and task.first_actions is None
    has_lanes = not policy.network.hidden % LANES and policy.is_calibrated
    return is_plain and is_simple and has_lanes and len(task.stops) == 1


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
    calls = _Calls(step, duration, observe, masks.reshape(-1, 2), table)
    network = _network(actor.policy, space)
    sign = -1.0 if dynamics.maximize else 1.0

    def work(piece: slice) -> int:
        room = _room(actor.policy, space, network, size, len(table), dynamics.kinds)
        rollouts = states, moves, seeds[:steps], accounts
        return _run(calls, network, room, *rollouts, sign, piece.start, piece.stop)

    with system.held():
        cost = steps * branches * _STEP_WORK * dynamics.step_work
        taken = in_parallel(work, branches, cost)
        system.audit(sum(max(0, each) for each in taken), failed=False)
    if min(taken) < 0:  # the other back end says why
        raise UnsuitedError
    totals, weights, ends = map(torch.from_numpy, (accounts.totals, accounts.weights, states))
    rows = torch.arange(branches)[:, None]
    return Report(totals, weights, rows, None, ends, None, sum(taken), sum(taken))


def _flat(tensors: Any) -> np.ndarray:
    return np.concatenate([tensor.detach().numpy().ravel() for tensor in tensors])


def _network(policy: SharedPolicy, space: Product) -> _Network:
    parts = policy.parts
    params = list(policy.parameters())
    normalizers = [each for each in (policy.own_normalizer, policy.common_normalizer) if each]
    edges = np.cumsum([param.numel() for param in params])
    each = len(params[1:]) // len(parts.kinds)
    towers = []
    for index, kind in enumerate(parts.kinds):
        first = kind.channels.start + (not kind.of_parts) * (parts.number - 1) * parts.part_channels
        towers.append([first, kind.of_parts * parts.part_channels, *edges[index * each :][:each]])
    origin, side = origins(parts)
    levels = len(parts.floors) + 1
    channels = parts.channels.numpy()
    is_own = channels < parts.part_channels
    owners = np.where(is_own, parts.places.numpy() // max(1, parts.part_channels), parts.number)
    return _Network(
        _flat(params),
        np.array(towers),
        parts.own.numpy(),
        parts.common.numpy(),
        _flat(each.mean for each in normalizers),
        1 / _flat(each.scale for each in normalizers),
        parts.tested_for.numpy(),
        parts.windows.numpy(),
        parts.floors.numpy(),
        policy.met_levels.numpy(),
        policy.divisors.numpy() % levels,
        policy.multipliers.numpy()[channels] % levels * (parts.number + 1) + owners,
        int(policy.multipliers.max()),
        parts.places.numpy(),
        channels,
        origin.float().numpy(),
        side.float().numpy(),
        table_of(space),
    )


def _room(policy: Any, space: Product, network: _Network, size: int, row: int, kinds: int) -> _Room:
    parts = policy.parts
    inputs, common = parts.inputs
    hidden = policy.network.hidden
    rows = -(-parts.number // ROWS_AT_ONCE) * ROWS_AT_ONCE

    def singles(count: int) -> np.ndarray:
        return np.zeros(count, np.float32)

    own = np.zeros((inputs, rows), np.float32)
    static = slice(inputs - parts.features.shape[1], inputs)
    features = (parts.features.float().numpy() - network.mean[static]) * network.gain[static]
    own[static, : parts.number] = features.clip(-CLIP, CLIP).T
    context = np.ones(common + policy.network.means + 1, np.float32)
    levels = (len(parts.floors) + 1) * (parts.number + 1)
    result = np.zeros(size + kinds + 1)
    return _Room(
        singles(len(network.weights)),
        singles(space.score_size),
        1 + singles(levels),
        1 + singles(levels),
        singles(parts.number) + 1 / parts.number,
        own.ravel(),
        context,
        tuple(map(singles, [rows * hidden] * 3 + [hidden, hidden, rows])),
        singles(space.score_size),
        np.zeros(space.score_size),
        np.zeros(space.score_size),
        np.concatenate([np.zeros(space.mask_size), space.constants.numpy()]),
        np.zeros(parts.size),
        np.zeros(space.size + row),
        result,
        result[None, size:],
    )


@lean
def _run(
    calls: _Calls,
    network: _Network,
    room: _Room,
    states: np.ndarray,
    moves: np.ndarray,
    seeds: np.ndarray,
    accounts: Accounts,
    sign: float,
    first: int,
    last: int,
) -> int:
    """The steps that some branches took, or -1 if one failed. Their `states` move on."""
    action, result = room.action.ctypes.data, room.result.ctypes.data
    taken = 0
    for branch in range(first, last):
        if accounts.weights[branch, 0] == 0:
            continue
        _set_weights(network, room, moves, branch)
        state = states[branch]
        at = state.ctypes.data
        for elapsed in range(len(seeds)):
            seed = seeds[elapsed, branch]
            if not _decide(calls, network, room, state):
                return -1
            if len(calls.table):
                _pass_row(calls.table, state, room.action)
            if calls.duration and call_address(calls.duration, at, action, seed, result):
                return -1
            duration = room.result[0] if calls.duration else 1.0
            if call_address(calls.step, at, action, seed, result):
                return -1
            for k in range(len(room.result) - room.costs.shape[1]):
                state[k] = room.result[k]
            room.costs[0, 0] *= sign
            charge(accounts, (branch, 0), elapsed, room.costs, 0, duration, room.result[-1] != 0)
            taken += 1
            if accounts.weights[branch, 0] == 0:
                break
    return taken


@inlined
def _set_weights(network: _Network, room: _Room, moves: np.ndarray, branch: int) -> None:
    weights = room.weights
    for k in range(len(weights)):
        weights[k] = network.weights[k]
    if len(moves):
        move = moves[branch // 2]
        side = np.float32(1 - 2 * (branch % 2))
        for k in range(len(weights)):
            weights[k] += side * move[k]
    for k in range(network.towers[0, 2]):
        weights[k] = np.exp(weights[k])
    for k in range(len(room.units)):
        room.units[k] = weights[network.channels[k]]


@lean
def _decide(calls: _Calls, network: _Network, room: _Room, state: np.ndarray) -> bool:
    """Put the action in the `room`. False if a function failed, or no action is allowed."""
    at = state.ctypes.data
    if calls.observe and call_address(calls.observe, at, at, 0, room.seen.ctypes.data):
        return False
    for k in range(len(calls.masks)):
        out = room.sides.ctypes.data + calls.masks[k, 1] * np.uint64(8)
        if call_address(calls.masks[k, 0], at, at, 0, out):
            return False
    if len(calls.table):
        _read_windows(calls.table, state, room.seen)
        _find_levels(network, room)
    _normalize(network, room, room.seen if calls.observe or len(calls.table) else state)
    for tower in range(len(network.towers)):
        first, stride = network.towers[tower, 0], network.towers[tower, 1]
        inputs = room.weights, network.towers[tower, 2:], room.own, room.context
        forward(*inputs, room.shares, room.layers, room.outputs[first:], stride)
    is_finite = True
    for k in range(len(room.scores)):
        output = room.outputs[np.uint64(network.places[k])]
        unit = room.units[k] * room.levels[np.uint64(network.multipliers[k])]
        room.scores[k] = network.origin[k] + unit * (network.side[k] + output)
        is_finite &= abs(room.scores[k]) < np.inf
    return is_finite and decode(network.decisions, room.scores, room.sides, room.action, room.spare)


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


@inlined
def _find_levels(network: _Network, room: _Room) -> None:
    levels, count, history = network.windows.shape
    for level in range(levels):
        first = level * (count + 1)
        room.levels[first + count] = 0
        for part in range(count):
            start = network.windows[level, part, 0]
            summed = 0.0
            for value in room.seen[start : start + history]:
                summed += abs(value)
            room.levels[first + part] = summed / history + network.floors[level]
            room.levels[first + count] += room.levels[first + part] / count
        for k in range(first, first + count + 1):
            room.inverses[k] = 1 / room.levels[k]
        for part in range(count if level == network.weighing else 0):
            room.shares[part] = room.levels[first + part] * room.inverses[first + count] / count


@inlined
def _normalize(network: _Network, room: _Room, seen: np.ndarray) -> None:
    """`Parts.split` and the normalizers, but for the static features, which never change."""
    count, entries = network.own.shape
    common = len(network.common)
    inputs = len(network.mean) - common
    rows = len(room.own) // inputs
    for k in range(entries + len(network.floors)):
        mean, gain = network.mean[k], network.gain[k]
        summed = np.float32(0)
        for part in range(count):
            if k >= entries:
                least, most = network.met_levels[k - entries]
                value = np.log(
                    min(max(room.levels[(k - entries) * (count + 1) + part], least), most)
                )
            else:
                value = np.float32(seen[np.uint64(network.own[part, k])])
                if network.tested_for[k] < np.inf:
                    value = np.float32(value == network.tested_for[k])
                value *= room.inverses[np.uint64(network.divisors[k] * (count + 1) + part)]
            standard = _standard(value, mean, gain)
            room.own[np.uint64(k * rows + part)] = standard
            summed += room.shares[part] * standard
        if len(room.context) > common + 1:
            room.context[common + k] = summed
    for k in range(entries + len(network.floors), len(room.context) - common - 1):
        room.context[common + k] = 0
        for part in range(count):
            room.context[common + k] += room.shares[part] * room.own[np.uint64(k * rows + part)]
    for k in range(common):
        inverse = room.inverses[network.divisors[entries + k] * (count + 1) + count]
        value = np.float32(seen[network.common[k]]) * inverse
        room.context[k] = _standard(value, network.mean[inputs + k], network.gain[inputs + k])


@inlined
def _standard(value: np.float32, mean: np.float32, gain: np.float32) -> np.float32:
    return min(max((value - mean) * gain, np.float32(-CLIP)), np.float32(CLIP))
