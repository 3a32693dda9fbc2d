"""The simulated runs from which a score is worked out."""

from typing import NamedTuple

from torch import Tensor

from torchsa.analysis.paired import Difference


class StepSample(NamedTuple):
    """The numbers of some single steps, for their quantiles."""

    values: Tensor
    """``[steps, columns]``."""
    runs: Tensor
    """Of each step. Those of different runs are independent."""


class Runs(NamedTuple):
    """The runs of one policy. They are independent, unless they have `clusters`."""

    costs: Tensor
    """``[runs, columns]``: the cost, each constraint's, and then any numbers of a step's info.
    Their mean is the estimate, and their spread gives its error."""
    totals: Tensor | None = None
    """Each episode's cost without the discount."""
    doubt: str | None = None
    """Why the estimate of the cost or of a constraint may be biased."""
    steps: int = 0
    """For the long-run average, how long they were."""
    clusters: int = 0
    """For recorded data: the rows are not independent, but the blocks of time of so many series."""
    taken: int = 0
    """The steps of all of them."""
    unsettled: Tensor | None = None
    """For each column, whether its error bar is in doubt."""
    sample: StepSample | None = None

    def error(self, values: Tensor) -> float:
        """The standard error of the mean of a number for each row."""
        if self.clusters:
            return Difference.of_cells(values.reshape(self.clusters, -1)).error
        return Difference.of(values).error

    def errors(self, columns: Tensor) -> Tensor:
        """The standard error of each mean of ``[runs, columns]``."""
        return columns.new_tensor(list(map(self.error, columns.detach().cpu().T)))


def ratio_terms(costs: Tensor, times: Tensor) -> Tensor:
    """Each row's term in the delta method, for the ratio of the mean costs to the mean time.

    The terms' mean is the ratio, and their spread gives its standard error.
    """
    rate = costs.mean(0) / times.mean()
    return rate + (costs - rate * times) / times.mean()
