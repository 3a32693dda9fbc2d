"""The gradient in a simulator's own parameters, which a path is sampled without."""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.core.graphs import leaves
from torchsa.core.path import Path
from torchsa.core.surrogate import first_order

if TYPE_CHECKING:
    from torchsa.models.simulators.simulation import Simulation


class OwnParameters:
    """The tensors in a simulator that require a gradient, as a trial step finds them.

    One that enters only the cost gets its gradient, by a replay of the path.

    Attributes:
        in_costs: whether the cost has any.
        in_dynamics: those on which states, noise, observations or durations depend. A backward
            pass that would reach one raises.
    """

    def __init__(self, problem: "Simulation") -> None:
        self._problem = problem
        self.in_costs = False
        self.in_dynamics: list[Tensor] = []
        try:
            with torch.enable_grad():
                states, noise, step = problem.trial_step()
                moved = [noise, step.reached, problem.observe(states), step.durations]
        except RuntimeError:  # it leaves torch, as by numpy(), and so has no gradient to lose
            return
        self.in_costs = step.costs.requires_grad
        self.in_dynamics = leaves(*(part for part in [states, *moved] if part is not None))

    def attached(self, states: Tensor, noise: Tensor | None, path: Path) -> Path:
        """The path that took these steps, with costs whose backward pass reaches the parameters."""
        if not (self.in_costs or self.in_dynamics):
            return path
        costs = path.all_costs.movedim(0, -1)
        if noise is not None:
            steps = (part.flatten(0, 1) for part in (states, path.actions, noise))
            replayed = self._problem.apply(*steps).costs.cpu().view(costs.shape)
            costs = costs + (replayed - replayed.detach())
        costs = costs + first_order(torch.zeros(()), self.in_dynamics, self._refuse)
        constraints = None if path.constraint_costs is None else costs[..., 1:]
        return replace(path, costs=costs[..., 0], constraint_costs=constraints)

    def _refuse(self, _: Tensor) -> list[Tensor]:
        raise InputError(
            f"{self._problem.name}'s states depend on a tensor that requires a gradient, which a "
            "path cannot give; freeze it with requires_grad_(False), make it part of the action, "
            "or use SPSA"
        )
