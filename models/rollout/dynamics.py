"""What a rollout asks of a simulator."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsa.actions import ActionSpace
from torchsa.core.objective import Objective
from torchsa.models.functions.prepared import CompiledStep
from torchsa.models.scores.info import Weighting


class Step(NamedTuple):
    """What one step did to a batch of systems."""

    actions: Tensor
    reached: Tensor
    costs: Tensor
    """``[rows, kinds]``, in float64."""
    ended: Tensor | None
    """None if the simulator's episodes never terminate."""
    durations: Tensor | None
    """None if every step takes one unit of time."""

    def on_host(self) -> "Step":
        """With all but the actions and the states on the CPU."""
        accounts = (None if part is None else part.cpu() for part in self[3:])
        return Step(self.actions, self.reached, self.costs.cpu(), *accounts)


class Dynamics(Protocol):
    """A batch of systems that can be stepped from any states. A `Simulation` is one."""

    name: str
    weighting: Weighting
    timed: bool
    terminates: bool

    @property
    def kinds(self) -> int:
        """The columns of the `weighting`, each of which a rollout sums."""

    @property
    def objective(self) -> Objective: ...

    @property
    def action_space(self) -> ActionSpace: ...

    @property
    def compiled_step(self) -> CompiledStep | None:
        """The step of one system, if a compiled loop can call it."""

    @property
    def compiled_system(self) -> CompiledStep | None:
        """That, with what observes and masks, if all of them are compiled."""

    @property
    def step_work(self) -> float:
        """What a step counts for in a budget of work, where a small batched step counts 1."""

    def reset(self, count: int, generator: torch.Generator) -> Tensor: ...
    def noise(self, count: int, generator: torch.Generator) -> Tensor: ...
    def observe(self, state: Tensor) -> Tensor: ...
    def masks(self, states: Tensor) -> Tensor | None: ...
    def apply(self, states: Tensor, actions: Tensor, noise: Tensor) -> Step: ...
