"""The torch back end: all the rollouts take each step together. It serves any module and device."""

import itertools

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite
from torchsa.models.rollout.accounts import (
    COMPARED,
    Accounts,
    Report,
    Task,
    charge,
    goes_on,
    open_accounts,
    standing,
)
from torchsa.models.rollout.acting import Actor, Systems
from torchsa.models.rollout.dynamics import Step
from torchsa.numerics.compiling import inlined, lean
from torchsa.numerics.generators import new_generator
from torchsa.numerics.threads import BLOCK, each_piece, even_pieces

_MET = 1e-4
"""Real states have coalesced once they differ by this share of what the first actions made."""


def run_stepwise(actor: Actor, task: Task, threads: bool) -> list[Report]:
    """In pieces that fit the processor's cache, which go to all the cores if `threads` is set."""
    count = (
        -(-task.branches * task.width // BLOCK) if task.states.is_cpu and task.moves is None else 1
    )

    @torch.no_grad()
    def run(branches: slice) -> list[Report]:
        piece = _Piece(actor, task, branches)
        return [piece.report(*stop) for stop in task.stops]

    pieces = each_piece(run, even_pieces(task.branches, count), threads)
    return [_joined(reports) for reports in zip(*pieces, strict=True)]


class _Piece:
    """Some consecutive branches. The systems are their distinct states, in the branches' order."""

    def __init__(self, actor: Actor, task: Task, branches: slice) -> None:
        dynamics = self._dynamics = actor.dynamics
        self._task = task
        self._first = branches.start
        self._generator = new_generator(task.seed, self._first)
        roots = np.arange(branches.start, branches.stop) % len(task.states)
        self._accounts = open_accounts(task, dynamics.objective, dynamics.kinds, roots)
        running = self._accounts.weights > 0
        self._accounts.nodes[running] = np.arange(running.sum())
        self._owners = running.nonzero()[0]
        self._systems = Systems(actor, task.states, task.memory)
        self._systems.keep(torch.from_numpy(roots[self._owners]))
        self._actions = None
        if task.first_actions is not None:
            self._actions = task.first_actions[roots].flatten(0, 1)
        self._tolerances = np.zeros(0)
        self._elapsed = 0
        self._steps = 0

    def report(self, elapsed: int, branches: int) -> Report:
        while self._elapsed < elapsed and len(self._owners):
            self._step()
        systems = self._systems
        check_finite(systems.states, "the simulator's states")
        parts, nodes = standing(self._accounts, max(0, branches - self._first), len(self._owners))
        totals, weights, rows = (part.clone() for part in parts)
        memory = None if systems.memory is None else systems.memory[nodes]
        work = self._steps * max(self._dynamics.step_work, systems.actor.work)
        return Report(totals, weights, rows, None, systems.states[nodes], memory, self._steps, work)

    def _step(self) -> None:
        task = self._task
        owners = self._owners
        randomness = Randomness(
            self._generator, torch.from_numpy(owners), len(self._accounts.nodes)
        )
        if task.noise is None:
            noise = randomness.shared(lambda n: self._dynamics.noise(n, self._generator), 0)
        else:
            noise = task.noise.read(owners + self._first, task.branches, self._elapsed)
        step = self._systems.step(noise, randomness, None if self._elapsed else self._actions)
        kept = self._enter(step.on_host())
        self._systems.keep(torch.from_numpy(kept))
        self._owners = owners[kept]
        self._steps += len(owners)
        self._elapsed += 1

    def _enter(self, step: Step) -> np.ndarray:
        """Charge the step, and return the systems that go on."""
        count = len(self._owners)
        rows = self._comparable() if self._task.width > 1 else torch.zeros(count, 0)
        if not self._elapsed:
            self._tolerances = _tolerances(rows, self._task.width)
        results = (
            step.costs.contiguous().numpy(),
            np.ones(count) if step.durations is None else step.durations.numpy(),
            np.zeros(count, bool) if step.ended is None else step.ended.contiguous().numpy(),
        )
        moved, kept = np.full((2, count), -1)
        states = rows.numpy(), self._tolerances
        going = _enter(self._accounts, self._owners, self._elapsed, results, states, moved, kept)
        return kept[:going]

    def _comparable(self) -> Tensor:
        """All that decides a system's future, as one row in a type that a compiled loop reads."""
        systems = self._systems
        rows = systems.states.cpu().reshape(len(systems.states), -1)
        if systems.memory is not None:
            rows = torch.cat([rows.double(), systems.memory.cpu()], 1)
        return (rows if rows.dtype in (torch.float32, torch.int64) else rows.double()).contiguous()


def _tolerances(rows: Tensor, width: int) -> np.ndarray:
    """A coordinate that the first actions have not yet moved is judged by its own spread."""
    branches = rows.double().unflatten(0, (-1, width))
    apart = (branches - branches[:, :1]).abs().mean((0, 1))
    spread = (branches[:, 0] - branches[:, 0].mean(0)).abs().mean(0)
    return (_MET * apart.where(apart > 0, spread.clamp(max=1 / _MET / 2))).numpy()


def _joined(pieces: tuple[Report, ...]) -> Report:
    totals, weights, rows, _, states, memory, steps, work = zip(*pieces, strict=True)
    offsets = itertools.accumulate(map(len, states), initial=0)
    shifted = [
        (own + offset) * (weight > 0)
        for own, offset, weight in zip(rows, offsets, weights, strict=False)
    ]
    return Report(
        torch.cat(totals),
        torch.cat(weights),
        torch.cat(shifted),
        None,
        torch.cat(states),
        None if memory[0] is None else torch.cat(memory),
        sum(steps),
        sum(work),
    )


@lean
def _enter(
    accounts: Accounts,
    owners: np.ndarray,
    elapsed: int,
    results: tuple[np.ndarray, np.ndarray, np.ndarray],
    states: tuple[np.ndarray, np.ndarray],
    moved: np.ndarray,
    kept: np.ndarray,
) -> int:
    """List in `kept` the systems that go on, and return how many they are.

    `moved` gets each system's place in that list, or the place of one with which it coalesced.
    """
    costs, durations, ended = results
    count = 0
    for system, branch in enumerate(owners):
        if system > 0 and owners[system - 1] == branch:
            continue
        first = count
        for k in range(accounts.nodes.shape[1]):
            if accounts.weights[branch, k] == 0:
                continue
            row = accounts.nodes[branch, k]
            charge(accounts, (branch, k), elapsed, costs, row, durations[row], ended[row])
            if accounts.weights[branch, k] > 0 and moved[row] < 0:
                moved[row] = _match(states, row, kept, first, count)
                if moved[row] == count:
                    kept[count] = row
                    count += 1
            accounts.nodes[branch, k] = moved[row]
        if not goes_on(accounts, branch):
            count = first
    return count


@inlined
def _match(
    states: tuple[np.ndarray, np.ndarray], row: int, kept: np.ndarray, first: int, count: int
) -> int:
    """The place in ``kept[first:count]`` of a state like the one in this row, or else `count`."""
    rows, tolerances = states
    for place in range(first, min(count, first + COMPARED)):
        apart = False
        for k in range(rows.shape[1]):
            apart |= not abs(rows[kept[place], k] - rows[row, k]) <= tolerances[k]
        if not apart:
            return place
    return count
