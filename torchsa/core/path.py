"""A batch of experience: what samplers make and estimators read."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsa.actions import ActionSpace, logged_space
from torchsa.core.errors import InputError
from torchsa.core.objective import Objective


class Phantoms(NamedTuple):
    """What a simulator found by branching at some steps of a path."""

    costs: Tensor
    """``[kinds, branches, phantoms]``: each phantom's cost until its branch's phantoms met."""
    started: int
    unmet: int


class Brancher(Protocol):
    """A simulator that can restart from the steps of one path."""

    def __call__(self, steps: Tensor, actions: Tensor, horizon: int | None) -> Phantoms:
        """At each of `steps` (flat indices), run one phantom for each of ``actions[branch]``.

        After its first action a phantom follows the path's policy. The phantoms of one branch
        share their random numbers.
        """


@dataclass(frozen=True)
class Path:
    """Steps taken by one or more chains. Every tensor starts with the axes ``[chains, steps]``.

    Build one yourself to estimate a gradient from your own logs: the first four fields suffice
    for the long-run average cost, with `num_states` if the observations number the states.
    """

    observations: Tensor
    actions: Tensor
    costs: Tensor
    next_observations: Tensor
    """What each step led to, before any reset."""
    terminated: Tensor | None = None
    """The episode ended here, and nothing follows."""
    truncated: Tensor | None = None
    """The episode was cut here, though it could have gone on."""
    constraint_costs: Tensor | None = None
    """``[chains, steps, limits]``."""
    masks: Tensor | None = None
    """``[chains, steps, actions]``: the actions that were allowed, if a live system said so."""
    discount: float | None = None
    """None for the long-run average cost."""
    restarts: bool = False
    """Episodes are cut at random, at the rate 1 - discount, so plain sums are discounted ones."""
    num_states: int | None = None
    """Set when observations are whole numbers below it. The policy is then evaluated only once."""
    markov: bool = True
    """Whether an observation tells all that matters for the future."""
    branch: Brancher | None = None
    seed: int = 0
    """For an estimator's own random choices."""
    action_space: ActionSpace | None = None
    """Set by a sampler. Without it, floats are real actions and integers are numbered ones."""

    def __post_init__(self) -> None:
        shape = self.costs.shape
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"a path's costs must have shape [chains, steps], not {list(shape)}")
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.shape[:2] != shape:
                raise InputError(
                    f"a path's {name} must start with the axes [chains, steps] = {list(shape)}, "
                    f"but has shape {list(value.shape)}"
                )

    @cached_property
    def space(self) -> ActionSpace:
        return self.action_space or logged_space(self.actions)

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.discount)

    @cached_property
    def all_costs(self) -> Tensor:
        """``[kinds, chains, steps]`` in float64: the cost, then each constraint's cost."""
        costs = self.costs.double()[None]
        if self.constraint_costs is None:
            return costs
        return torch.cat([costs, self.constraint_costs.double().movedim(-1, 0)])

    @cached_property
    def stopped(self) -> Tensor:
        """`terminated`, all False if it is absent."""
        if self.terminated is None:
            return torch.zeros_like(self.costs, dtype=torch.bool)
        return self.terminated.bool()

    @cached_property
    def ends(self) -> Tensor:
        """Whether the next step belongs to a new episode."""
        return self.stopped if self.truncated is None else self.stopped | self.truncated.bool()

    @cached_property
    def clock(self) -> Tensor:
        """What costs are divided by, so that every criterion is total cost over total clock."""
        return self.objective.clock(self.stopped)

    @cached_property
    def duration(self) -> float:
        """The total of `clock`: the number of steps, or the expected number of episodes."""
        if self.discount is None:
            return float(self.costs.numel())
        if (total := self.clock.sum().item()) == 0:
            raise InputError(
                "no episode ended on this path, so its total cost is unknown; "
                "sample more steps, or use a discount below 1"
            )
        return total

    def mean_costs(self) -> Tensor:
        """The plain estimate of the criterion, one entry for each kind of cost."""
        return self.all_costs.sum((1, 2)) / self.duration
