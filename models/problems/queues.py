"""Standard problems of scheduling in queueing networks, each with its textbook rule.

Both are from Dai and Gluzman, "Queueing Network Controls via Deep Reinforcement Learning" (2022).
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsa.core.checks import integer, positive

_OUTSIDE = -1


class _MulticlassNetwork:
    """Exponential times, seen at the ticks of one clock that runs at the sum of all the rates.

    At each tick one event is drawn: an arrival, or the end of a service, which happens only if
    that class is being served. The state is the jobs of each class, and the cost is their number.

    Args:
        events: each is its rate, the class that a job leaves, and the class that it joins.
    """

    def __init__(self, events: Sequence[tuple[float, int, int]]) -> None:
        rates, sources, targets = (torch.tensor(column) for column in zip(*events, strict=True))
        self._classes = int(sources.max()) + 1
        self.observation_names = tuple(f"class {k} jobs" for k in range(self._classes))
        self._edges = rates.cumsum(0)[:-1] / rates.sum()
        one_job = torch.eye(self._classes + 1)[:, :-1]  # the last row stands for the outside
        self._changes = one_job[targets] - one_job[sources]
        self._arrivals = sources == _OUTSIDE
        self._sources = sources.clamp(min=0)

    def reset(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.zeros(n, self._classes)

    def noise(self, n: int, generator: torch.Generator) -> Tensor:
        return torch.searchsorted(self._edges, torch.rand(n, generator=generator))

    def step(self, jobs: Tensor, action: Tensor, event: Tensor) -> tuple[Tensor, Tensor]:
        source = self._sources.index_select(0, event)
        waiting = jobs.gather(1, source[:, None])[:, 0] > 0
        happens = self._arrivals.index_select(0, event) | (waiting & self._serves(action, source))
        return jobs + self._changes.index_select(0, event) * happens[:, None], jobs.sum(1)

    def _serves(self, action: Tensor, job_class: Tensor) -> Tensor:
        raise NotImplementedError


class CrissCross(_MulticlassNetwork):
    """The criss-cross queueing network.

    One station serves class 0 (action 0) or class 2 (action 1), at rate 2, and never idles.
    Class 0 then becomes class 1 at a second station, and class 2 leaves.

    Args:
        arrival: the rate of each of classes 0 and 2.
        second_service: the second station's rate.
        safety_stock: the `rule` feeds the second station while it has fewer jobs than this.
    """

    num_actions = 2
    action_names = ("serve class 2",)

    def __init__(
        self, arrival: float = 0.6, second_service: float = 1.5, *, safety_stock: int = 1
    ) -> None:
        arrival = positive(arrival, "arrival")
        second = positive(second_service, "second_service")
        arrivals = [(arrival, _OUTSIDE, 0), (arrival, _OUTSIDE, 2)]
        super().__init__([*arrivals, (2.0, 0, 1), (second, 1, _OUTSIDE), (2.0, 2, _OUTSIDE)])
        self.safety_stock = integer(safety_stock, "safety_stock", least=0)

    def _serves(self, action: Tensor, job_class: Tensor) -> Tensor:
        return (job_class == 1) | (job_class == 2 * action)

    def action_mask(self, jobs: Tensor) -> Tensor:
        waiting = jobs[:, ::2] > 0
        waiting[:, 0] |= ~waiting[:, 1]
        return waiting

    def rule(self, jobs: Tensor) -> Tensor:
        """Class 2 goes first, unless the second station is about to run out of work."""
        feeds = (jobs[:, 0] > 0) & (jobs[:, 1] < self.safety_stock)
        return (~feeds & (jobs[:, 2] > 0)).long()


class SixClass(_MulticlassNetwork):
    """A re-entrant queueing network with six classes of job.

    Two stations at 90% load each pick one of three classes: 0 to 2, and 3 to 5.
    One route is 0, 3, 1, 4, and the other 2, 5. A service may be interrupted.
    """

    num_actions = (3, 3)
    action_names = ("pick of classes 0 to 2", "pick of classes 3 to 5")

    def __init__(self) -> None:
        arrivals = [(9 / 140, _OUTSIDE, 0), (9 / 140, _OUTSIDE, 2)]
        first_station = [(1 / 8, 0, 3), (1 / 2, 1, 4), (1 / 4, 2, 5)]
        second_station = [(1 / 6, 3, 1), (1 / 7, 4, _OUTSIDE), (1.0, 5, _OUTSIDE)]
        super().__init__(arrivals + first_station + second_station)

    def _serves(self, action: Tensor, job_class: Tensor) -> Tensor:
        return (job_class == action[:, 0]) | (job_class == 3 + action[:, 1])

    def action_mask(self, jobs: Tensor) -> Tensor:
        """A station with no work may pick any class."""
        waiting = jobs.unflatten(1, (2, 3)) > 0
        idle = ~waiting.any(2, keepdim=True)
        return (waiting | idle).flatten(1)

    def rule(self, jobs: Tensor) -> Tensor:
        """Last buffer first served."""
        waiting = jobs.unflatten(1, (2, 3)) > 0
        return torch.where(waiting[..., 2], 2, waiting[..., 1].long())
