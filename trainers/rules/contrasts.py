"""Comparing policies and rules on the same noise."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from torchsa.core.errors import InputError
from torchsa.io.tables import Table, Tabulated, with_error
from torchsa.models.adapting import as_problem
from torchsa.models.scores.score import Score, limits_text, side_by_side


@dataclass(frozen=True, kw_only=True, repr=False)
class Compared(Score):
    """A `Score`, beside that of the first entry."""

    difference: float
    """Its value less the first entry's."""
    difference_error: float
    """The standard error of that. The noise that they share has cancelled."""

    def facts(self) -> dict[str, str]:
        difference = with_error(self.difference, self.difference_error, "+")
        return super().facts() | {"difference": difference}


class Comparisons(Tabulated, Mapping[str, Compared]):
    """Each entry's score by its name. It prints as a table."""

    def __init__(self, scores: dict[str, Compared], criterion: str) -> None:
        self._scores = scores
        self._criterion = criterion

    def __getitem__(self, name: str) -> Compared:
        return self._scores[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def tables(self) -> list[Table]:
        first = next(iter(self.values()))
        rows = [[str(name), *_cells(score, first)] for name, score in self.items()]
        header = ["", self._criterion, "difference", ""]
        if first.verdicts:
            header.append("limits")
            for row, score in zip(rows, self.values(), strict=True):
                row.append(limits_text(score))
        return [Table(header, rows), *side_by_side({str(k): score for k, score in self.items()})]


def _cells(score: Compared, first: Compared) -> list[str]:
    value = score.value_text()
    if score is first:
        return [value, "", ""]
    if not (score.settled and first.settled):
        return [value, f"{score.difference:+.4g}, unsettled", ""]
    share = f"{score.difference / abs(first.value):+.2%}" if first.value else ""
    return [value, with_error(score.difference, score.difference_error, "+"), share]


def compare_policies(
    problem: Any, policies: Mapping[str, Any], *, seed: int | None = 0, runs: int | None = None
) -> Comparisons:
    """Score policies and rules on the same noise, so that small differences show.

    One that breaks a limit is marked, and its `feasible` is False.

    Args:
        problem: whatever `train` takes.
        policies: by name: modules, rules, or results of `train` and `tune_rule`. Differences are
            from the first.
        runs: how many independent runs each gets. Four times as many halve the errors.

    >>> from torchsa.models import problems
    >>> shop = problems.LostSales()
    >>> result = compare_policies(shop, {"today": shop.rule, "four": lambda s: 0 * s[:, 0] + 4})
    >>> round(result["four"].difference, 1), result["four"].difference_error < 0.01
    (0.9, True)
    """
    if not isinstance(policies, Mapping) or not policies:
        raise InputError('pass the policies by name, as in {"today": rule, "learned": result}')
    problem = as_problem(problem)
    contrasts = problem.contrasts(list(policies.values()), seed=seed, runs=runs)
    scores = {
        name: Compared(
            **vars(contrast.second),
            difference=problem.in_own_sign(contrast.excess),
            difference_error=contrast.error,
        )
        for name, contrast in zip(policies, contrasts, strict=True)
    }
    return Comparisons(scores, problem.criterion)
