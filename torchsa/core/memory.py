"""Policies with memory.

One has ``initial_memory(n)``, and its ``forward(observations, *, memory)`` gives a distribution
and the next memory. A memory is a tensor, or a tuple, list or dict of them. The library keeps it as
one row of numbers for each system.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.core.policy import Likeliest, Policy, as_distribution, call_policy, invoke

LONGEST_SEGMENT = 128
"""Steps through which a gradient flows back. Before them the memory is taken as it was stored."""


def unmarked(policy: Policy) -> Any:
    return policy.policy if isinstance(policy, Likeliest) else policy


def has_memory(policy: Any) -> bool:
    return callable(getattr(unmarked(policy), "initial_memory", None))


class Recurrence:
    """Calls any policy with rows of memory, which are None if it has none."""

    def __init__(self, policy: Policy) -> None:
        self._policy = unmarked(policy)
        self.is_likeliest = isinstance(policy, Likeliest)
        self.remembers = has_memory(policy)
        if self.remembers:
            self._form = self._policy.initial_memory(1)
            pairs = zip(_leaves(self._form), _leaves(self._policy.initial_memory(2)), strict=True)
            self._axes = [_batch_axis(*pair) for pair in pairs]

    def initial(self, count: int) -> Tensor | None:
        return self.as_rows(self._policy.initial_memory(count), count) if self.remembers else None

    def restarted(self, memory: Tensor | None, which: Tensor) -> Tensor | None:
        """With the initial memory in the rows where `which` is True."""
        initial = self.initial(len(which))
        if initial is None or memory is None:
            return None
        return initial.where(which.to(initial.device)[:, None], memory.to(initial))

    def on_path(self, path: Path, steps: Tensor | slice = slice(None)) -> Distribution:
        """The distribution at some steps of the flattened path, from the stored memory."""
        memory = None if path.memories is None else path.memories.flatten(0, 1)[steps]
        return self(path.observations.flatten(0, 1)[steps], memory)[0]

    def __call__(
        self, observations: Tensor, memory: Tensor | None
    ) -> tuple[Distribution, Tensor | None]:
        """The distribution of the actions, and the memory afterwards."""
        if not self.remembers:
            return call_policy(self._policy, observations), None
        if memory is None:
            raise InputError(
                "a policy with memory needs a path that it sampled itself, and cannot run in "
                "copies of an environment; use ScoreFunction(), and leave out branch=True"
            )
        result = invoke(self._policy, observations, memory=self.from_rows(memory))
        if not isinstance(result, tuple) or len(result) != 2:
            raise InputError("a policy with initial_memory must return (distribution, memory)")
        distribution = as_distribution(result[0], observations)
        return distribution, self.as_rows(result[1], observations.shape[0])

    def as_rows(self, memory: Any, count: int) -> Tensor:
        leaves = list(_leaves(memory, self._form))
        wanted = [
            [*like.shape[:axis], count, *like.shape[axis + 1 :]]
            for like, axis in zip(_leaves(self._form), self._axes, strict=True)
        ]
        if (shapes := [list(leaf.shape) for leaf in leaves]) != wanted:
            raise InputError(
                f"the policy returned a memory of shapes {shapes}, where initial_memory({count}) "
                f"has {wanted}; keep them alike"
            )
        pairs = zip(leaves, self._axes, strict=True)
        rows = [leaf.movedim(axis, 0).reshape(count, -1) for leaf, axis in pairs]
        return rows[0] if len(rows) == 1 else torch.cat([row.double() for row in rows], 1)

    def from_rows(self, rows: Tensor) -> Any:
        likes = list(_leaves(self._form))
        parts = rows.split([like.numel() for like in likes], 1)
        leaves = (
            part.reshape(-1, *like.movedim(axis, 0).shape[1:])
            .movedim(0, axis)
            .to(like, copy=True, memory_format=torch.contiguous_format)
            for part, like, axis in zip(parts, likes, self._axes, strict=True)
        )
        return _rebuilt(self._form, leaves)

    def replay(self, path: Path, steps: Tensor | slice) -> Tensor | None:
        """The memory before some steps of the flattened path, in a form that autograd can follow.

        This is truncated backpropagation through time. The policy is run again over each segment,
        which begins with its episode or with the path, and has at most `LONGEST_SEGMENT` steps.
        """
        if not self.remembers or path.memories is None:
            return None
        observations = path.observations.flatten(0, 1)
        times = torch.arange(path.costs.shape[1])
        since = times - (times * path.begins).cummax(1).values
        offsets = (since % LONGEST_SEGMENT).flatten()[steps]
        starts = torch.arange(len(observations))[steps] - offsets
        firsts, segments = starts.unique(return_inverse=True)
        stored = path.memories.flatten(0, 1)[firsts]
        memories: list[Any] = [self.restarted(stored, path.begins.flatten()[firsts])]
        for offset in range(int(offsets.max())):
            rows = (firsts + offset).clamp(max=len(observations) - 1)
            memories.append(self(observations[rows], memories[-1])[1])
        return torch.stack(memories)[offsets, segments]


def _leaves(memory: Any, form: Any = None) -> Iterator[Tensor]:
    """Its tensors. A dict with the keys of its counterpart in `form` gives them in that order."""
    if isinstance(memory, dict) and isinstance(form, dict) and memory.keys() == form.keys():
        memory = {name: memory[name] for name in form}
    if isinstance(memory, Tensor):
        yield memory
    elif isinstance(memory, tuple | list | dict):
        forms = iter(_parts(form))
        for part in _parts(memory):
            yield from _leaves(part, next(forms, None))
    else:
        raise InputError(
            f"a policy's memory must be a tensor, or a tuple, list or dict of them, not "
            f"{type(memory).__name__}"
        )


def _parts(memory: Any) -> Iterable[Any]:
    if isinstance(memory, dict):
        return memory.values()
    return memory if isinstance(memory, tuple | list) else ()


def _rebuilt(form: Any, leaves: Iterator[Tensor]) -> Any:
    if isinstance(form, Tensor):
        return next(leaves)
    if isinstance(form, dict):
        return {name: _rebuilt(part, leaves) for name, part in form.items()}
    parts = [_rebuilt(part, leaves) for part in form]
    return form._make(parts) if hasattr(form, "_make") else type(form)(parts)


def _batch_axis(of_one: Tensor, of_two: Tensor) -> int:
    """`nn.GRU` and `nn.LSTM` have it second."""
    for axis, sizes in enumerate(zip(of_one.shape, of_two.shape, strict=False)):
        if sizes == (1, 2):
            return axis
    raise InputError(
        f"each tensor of initial_memory(n) needs an axis of length n, but for n = 2 one has shape "
        f"{list(of_two.shape)}"
    )
