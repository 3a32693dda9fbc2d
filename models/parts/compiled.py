"""A `SharedPolicy` for one system, inside a compiled loop."""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchsa.core.networks import CLIP
from torchsa.models.parts.network import ROWS_AT_ONCE, SharedNetwork, forward
from torchsa.models.parts.policy import SharedPolicy, origins
from torchsa.numerics.compiling import inlined
from torchsa.numerics.lanes import LANES


class Arrays(NamedTuple):
    """A policy's weights, scales and `Parts`."""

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


class Room(NamedTuple):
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


def can_compile(policy: Any) -> bool:
    if type(policy) is not SharedPolicy or type(policy.network) is not SharedNetwork:
        return False
    is_plain = all(
        param.is_cpu and param.dtype == torch.float32 and param.requires_grad
        for param in policy.parameters()
    )
    return is_plain and policy.is_calibrated and not policy.network.hidden % LANES


def _flat(tensors: Any) -> np.ndarray:
    return np.concatenate([tensor.detach().numpy().ravel() for tensor in tensors])


def as_arrays(policy: SharedPolicy) -> Arrays:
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
    return Arrays(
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
    )


def room_for(policy: Any, network: Arrays) -> Room:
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
    return Room(
        singles(len(network.weights)),
        singles(len(parts.places)),
        1 + singles(levels),
        1 + singles(levels),
        singles(parts.number) + 1 / parts.number,
        own.ravel(),
        context,
        tuple(map(singles, [rows * hidden] * 3 + [hidden, hidden, rows])),
        singles(len(parts.places)),
        np.zeros(len(parts.places)),
    )


@inlined
def set_weights(network: Arrays, room: Room, moves: np.ndarray, branch: int) -> None:
    """Those of one branch of a `Task` with these `moves`."""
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


@inlined
def score(network: Arrays, room: Room, seen: np.ndarray) -> bool:
    """`SharedPolicy.forward`, into the room's `scores`. False if one is not finite."""
    _find_levels(network, room, seen)
    _normalize(network, room, seen)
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
    return is_finite


@inlined
def _find_levels(network: Arrays, room: Room, seen: np.ndarray) -> None:
    levels, count, history = network.windows.shape
    for level in range(levels):
        first = level * (count + 1)
        room.levels[first + count] = 0
        for part in range(count):
            start = network.windows[level, part, 0]
            summed = 0.0
            for value in seen[start : start + history]:
                summed += abs(value)
            room.levels[first + part] = summed / history + network.floors[level]
            room.levels[first + count] += room.levels[first + part] / count
        for k in range(first, first + count + 1):
            room.inverses[k] = 1 / room.levels[k]
        for part in range(count if level == network.weighing else 0):
            room.shares[part] = room.levels[first + part] * room.inverses[first + count] / count


@inlined
def _normalize(network: Arrays, room: Room, seen: np.ndarray) -> None:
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
