"""The contract between an emission, and the model and trainers that use it."""

import inspect
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm.emissions.observations import check_counts, spread
from torchsa.models.hmm.names import EMISSIONS
from torchsa.models.hmm.online import OnlineForm

LEAST_WEIGHT = 1e-10
"""A state with less than this many observations keeps its parameters."""
CANNOT_SAMPLE = "to be sampled, an emission needs a method sample(states, generator)"

FLOOR = 1e-5
"""The least deviation, as a share of the data's. With none, the likelihood has no maximum."""
_HALVINGS = 4


class Emission(nn.Module, ABC):
    """The distribution of an observation in each state of an `HMM`.

    A subclass needs `forward`, and `first_guess` for ``fit_hmm(y, states, emission=Subclass)``.
    The rest is optional. Keep parameters free of constraints: store the logarithm of a scale.

    For lags or covariates, `forward`, `first_guess` and any `maximise`, `sample` or `expected` take
    one more argument, named ``regressors``: ``[rows, lags + covariates]``.

    Args:
        num_states: how many states it has.
        event_shape: the shape of one observation.

    Attributes:
        support: what the class observes: ``"numbers"``, ``"counts"`` or ``"symbols"``.
        takes_vectors: if the class sets it, `fit_hmm` reads ``[steps, size]`` as one sequence of
            vectors. Otherwise each row is a sequence.
        regressors: how many it must be given, or None if it does not say.
    """

    support: ClassVar[Literal["numbers", "counts", "symbols"]] = "numbers"
    takes_vectors: ClassVar[bool] = False
    takes_listed_vectors: ClassVar[bool] = False
    """Whether such an array is a sequence of vectors at least when it stands in a list."""
    warm_up_restarts: ClassVar[int] = 4
    """First guesses in the rough fit from which `RecursiveMLE` starts."""

    event_shape: tuple[int, ...] = ()
    regressors: int | None = None
    labels: list[str] | None = None
    """The names of the symbols, if it observes symbols."""

    def __init__(self, num_states: int, event_shape: Sequence[int] = ()) -> None:
        super().__init__()
        self.num_states = num_states
        self.event_shape = tuple(event_shape)

    @abstractmethod
    def forward(self, y: Tensor) -> Tensor:
        """``[rows, states]`` log-densities of float64 rows. Gaps have been taken out of `y`."""

    def check(self, y: Tensor) -> None:
        """Refuse an observation that is not of this family, by its position. NaN is a gap."""
        if self.support == "counts":
            check_counts(y)

    def check_regressors(self, count: int) -> None:
        wanted = self.regressors
        if count and not self.takes_regressors():
            raise self.refusal_of_regressors()
        if wanted is not None and count != wanted:
            raise InputError(
                f"the emission has {wanted} regressors, but the lags and covariates give {count}; "
                "pass as many as it was fitted with (--covariate, or read(y, covariates=))"
            )

    @classmethod
    def takes_regressors(cls) -> bool:
        return len(inspect.signature(cls.forward).parameters) > 2

    @classmethod
    def with_regressors(cls) -> type["Emission"]:
        """The class that stands for this one when there are lags or covariates."""
        if not cls.takes_regressors():
            raise cls.refusal_of_regressors()
        return cls

    @classmethod
    def refusal_of_regressors(cls) -> InputError:
        names = (name for name, (kind, _) in EMISSIONS.items() if kind == cls.__name__)
        name = next(names, cls.__name__.removesuffix("Emission").lower())
        return InputError(
            f"the --emission {name} takes no --lags or --covariate (lags=, covariates=); use "
            "gaussian or student-t, or an emission with forward(y, regressors)"
        )

    def expected(self) -> Tensor | None:
        """``[states, ...]``: the centre of each state's observations, for a forecast."""
        return None

    def sample(self, states: Tensor, generator: torch.Generator) -> Tensor:
        """An observation for each entry of `states`. Only `HMM.sample` needs it."""
        raise InputError(CANNOT_SAMPLE)

    def describe(self) -> dict[str, Any]:
        """The parameters as lists, with one entry for each state."""
        return {name: param.tolist() for name, param in self.named_parameters()}

    def table(
        self, values: dict[str, Any], columns: Sequence[str], regressors: Sequence[str]
    ) -> dict[str, list[Any]]:
        """`describe`, or its errors, as a number for each state under each heading."""
        return per_column(values, columns)

    # Fitting to all the data at once

    @classmethod
    def first_guess(
        cls, y: Tensor, states: int, attempt: int, generator: torch.Generator
    ) -> "Emission":
        """A class method: a new emission from which to fit the rows `y`.

        `attempt` counts the restarts from 0. Draw from `generator`, so that they differ.
        """
        raise InputError(
            f"{cls.__name__} needs a class method first_guess(y, states, attempt, generator); "
            "add one, or fit an HMM in place of a number of states"
        )

    def maximise(self, y: Tensor, weights: Tensor, floor: Tensor) -> bool:
        """EM's M step: maximise Σ weights[row, state] log p(y[row] | state), in place.

        Returns whether a deviation was held at `floor`, which has an entry for each coordinate.
        Without this method the fit is by L-BFGS, which applies no floor.
        """
        raise NotImplementedError

    @property
    def has_m_step(self) -> bool:
        return type(self).maximise is not Emission.maximise

    def floor(self, y: Tensor) -> Tensor:
        """The least deviation that `maximise` may give each coordinate."""
        return FLOOR * spread(y)

    def why_floored(self, y: Tensor, columns: Sequence[str]) -> str:
        """The cause and the fix. `columns` may name the coordinates."""
        return "it holds only equal values. Try fewer states"

    def floored_parameters(self) -> set[str]:
        """The parameters that L-BFGS must leave alone once `maximise` has met the floor."""
        return set()

    def units(self) -> dict[str, Tensor]:
        """By name, the scale on which L-BFGS steps a parameter that is in the data's unit."""
        return {}

    def free_parameters(self) -> int:
        """How many the AIC and BIC count. By default, every entry that is trained."""
        return trained_entries(self)

    def levels(self) -> Tensor:
        """A number for each state, by which a fit sorts them. By default they are not sorted."""
        return torch.arange(self.num_states)

    @torch.no_grad()
    def reorder(self, order: Tensor) -> None:
        """Make state ``order[k]`` state k. By default, in each parameter with a row a state."""
        for param in self.parameters():
            if param.shape[:1] == (self.num_states,):
                param.copy_(param[order])

    # Learning from a stream, in the compiled loop of `RecursiveMLE`

    def online_form(self) -> OnlineForm:
        """The parameters, their limits and their score, as the compiled loop takes them."""
        raise NotImplementedError

    @classmethod
    def has_online_form(cls) -> bool:
        """An inherited one does not count, since a subclass may have changed the density."""
        return cls is not Emission and "online_form" in vars(cls)

    def online_inputs(self, y: Tensor) -> Tensor:
        """``[rows, size]``: what its compiled score reads."""
        return y.reshape(len(y), math.prod(y.shape[1:]))

    def parameter_rows(self) -> Tensor:
        """``[states, width]``: each state's parameters side by side. Shared ones are repeated."""
        blocks = [param.reshape(len(param), -1) for param in self.parameters()]
        return torch.cat([block.expand(self.num_states, -1) for block in blocks], 1)

    def set_parameter_rows(self, rows: Tensor) -> None:
        """The inverse of `parameter_rows`."""
        params = list(self.parameters())
        blocks = rows.split([param[0].numel() for param in params], 1)
        for param, block in zip(params, blocks, strict=True):
            assign([param], [block[: len(param)].reshape(param.shape)])

    def keep_possible(self, share: float) -> None:
        """After a fit to a stream's first rows, give `share` to whatever they happened to lack."""


def trained_entries(module: nn.Module) -> int:
    return sum(param.numel() for param in module.parameters() if param.requires_grad)


def normalised(counts: Tensor, otherwise: Tensor) -> Tensor:
    """Expected counts as rows of probabilities. A row with no weight is taken from `otherwise`."""
    total = counts.sum(-1, keepdim=True)
    return (counts / total).where(total > LEAST_WEIGHT, otherwise)


def newton_step(
    likelihood: Callable[[Tensor], Tensor], logs: Tensor, bounds: tuple[float, float]
) -> Tensor:
    """For the logarithms of shape parameters, each with a likelihood of its own.

    The derivatives are differences. A step is at most 1, and is halved until it gains.
    """
    start = logs.detach().clamp(*bounds)
    below, best, above = (likelihood(start + offset) for offset in (-0.01, 0, 0.01))
    slope = (above - below) / 0.02
    bend = (2 * best - above - below) / 0.01**2
    step = (slope / bend).where(bend > 0, slope.sign()).clamp(-1, 1)
    found = start
    for _ in range(_HALVINGS):
        tried = (start + step).clamp(*bounds)
        gains = likelihood(tried) >= best
        found = tried.where(gains, found)
        if gains.all():
            break
        step = step.where(gains, step / 2)
    return found


def per_column(parameters: dict[str, Any], columns: Sequence[str]) -> dict[str, list[Any]]:
    """Parameters of ``[states]`` or ``[states, columns]``, with a heading for each column."""
    table = {}
    for name, values in parameters.items():
        by_column = np.reshape(values, (len(values), -1)).T
        for column, entries in zip(columns, by_column.tolist(), strict=True):
            heading = name if len(columns) == 1 else f"{name} {column}"
            table[heading] = entries
    return table


def smoothed(probabilities: Tensor, share: float) -> Tensor:
    """Each row, mixed with a `share` of the uniform distribution."""
    return probabilities * (1 - share) + share / probabilities.shape[-1]
