"""How good a policy is, and how that is shown."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from torchsa.io.tables import Table, Tabulated, with_error
from torchsa.models.scores.limits import Limit, Verdict
from torchsa.models.scores.metrics import Metric, entry_names

_SHOWN_GROUPS = 60


class Unsettled(UserWarning):
    """A score may be further from the truth than its error bar says."""


@dataclass(frozen=True, repr=False)
class Score(Tabulated):
    """How good a policy is, by the problem's criterion and in its own sign."""

    value: float
    standard_error: float
    """0 if the value is exact."""
    constraints: list[float]
    """The value for each limit."""
    constraint_errors: list[float]
    mean_return: float | None = None
    """An episode's total without the discount, where episodes are simulated to their end."""
    settled: bool = True
    """False, with a warning, if the value may be further from the truth than its error says."""
    doubt: str | None = None
    """Why, if it has not settled."""
    _: KW_ONLY
    metrics: dict[str, Metric] = field(default_factory=dict)
    """One for each entry of a step's info."""
    verdicts: tuple[Verdict, ...] = ()
    """One for each limit."""
    feasible: bool = True
    """Whether every limit is kept."""
    criterion: str = "value"

    def warn(self) -> None:
        if self.doubt is not None:
            warnings.warn(f"the score has no true error bar: {self.doubt}", Unsettled, stacklevel=3)

    def value_text(self) -> str:
        return _shown(self.value, self.standard_error, self.settled)

    def facts(self) -> dict[str, str]:
        facts = {self.criterion: self.value_text()}
        if self.verdicts:
            facts["limits"] = limits_text(self)
        return facts

    def tables(self) -> list[Table]:
        return [Table((), list(self.facts().items())), *side_by_side({"value": self})]

    def as_data(self) -> dict[str, Any]:
        """The fields of a `Score`, for JSON, which has no NaN."""
        data = {each.name: getattr(self, each.name) for each in fields(Score)}
        data["constraints"] = values = [x if math.isfinite(x) else None for x in self.constraints]
        data["metrics"] = {name: metric.as_data() for name, metric in self.metrics.items()}
        data["verdicts"] = [
            each._asdict() | {"value": value, "kept": each.kept}
            for each, value in zip(self.verdicts, values, strict=True)
        ]
        return data


class Contrast(NamedTuple):
    """The scores of two policies, and how they differ."""

    first: Score
    second: Score
    excess: float
    """What the second costs beyond the first."""
    error: float
    """The standard error of `excess`."""


def limits_text(score: Score) -> str:
    broken = sum(not each.kept for each in score.verdicts)
    past = sum(each.is_past for each in score.verdicts)
    if broken:
        return f"{broken} of {len(score.verdicts)} BROKEN"
    return f"{past} of {len(score.verdicts)} past the bound, within its error" if past else "kept"


def side_by_side(scores: Mapping[str, Score], multipliers: Sequence[float] = ()) -> list[Table]:
    """The limits and the metrics of some scores on one problem, with a column for each score."""
    first = next(iter(scores.values()))
    limits = [
        [own[0].name, str(Limit(*own[0][:3])), *map(str, own)]
        for own in zip(*(score.verdicts for score in scores.values()), strict=True)
    ]
    for row, multiplier in zip(limits, multipliers, strict=False):
        row.append(f"{multiplier:.3g}")
    header = ["limit", "", *scores, *["a unit of it costs"] * bool(multipliers)]
    limited = {each.name for each in first.verdicts}
    metrics = [
        row
        for name in first.metrics
        for row in _metric_rows(name, [score.metrics[name] for score in scores.values()])
        if row[0] not in limited
    ]
    return [Table(header, limits, "Limits"), Table(["metric", *scores], metrics, "Metrics")]


def _metric_rows(name: str, metrics: list[Metric]) -> Iterator[list[str]]:
    names = entry_names(name, np.shape(metrics[0].value))
    for entry, label in enumerate(names[:_SHOWN_GROUPS]):
        cells = (
            _shown(np.take(each.value, entry), np.take(each.standard_error, entry), each.settled)
            for each in metrics
        )
        yield [label, *cells]
    if len(names) > _SHOWN_GROUPS:
        yield [f"and {len(names) - _SHOWN_GROUPS:,} more of {name}", *[""] * len(metrics)]
    if names == [name] and not all(map(_is_ratio_or_flag, metrics)):
        quantiles = [f"{each.quantile(0.95):.4g}" for each in metrics]
        yield [f"{name}, 95% quantile of a step", *quantiles]


def _is_ratio_or_flag(metric: Metric) -> bool:
    return metric.sample is None or bool(np.isin(metric.sample[0], (0, 1)).all())


def _shown(value: float, error: float, settled: bool) -> str:
    return with_error(value, error) if settled else f"{value:.4g}, unsettled"
