"""What `train` returns."""

import pathlib
from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

from torch import Tensor, nn

from torchsa.io.tables import Table, with_error
from torchsa.models.scores.score import Score, limits_text, side_by_side


@dataclass(frozen=True, kw_only=True, repr=False)
class Trained(Score):
    """What `train` found: the `Score` of the learned policy, and how it got there."""

    policy: nn.Module = field(repr=False)
    """Sharpened to take its likeliest action, unless randomness is needed."""
    act: Callable[..., Tensor] = field(default=NotImplemented, repr=False)
    """``act(observations, mask=None)``: one allowed action a row. `value` is true of it."""
    optimum: float | None
    """The best value of any policy, for a model small enough to solve."""
    multipliers: list[float]
    """For each limit, what a unit of it costs: the saving if it were that much looser."""
    feasible: bool = field()
    method: str
    stopped: str = "iterations"
    """Why: ``"converged"``, ``"iterations"``, ``"seconds"`` or ``"until"``."""
    iterations: int
    steps: int
    """On the path."""
    simulated_steps: int = 0
    """Those, and the phantoms'."""
    seconds: float
    """Of training, without the final scoring."""
    logdir: pathlib.Path | None
    start_value: float | None = None
    """The value of the rule that was given as `start`, on the same noise."""
    start_score: Score | None = None
    """Its whole score."""
    saving: float | None = None
    """By how much the result is better than that rule."""
    saving_error: float | None = None
    training_value: float | None = None
    """On recorded data, the value on the periods that it was trained on. `value` is the test's."""

    def facts(self) -> dict[str, str]:
        facts = super().facts()
        if self.training_value is not None:
            facts["on the training periods"] = f"{self.training_value:.4g}"
        if self.optimum is not None:
            facts["optimum"] = f"{self.optimum:.6g}"
        return facts | self.against_rule() | self.effort()

    def against_rule(self) -> dict[str, str]:
        rule = self.start_score
        if rule is None or self.saving is None:
            return {}
        saving = with_error(self.saving, self.saving_error or 0.0)
        if not self.saving:
            saving = "none: training found nothing better"
        elif rule.value:
            saving += f", or {self.saving / abs(rule.value):.2%}"
        limits = f"; limits {limits_text(rule)}" if rule.verdicts else ""
        return {"your rule": rule.value_text() + limits, "saving": saving}

    def effort(self) -> dict[str, str]:
        trained = f"{self.simulated_steps:,} steps in {self.seconds:.1f} s"
        return {"method": self.method, "trained": trained}

    def tables(self) -> list[Table]:
        scores: dict[str, Score] = {"policy": self}
        if self.start_score is not None:
            scores["your rule"] = self.start_score
        return [Table((), list(self.facts().items())), *side_by_side(scores, self.multipliers)]

    def as_data(self) -> dict[str, Any]:
        """All but `policy` and `act`."""
        own = {each.name: getattr(self, each.name) for each in fields(self) if each.repr}
        own["logdir"] = self.logdir and str(self.logdir)
        own["start_score"] = self.start_score and self.start_score.as_data()
        return own | super().as_data()
