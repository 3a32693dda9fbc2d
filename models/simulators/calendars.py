"""Finding an observation's exogenous entries, which no action moves: a weekday, or a regime."""

import torch

from torchsa.actions import Randomness
from torchsa.core.policy import Policy
from torchsa.models.rollout.acting import Actor, Systems
from torchsa.models.rollout.dynamics import Dynamics
from torchsa.numerics.generators import new_generator

_PAIRS = 16
_PATIENCE = 48
"""Steps after which an entry that has not changed is taken to be constant."""
_MOST_VALUES = 400
"""A year of days."""
_MOST_CALENDARS = 4


@torch.no_grad()
def find_calendars(problem: Dynamics, policy: Policy) -> list[tuple[int, int, int]]:
    """The position, least value and greatest of each such entry, if it has a few whole values.

    Pairs of systems meet the same noise, and draw their actions apart from the random `policy`.
    """
    generator = new_generator(0)
    starts = problem.reset(_PAIRS, generator).repeat_interleave(2, 0)
    systems = Systems(Actor(problem, policy), starts)
    seen: list[torch.Tensor] = []
    unmoved = torch.tensor(True)
    for elapsed in range(min(problem.objective.time_limit or _MOST_VALUES, _MOST_VALUES + 1)):
        observations = problem.observe(systems.states).cpu().double()
        pairs = observations.reshape(len(observations) // 2, 2, -1)
        unmoved = unmoved & (pairs[:, 0] == pairs[:, 1].round()).all(0)
        seen += pairs[:, 0].aminmax(dim=0)
        if elapsed == _PATIENCE:
            unmoved &= torch.stack(seen).std(0) > 0
        if not unmoved.any():
            return []
        noise = problem.noise(len(pairs), generator).repeat_interleave(2, 0)
        try:
            step = systems.step(noise, Randomness(generator))
        except IndexError:  # random actions may lead where a trained policy never does
            break
        if step.ended is not None:
            going = ~step.ended.view(-1, 2).any(1)
            systems.keep(going.repeat_interleave(2).nonzero()[:, 0])
        if not len(systems.states):
            break
    least, greatest = torch.stack(seen).aminmax(dim=0)
    spans = greatest - least
    positions = (unmoved & (spans >= 2) & (spans < _MOST_VALUES - 1)).nonzero()[:, 0]
    widest = positions[spans[positions].argsort(descending=True, stable=True)][:_MOST_CALENDARS]
    return [(k, int(least[k]), int(greatest[k])) for k in widest.tolist()]
