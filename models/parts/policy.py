"""A policy for a system of like parts, which all share its weights."""

import copy
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Independent, Normal

from torchsa.core.bounds import WIDEST
from torchsa.core.errors import InputError
from torchsa.core.networks import CLIP, Normalizer
from torchsa.models.parts.layout import Kind, Parts
from torchsa.models.parts.network import SharedNetwork
from torchsa.numerics.generators import new_generator

_FOLLOWING = 0.15
_FOLLOWED_UPDATES = 60
_DAMPING = 2
"""Of a series' level as an input. In full, it lets the network tell the series apart, and learn
each one's noise."""


class SharedPolicy(nn.Module):
    """Scores each part's decisions with one network, from that part's entries and the others'.

    Its size does not depend on the number of parts, and listing them in another order only reorders
    its decisions. Inputs are centred and scaled, alike for all parts. An amount is

        origin + unit (side + the network's output),

    where the origin is the allowed amount nearest to 0, the side is 1, -1 or 0 as the other amounts
    lie above it, below it or on both sides, and the unit is learned. On recorded data, amounts and
    the entries that follow them may be counted in a series' recent mean, if that does better.
    The parts then weigh in the means by that size.

    Any simulator with the same entries and decisions can run it, whatever its number of parts.

    Args:
        problem: a `FunctionSimulator` with `parts`, or with decisions that have a shape, a budget,
            bounds that follow the state, or several kinds.
        hidden: the width of the network. A multiple of 16 runs inside the compiled loop.
        network: a module of your own in its place. From ``[rows, parts, inputs]`` and the system's
            ``[rows, inputs]``, it gives ``[rows, parts, channels]`` and ``[rows, channels]``.
            The sizes are in ``problem.parts``, as `inputs`, `part_channels` and `system_channels`.
    """

    divisors: Tensor
    """For each entry of a part and then of the system, the level that divides it, or -1."""
    met_levels: Tensor
    """Those of the data that it was built for."""
    multipliers: Tensor
    """For each channel, the level that multiplies its unit, or -1."""

    def __init__(
        self,
        problem: Any,
        hidden: int = 16,
        *,
        network: nn.Module | None = None,
        seed: int | None = None,
    ) -> None:
        super().__init__()
        self.parts = parts = Parts(*problem) if isinstance(problem, tuple) else _parts_of(problem)
        self.log_units = nn.Parameter(_widest_units(parts).log().float())
        if network is None:
            network = SharedNetwork(parts, hidden, new_generator(seed))
        self.network = network
        own, common = parts.inputs
        self.register_buffer("divisors", torch.cat([parts.divisors, torch.full([common], -1)]))
        self.register_buffer("met_levels", parts.met_levels.clone())
        self.register_buffer("multipliers", torch.full([len(self.log_units)], -1))
        entries = parts.own.shape[1]
        self.own_normalizer = _Settling(own, slice(entries, entries + len(parts.floors)))
        self.common_normalizer = _Settling(common) if common else None

    def init_arguments(self) -> dict[str, Any]:
        arguments: dict[str, Any] = {"problem": tuple(self.parts)}
        if type(self.network) is SharedNetwork:
            return arguments | {"hidden": self.network.hidden}
        return arguments | {"network": self.network}

    def forward(self, observations: Tensor) -> Independent:
        parts = self.parts
        if observations.shape[1:] != (parts.size,):
            raise InputError(
                f"the policy takes {parts.size} numbers a row, not shape "
                f"{list(observations.shape)}; for another number of parts, use "
                "problem.controller(policy)"
            )
        observations = observations.to(self.log_units)
        levels = parts.levels(observations)
        own, common = parts.split(observations, levels, self.divisors, self.met_levels)
        if self.common_normalizer is not None:
            common = self.common_normalizer(common)
        inputs = [self.own_normalizer(own), common]
        if isinstance(self.network, SharedNetwork):
            sizes = levels[..., self.multipliers.amax(0, keepdim=True)]
            inputs.append(sizes / sizes.sum(1, keepdim=True))
        outputs = self.network(*inputs)
        self._check(outputs, own.shape[0])
        units = self.log_units.exp() * levels[..., self.multipliers]
        split = parts.part_channels
        units = parts.join(units[..., :split], units[..., split:].mean(1))
        origin, side = (each.to(own) for each in origins(parts))
        scores = origin + units * (side + parts.join(*outputs))
        return Independent(Normal(scores, 1.0, validate_args=False), 1, validate_args=False)

    def _check(self, outputs: Any, rows: int) -> None:
        parts = self.parts
        wanted = [[rows, parts.number, parts.part_channels], [rows, parts.system_channels]]
        found = outputs if isinstance(outputs, tuple) else [outputs]
        if (shapes := [list(getattr(each, "shape", ())) for each in found]) != wanted:
            raise InputError(f"the network must give a pair of shapes {wanted}, not {shapes}")

    @property
    def is_calibrated(self) -> bool:
        """Whether it has seen any inputs, and so has scales for them."""
        return bool(self.own_normalizer.count)

    def blocks(self) -> Tensor:
        """For each number of the parameters, in their order: the tower to which it belongs."""
        owners: dict[Tensor, int] = {}
        units = torch.zeros(len(self.log_units), dtype=torch.int64)
        for index, (kind, tower) in enumerate(self._towers()):
            units[kind.channels.start : kind.channels.stop] = index
            owners |= dict.fromkeys(tower.parameters(), index)
        blocks = (
            units if param is self.log_units else torch.full([param.numel()], owners.get(param, 0))
            for param in self.parameters()
            if param.requires_grad
        )
        return torch.cat(list(blocks))

    def parameter_groups(self, weight_decay: float = 0.5) -> list[dict[str, Any]]:
        """For `torch.optim.AdamW`: only the last layers of discrete decisions decay.

        Their scale changes no decision, so that adds no bias. Without it they may grow until no
        perturbation changes a decision, and then nothing more is learned.
        """
        discrete = (tower for kind, tower in self._towers() if not kind.are_amounts)
        decaying = [param for tower in discrete for param in tower.last_layer()]
        others = [param for param in self.parameters() if param not in set(decaying)]
        groups = (others, 0.0), (decaying, weight_decay)
        return [{"params": params, "weight_decay": decay} for params, decay in groups if params]

    def _towers(self) -> list[tuple[Kind, Any]]:
        if not isinstance(self.network, SharedNetwork):
            return []
        return list(zip(self.parts.kinds, self.network.towers, strict=True))

    def on(self, problem: Any) -> "SharedPolicy":
        """Itself, if it was built for these parts; or else a copy that has moved to them."""
        if self.parts is _parts_of(problem) or self.parts.matches(problem.parts):
            return self
        moved = copy.deepcopy(self)
        moved.move_to(problem)
        return moved

    @torch.no_grad()
    def move_to(self, problem: Any) -> None:
        """Serve another system of the same form from now on.

        An entry or an amount of the whole system is taken for a total over the parts, and rescaled,
        if its size in the two systems is nearer to their ratio than to 1.
        """
        old, new = self.parts, _parts_of(problem)
        if old is new:
            return
        if (form := _form(old)) != _form(new):
            raise InputError(
                f"the policy was built for {form}, but this system has {_form(new)}; give it the "
                "same entries, static features and decisions"
            )
        ratio = new.number / old.number

        def factors(before: Tensor, after: Tensor) -> Tensor:
            growth = (after / before).log()
            is_total = (growth - torch.tensor(ratio).log()).abs() < growth.abs()
            return torch.where(is_total, ratio, 1.0).to(self.log_units)

        if self.common_normalizer is not None:
            self.common_normalizer.rescale(factors(old.sizes, new.sizes))
        whole = slice(old.part_channels, None)
        self.log_units[whole] += factors(*(_widest_units(p)[whole] for p in (old, new))).log()
        self.parts = new


class _Settling(Normalizer):
    """Follows its input at first, forgetting that of an unstable policy. Then its pace is 1/n².

    The `damped` inputs are made smaller than the others.
    """

    updates: Tensor

    def __init__(self, size: int, damped: slice = slice(0)) -> None:
        super().__init__(size)
        self._damped = damped
        self.register_buffer("updates", torch.zeros((), dtype=torch.int64))

    def update(self, x: Tensor) -> None:
        """An outlier counts as the network sees it, or one run that ran away would blind it."""
        reach = CLIP * self.scale.where(self.variance > 0, torch.inf)
        super().update(x.clamp(self.mean - reach, self.mean + reach))

    def share(self, rows: int) -> float:
        self.updates += 1
        updates = self.updates.item()
        return 1.0 if updates == 1 else _FOLLOWING * min(1, _FOLLOWED_UPDATES / updates) ** 2

    def _set_scale(self) -> None:
        super()._set_scale()
        self.scale[self._damped] *= _DAMPING

    def rescale(self, factors: Tensor) -> None:
        self.mean *= factors
        self.scale *= factors
        self.variance *= factors.square()


def origins(parts: Parts) -> tuple[Tensor, Tensor]:
    """For each score, its origin and its side."""
    origin = torch.zeros_like(parts.low).clamp(parts.low, parts.high)
    return origin, (parts.low >= 0).double() - (parts.high <= 0).double()


def _widest_units(parts: Parts) -> Tensor:
    """For each channel, half the range of its scores; or 1 where they have no bound."""
    halves = (parts.high - parts.low) / 2
    halves = halves.where(halves < WIDEST, 1)
    count = parts.part_channels + parts.system_channels
    widest = halves.new_zeros(count).scatter_reduce(0, parts.channels, halves, "amax")
    return widest.where(widest > 0, 1)


def _parts_of(problem: Any) -> Parts:
    if not isinstance(getattr(problem, "parts", None), Parts):
        raise InputError(
            "a SharedPolicy needs a FunctionSimulator that declares its actions and parts; for "
            "this problem, use a DecisionPolicy"
        )
    return problem.parts


def _form(parts: Parts) -> str:
    """All that a network's shape and meaning depend on."""
    counts = (
        f"{len(kind.channels)} {'amounts' if kind.are_amounts else 'discrete scores'} for "
        f"{'each part' if kind.of_parts else 'the system'}"
        for kind in parts.kinds
    )
    return (
        f"{'parts' if parts.declared else 'a system without parts'} of {parts.state_entries} "
        f"entries and {parts.inputs[0]} inputs, with {parts.names} and {len(parts.floors)} levels; "
        f"{len(parts.common)} other entries; and {', '.join(counts)}"
    )
