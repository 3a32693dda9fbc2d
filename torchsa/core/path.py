"""A batch of experience: what samplers make and estimators read."""

from collections.abc import Callable
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchsa.actions import ActionSpace, logged_space
from torchsa.core.errors import InputError
from torchsa.core.objective import Objective

_AXES = dict.fromkeys(["terminated", "truncated", "durations", "ages", "times", "scenarios"], 2)
_AXES |= {"constraint_costs": 3, "masks": 3, "memories": 3}


class Plan(NamedTuple):
    """How far to look ahead from some roots, and how often. Branches go round the roots in turn."""

    repeats: int
    horizon: int
    pause: int
    """An earlier step, at which the phantoms are reported as well."""
    watched: int
    """How many of the repeats that report holds."""
    values: Callable[[Tensor], Tensor] | None = None
    """A guess of the relative value of each row of a `Front`'s states."""


class Front(NamedTuple):
    """Where the phantoms stand at one moment. Those that have met share a state."""

    states: Tensor
    """``[rows, features]``."""
    rows: Tensor
    """``[branches, phantoms]``: each one's row of `states`."""
    weights: Tensor
    """What the discount has left of each; 0 once it needs no more steps."""


class Phantoms(NamedTuple):
    """What a simulator found by branching at some steps of a path."""

    costs: Tensor
    """``[kinds, branches, phantoms]``: each phantom's cost until its branch's phantoms met."""
    started: int
    unmet: int
    steps: int = 0
    """How many they took in all."""
    clock: Tensor | None = None
    """``[branches, phantoms]``: how much of the objective's clock each used."""
    front: Front | None = None
    work: float = 0.0
    """What their steps count for in a budget."""
    controls: Tensor | None = None
    """``[branches, phantoms]``: a part of the costs and the values ahead, whose mean is 0."""
    rate: Tensor | None = None
    """Each kind of cost per unit of the clock, if the path's own mean is not that."""
    idle: Tensor | None = None
    """``[roots, phantoms]``: first actions that do nothing, where only an episode's end counts."""

    def excess(self, path: "Path") -> Tensor:
        """Each phantom's costs beyond those of the first of its branch.

        A phantom that has used less of the clock will pay for the rest at the policy's own rate.
        """
        costs = self.costs
        if self.clock is not None and (self.clock != self.clock[:, :1]).any() and path.clock.any():
            rate = path.mean_costs().detach() if self.rate is None else self.rate
            costs = costs - rate[:, None, None] * self.clock
        return costs - costs[..., :1]

    def leading(self, branches: int) -> "Phantoms":
        """The totals of the earliest branches."""
        return self._along_branches(lambda totals: totals[..., :branches, :])

    def mean(self, roots: int) -> "Phantoms":
        """The mean totals at each root, where branches go round so many in turn."""
        return self._along_branches(lambda totals: totals.unflatten(-2, (-1, roots)).mean(-3))

    def _along_branches(self, change: Callable[[Tensor], Tensor]) -> "Phantoms":
        totals = (self.clock, self.controls)
        clock, controls = (None if each is None else change(each) for each in totals)
        return self._replace(costs=change(self.costs), clock=clock, controls=controls, front=None)


class Brancher(Protocol):
    """A simulator that can restart from the steps of one path."""

    def __call__(self, steps: Tensor, actions: Tensor, horizon: int | None) -> Phantoms:
        """At each of `steps` (flat indices), run one phantom for each of ``actions[branch]``.

        After its first action a phantom follows the path's policy. The phantoms of one branch
        share their random numbers.
        """


@runtime_checkable
class Restarter(Brancher, Protocol):
    """A brancher over a batched simulator, which can do more."""

    @property
    def attached(self) -> Callable[["Path"], "Path"]:
        """Gives the path with costs that have their gradient in the simulator's parameters."""

    def look_ahead(
        self, steps: Tensor, actions: Tensor, plan: Plan, greedy: bool
    ) -> tuple[Phantoms, Phantoms]:
        """The phantoms at the plan's pause and at its end, with their fronts."""

    def criterion(self, steps: int, greedy: bool) -> tuple[Tensor, int]:
        """Each kind of cost of the policy, from about so many steps; and the steps taken."""

    def slopes(self, steps: Tensor, actions: Tensor, horizon: int) -> tuple[Tensor, int]:
        """The derivatives of the costs ahead in the first actions, and the steps taken."""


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
    """``[chains, steps, actions]``: the actions that were allowed, if the system said so."""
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
    durations: Tensor | None = None
    """The time that each step took, if not 1."""
    time_limit: int | None = None
    """The objective ends after so many steps of an episode. It needs `ages`."""
    ages: Tensor | None = None
    """How many steps of its episode came before each step. With it, a truncation is final too."""
    times: Tensor | None = None
    """How much time did, by which each step is discounted. Under a time limit, `ages` will do."""
    memories: Tensor | None = None
    """``[chains, steps, numbers]``: the policy's memory before each step, if it has any."""
    scenarios: Tensor | None = None
    """Equal at the steps of episodes that had one seed. It needs `ages`."""

    def __post_init__(self) -> None:
        shape = self.costs.shape
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"a path's costs must have shape [chains, steps], not {list(shape)}")
        if self.time_limit is not None and (self.ages is None or self.discount is None):
            raise InputError("a path with a time_limit needs its ages, and a discount")
        for name, value in vars(self).items():
            if isinstance(value, Tensor) and value.shape[:2] != shape:
                raise InputError(
                    f"a path's {name} must start with the axes [chains, steps] = {list(shape)}, "
                    f"but has shape {list(value.shape)}"
                )
        for name, axes in _AXES.items():
            value = getattr(self, name)
            if value is not None and value.ndim != axes:
                raise InputError(
                    f"a path's {name} must have {axes} axes, but has shape {list(value.shape)}"
                )

    def on_host(self) -> "Path":
        """As estimators read it: on the CPU, and with no tensor that was made in inference mode."""
        copies = {
            name: value.to("cpu", copy=True)
            for name in self.__dataclass_fields__
            if isinstance(value := getattr(self, name), Tensor)
            and (value.device.type != "cpu" or value.is_inference())
        }
        return replace(self, **copies) if copies else self  # type: ignore[arg-type]

    @cached_property
    def space(self) -> ActionSpace:
        return self.action_space or logged_space(self.actions)

    @cached_property
    def objective(self) -> Objective:
        return Objective(self.discount, self.time_limit)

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
    def begins(self) -> Tensor:
        """Whether a step is known to be the first of its episode."""
        if self.ages is not None:
            return self.ages == 0
        return torch.nn.functional.pad(self.ends, (1, -1))

    @cached_property
    def final(self) -> Tensor:
        """Whether nothing counts after this step: its episode terminated, or ran out of time."""
        if self.ages is None:
            return self.stopped
        if self.time_limit is None:
            return self.ends
        return self.ends | (self.ages >= self.time_limit - 1)

    @property
    def weighted(self) -> bool:
        """Whether `weights` apply the discount."""
        return self.time_limit is not None or self.times is not None

    @cached_property
    def weights(self) -> Tensor:
        """What the discount leaves of each step since its episode began; or 1 if not `weighted`."""
        times = self.ages if self.times is None else self.times
        if not self.weighted or times is None:
            return torch.ones((), dtype=torch.float64).expand(self.costs.shape)
        return self.objective.survival ** times.double()

    @cached_property
    def weighted_costs(self) -> Tensor:
        return self.all_costs * self.weights if self.weighted else self.all_costs

    @cached_property
    def clock(self) -> Tensor:
        """What costs are divided by, so that every criterion is total cost over total clock."""
        clock = self.objective.clock(self.final, self.durations, self.ages)
        return clock * self.weights if self.weighted and self.time_limit is None else clock

    @cached_property
    def duration(self) -> float:
        """The total of `clock`: the time that passed, or the expected number of episodes."""
        if self.discount is None and self.durations is None:
            return float(self.costs.numel())
        total = self.clock.sum().item()
        if total == 0 and self.discount != 1:
            raise InputError("no time passed on this path; give the steps durations above 0")
        if total == 0:
            raise InputError(
                "no episode ended on this path, so its total cost is unknown; "
                "sample more steps, or use a discount below 1"
            )
        return total

    def mean_costs(self) -> Tensor:
        """The plain estimate of the criterion, one entry for each kind of cost."""
        return self.weighted_costs.sum((1, 2)) / self.duration


def closed_after(sampler: Any) -> AbstractContextManager[Any]:
    """A context that gives the sampler, and then closes any environments that it has made."""
    return closing(sampler) if hasattr(sampler, "close") else nullcontext(sampler)
