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


class _Network(NamedTuple):
    """A policy, and the decoding of its scores."""

    weights: np.ndarray
    towers: np.ndarray
    """For each: its first output, their stride, and where each parameter begins in the weights.
    The log units come before them all."""
    own: np.ndarray
    common: np.ndarray
    mean: np.ndarray
    """Of the parts' inputs and then the system's, as `scale` is."""
    scale: np.ndarray
    places: np.ndarray
    channels: np.ndarray
    origin: np.ndarray
    side: np.ndarray
    decisions: np.ndarray


class _Room(NamedTuple):
    """What one thread writes to."""

    weights: np.ndarray
    units: np.ndarray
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
    calls = _Calls(step, duration, observe, masks.reshape(-1, 2))
    network = _network(actor.policy, space)
    sign = -1.0 if dynamics.maximize else 1.0

    def work(piece: slice) -> int:
        room = _room(actor.policy, space, network, states.shape[1], dynamics.kinds)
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
    return _Network(
        _flat(params),
        np.array(towers),
        parts.own.numpy(),
        parts.common.numpy(),
        _flat(each.mean for each in normalizers),
        _flat(each.scale for each in normalizers),
        parts.places.numpy(),
        parts.channels.numpy(),
        origin.float().numpy(),
        side.float().numpy(),
        table_of(space),
    )


def _room(policy: Any, space: Product, network: _Network, size: int, kinds: int) -> _Room:
    parts = policy.parts
    inputs, common = parts.inputs
    hidden = policy.network.hidden
    rows = -(-parts.number // ROWS_AT_ONCE) * ROWS_AT_ONCE

    def singles(count: int) -> np.ndarray:
        return np.zeros(count, np.float32)

    own = np.zeros((inputs, rows), np.float32)
    static = slice(parts.own.shape[1], inputs)
    features = (parts.features.float().numpy() - network.mean[static]) / network.scale[static]
    own[static, : parts.number] = features.clip(-CLIP, CLIP).T
    context = np.ones(common + policy.network.means + 1, np.float32)
    if policy.network.means:
        context[common:-1] = own.sum(1) / parts.number
    result = np.zeros(size + kinds + 1)
    return _Room(
        singles(len(network.weights)),
        singles(space.score_size),
        own.ravel(),
        context,
        tuple(map(singles, [rows * hidden] * 3 + [hidden, hidden, rows])),
        singles(space.score_size),
        np.zeros(space.score_size),
        np.zeros(space.score_size),
        np.concatenate([np.zeros(space.mask_size), space.constants.numpy()]),
        np.zeros(parts.own.numel() + common),
        np.zeros(space.size),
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
            if calls.duration and call_address(calls.duration, at, action, seed, result):
                return -1
            duration = room.result[0] if calls.duration else 1.0
            if call_address(calls.step, at, action, seed, result):
                return -1
            for k in range(len(state)):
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
    _normalize(network, room, room.seen if calls.observe else state)
    count = len(network.own)
    for tower in range(len(network.towers)):
        first, stride = network.towers[tower, 0], network.towers[tower, 1]
        inputs = room.weights, network.towers[tower, 2:], room.own, room.context
        forward(*inputs, count, room.layers, room.outputs[first:], stride)
    is_finite = True
    for k in range(len(room.scores)):
        output = room.outputs[np.uint64(network.places[k])]
        room.scores[k] = network.origin[k] + room.units[k] * (network.side[k] + output)
        is_finite &= abs(room.scores[k]) < np.inf
    return is_finite and decode(network.decisions, room.scores, room.sides, room.action, room.spare)


@inlined
def _normalize(network: _Network, room: _Room, seen: np.ndarray) -> None:
    count, entries = network.own.shape
    common = len(network.common)
    inputs = len(network.mean) - common
    rows = len(room.own) // inputs
    for k in range(entries):
        mean, gain = network.mean[k], np.float32(1) / network.scale[k]
        summed = np.float32(0)
        for part in range(count):
            standard = _standard(seen[np.uint64(network.own[part, k])], mean, gain)
            room.own[np.uint64(k * rows + part)] = standard
            summed += standard
        if len(room.context) > common + 1:
            room.context[common + k] = summed / count
    for k in range(common):
        gain = np.float32(1) / network.scale[inputs + k]
        room.context[k] = _standard(seen[network.common[k]], network.mean[inputs + k], gain)


@inlined
def _standard(value: float, mean: np.float32, gain: np.float32) -> np.float32:
    return min(max((np.float32(value) - mean) * gain, np.float32(-CLIP)), np.float32(CLIP))
