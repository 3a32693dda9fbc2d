"""When `train` stops."""

from collections.abc import Callable

import torch
from torch import nn

from torchsa.trainers.control.finishing import make_sharp
from torchsa.trainers.control.learner import Job, Learner
from torchsa.trainers.running.run import Run

_REASONS = ("iterations", "seconds", "converged", "until")
"""Where several hold, the last is given."""


class Stopping:
    """A number of `iterations` is run to its end. Otherwise the learner says when it is done.

    Attributes:
        iterations: the most batches, if there is a most.
        reason: why the run has stopped.
    """

    def __init__(
        self,
        job: Job,
        learner: Learner,
        run: Run,
        iterations: int | None,
        seconds: float | None,
        until: Callable[[nn.Module], bool] | None,
    ) -> None:
        self._job = job
        self._learner = learner
        self._run = run
        self._until = until
        self._counted = iterations is not None
        is_timed = seconds is not None and learner.open_ended
        self.iterations = iterations or (None if is_timed else learner.iterations)
        self._seconds = seconds
        self._reason = "iterations"

    def __call__(self) -> bool:
        if self._until is not None and self._until(self._candidate()):
            self._reason = "until"
        elif not self._counted and self._learner.converged:
            self._reason = "converged"
        elif self._seconds is not None and self._run.seconds >= self._seconds:
            self._reason = "seconds"
        else:
            return False
        return True

    def _candidate(self) -> nn.Module:
        """The policy as it would be returned now."""
        policy = self._learner.learned()
        if self._learner.likeliest and not self._job.problem.action_space.is_decoded:
            make_sharp(policy, self._job.problem.glimpse(policy, self._job.seed, steps=4))
        return policy

    @property
    def reason(self) -> str:
        """Under torchrun, one rank's reason stops them all."""
        every = self._job.ranks.stack(torch.tensor(_REASONS.index(self._reason)))
        return _REASONS[int(every.max())]
