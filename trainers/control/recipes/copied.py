"""The recipe for environments whose phantoms are deep copies."""

from torch import Tensor

from torchsa.core.path import Path
from torchsa.estimators.weak_derivative import WeakDerivative
from torchsa.trainers.control.gradients import PathGradient
from torchsa.trainers.control.learner import Batches, Job, Learner, usual_batches
from torchsa.trainers.control.policy_gradient import PolicyGradient
from torchsa.trainers.control.steppers.base import natural_stepper

_BATCH_STEPS = 1024
"""The path only supplies the states to branch from, and is stepped again to reach them."""
_HORIZON = 100
_PHANTOM_STEPS = 16_000
"""In one batch. Each is a call of Python code, so these set the time that a run takes."""
_COPY_STEPS = 15
"""A deep copy of a small environment takes about as long as this many of its steps."""
_LEAST_BRANCHES = 8
_TABLE_RATE = 0.2


def copied_phantoms(job: Job) -> Learner:
    """Coupled phantoms, which look ahead until the discount leaves 5% or for `_HORIZON` steps."""
    problem = job.problem
    horizon = int(min(problem.objective.steps_until(0.05), _HORIZON))
    batches = usual_batches(problem, job.batch_steps or _BATCH_STEPS)
    source = _BudgetedBranches(job, batches, horizon)
    return PolicyGradient(source, natural_stepper(job, _TABLE_RATE))


class _BudgetedBranches(PathGradient):
    """Where episodes end soon, phantoms are short, so the next batch can afford more of them."""

    def __init__(self, job: Job, batches: Batches, horizon: int) -> None:
        super().__init__(job, batches, WeakDerivative("coupled", horizon=horizon))
        self._budget = _PHANTOM_STEPS * self.batch_steps / _BATCH_STEPS
        self.estimator.state["phantom_length"] = float(horizon)

    def estimate(self, iteration: int) -> tuple[Tensor, Path]:
        estimator = self.estimator
        phantoms = self._budget / (estimator.state["phantom_length"] + _COPY_STEPS)
        branches = int(phantoms / self.job.problem.action_space.phantom_count)
        estimator.branches = max(_LEAST_BRANCHES, branches)
        before = estimator.simulated_steps
        result = super().estimate(iteration)
        estimator.state["phantom_length"] = (estimator.simulated_steps - before) / estimator.started
        return result
