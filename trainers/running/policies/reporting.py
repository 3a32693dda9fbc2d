"""A policy's picture and decisions, in a run's folder and in TensorBoard."""

import warnings

from torchsa.core.memory import has_memory
from torchsa.core.policy import Policy
from torchsa.io.storage import write_atomically
from torchsa.models.problem import Problem
from torchsa.trainers.running.run import Run

PICTURE_FILE = "policy.png"
DECISIONS_FILE = "decisions.csv"
_TAG = "policy"
_PREVIEW_SECONDS = (30, 300, 3000)
"""When a long run is drawn before its end. A picture takes about a second."""


class PolicyReport:
    """A run's pictures of its policy, drawn on the rank that `leads` if the run has a folder."""

    def __init__(self, run: Run, problem: Problem, seed: int, leads: bool) -> None:
        self._run = run
        self._problem = problem
        self._seed = seed
        self._folder = run.logdir if leads else None
        self._previews = [time for time in _PREVIEW_SECONDS if time > run.seconds]

    def preview_due(self) -> bool:
        """Never for a system that cannot branch, whose steps belong to the training."""
        if self._folder is None or not self._problem.can_branch or not self._previews:
            return False
        return self._run.seconds >= self._previews[0]

    def preview(self, policy: Policy) -> None:
        """To TensorBoard alone, since the files are of the policy that is returned."""
        self._previews.pop(0)
        self._draw(policy, final=False)

    def finish(self, policy: Policy) -> bytes | None:
        """The picture as a PNG, if there is one."""
        return self._draw(policy, final=True)

    def _draw(self, policy: Policy, final: bool) -> bytes | None:
        if self._folder is None or has_memory(policy):  # its actions are no function of a state
            return None
        from torchsa.trainers.running.plots import as_png
        from torchsa.trainers.running.policies import by_part, drawing, tables

        if final:  # files from before the run was resumed must not pass for the result
            for name in PICTURE_FILE, DECISIONS_FILE:
                (self._folder / name).unlink(missing_ok=True)
        try:
            with drawing.leaving_no_trace():
                seen = by_part.visits_of(self._problem, policy, self._seed)
                picture = as_png(drawing.policy_figure(seen))
                decisions = tables.decisions_csv(seen)
        except Exception as error:  # what was learned is worth more than its picture
            warnings.warn(f"the policy could not be drawn: {error}", stacklevel=4)
            return None
        self._run.image(_TAG, picture)
        if final:
            write_atomically(self._folder / PICTURE_FILE, picture)
            write_atomically(self._folder / DECISIONS_FILE, decisions.encode())
        return picture
