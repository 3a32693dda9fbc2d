"""The hidden Markov model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.analysis.chains import stationary_distribution
from torchsa.core.checks import as_distributions, check_shape, check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm import inference, recursions
from torchsa.models.hmm.emissions.base import Emission, trained_entries
from torchsa.models.hmm.sequences import Sequences
from torchsa.models.policies.parametrizations import by_name
from torchsa.numerics.generators import new_generator
from torchsa.numerics.random import streams

MAX_STATES = 2000
"""Every row costs states² operations, which is four million here."""


class HMM(nn.Module):
    """A Markov chain that is seen only through what each state emits.

    Its methods take one sequence, or a list of sequences of any lengths. NaN marks a gap, across
    which the chain moves on. A new model starts anywhere, and stays put nine times in ten.

    Args:
        emission: an `Emission`, or any module from ``[rows, ...]`` observations to
            ``[rows, states]`` log-densities.
        parametrization: of the start and the transitions, ``"exponential"`` or ``"spherical"``.
        stationary: the start is the chain's stationary distribution, and no parameter.
        lags: how many earlier observations the emission is given, before any covariates. It is
            then called with a second argument, ``[rows, lags + covariates]``. The chain starts
            after the first so many rows, whose results are NaN, or -1 for a state.

    >>> from torchsa.models import GaussianEmission
    >>> emission = GaussianEmission([0, 3], 1)
    >>> hmm = HMM.from_probabilities([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], emission)
    >>> round(hmm.log_prob([0, float("nan"), 3]).item(), 6), hmm.viterbi([0, 0.5, 3]).tolist()
    (-4.209842, [0, 0, 1])
    """

    emission: Any
    lags = 0

    def __init__(
        self,
        num_states: int,
        emission: nn.Module,
        parametrization: str = "exponential",
        *,
        stationary: bool = False,
        lags: int = 0,
    ) -> None:
        super().__init__()
        states = integer(num_states, "num_states", most=MAX_STATES)
        if not isinstance(emission, nn.Module):
            raise InputError("emission must be a module, such as GaussianEmission(mean, std)")
        if isinstance(emission, Emission) and emission.num_states != states:
            raise InputError(
                f"the chain has {states} states, but the emission has {emission.num_states}"
            )
        self.num_states = states
        self.emission = emission
        self.lags = integer(lags, "lags", least=0)
        self.parametrization = by_name(parametrization)
        self._options = {"parametrization": parametrization, "stationary": stationary}
        uniform = torch.full((states,), 1 / states, dtype=torch.float64)
        sticky = 0.9 * torch.eye(states) + 0.1 * uniform
        self.transition_weight = nn.Parameter(self.parametrization.right_inverse(sticky))
        self.initial_weight: nn.Parameter | None = None
        if not stationary:
            self.initial_weight = nn.Parameter(self.parametrization.right_inverse(uniform))

    @classmethod
    def from_probabilities(
        cls,
        initial: Any,
        transition: Any,
        emission: nn.Module,
        parametrization: str = "exponential",
        *,
        lags: int = 0,
    ) -> "HMM":
        """With None for `initial`, the start is stationary. Zeros stay zeros in fitting."""
        moves = as_distributions(transition, "transition").detach()
        hmm = cls(len(moves), emission, parametrization, stationary=initial is None, lags=lags)
        hmm.set_probabilities(initial, moves)
        return hmm.to(moves.device)

    def set_probabilities(self, initial: Any, transition: Any) -> None:
        moves = as_distributions(transition, "transition").detach().double()
        check_shape(moves, "transition", states=self.num_states, next_states=self.num_states)
        if self.initial_weight is not None:
            start = as_distributions(initial, "initial").detach().double()
            check_shape(start, "initial", states=self.num_states)
            assign([self.initial_weight], [self.parametrization.invert(start)])
        assign([self.transition_weight], [self.parametrization.invert(moves)])

    @torch.no_grad()
    def sort_states(self) -> None:
        """Number the states in the order of the emission's `levels`."""
        order = self.emission.levels().argsort(stable=True)
        self.set_probabilities(self.initial[order], self.transition[order][:, order])
        self.emission.reorder(order)

    def free_parameters(self) -> int:
        """As the AIC and BIC count them: a row of probabilities has one fewer than entries."""
        rows = self.num_states if self.is_stationary else self.num_states + 1
        in_chain = rows * (self.num_states - 1)
        if isinstance(self.emission, Emission):
            return in_chain + self.emission.free_parameters()
        return in_chain + trained_entries(self.emission)

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        options = self._options | ({"lags": self.lags} if self.lags else {})
        return {"num_states": self.num_states, "emission": self.emission, **options}

    @property
    def is_stationary(self) -> bool:
        return self.initial_weight is None

    @property
    def transition(self) -> Tensor:
        return self.parametrization(self.transition_weight)

    @property
    def initial(self) -> Tensor:
        if self.initial_weight is not None:
            return self.parametrization(self.initial_weight)
        return stationary_distribution(self.transition)

    def log_prob(self, y: Any) -> Tensor:
        """The log-likelihood, summed over the sequences, in float64. It has a first derivative."""
        return inference.log_likelihood(*self.filter_inputs(self.read(y)))

    forward = log_prob

    @torch.no_grad()
    def filter(self, y: Any) -> Any:
        """``[steps, states]``: each state's probability, given the observations up to then."""
        data = self.read(y)
        return data.split(self._forward_pass(data).filtered())

    @torch.no_grad()
    def smooth(self, y: Any) -> Any:
        """``[steps, states]``: each state's probability, given the whole sequence."""
        data = self.read(y)
        _, _, smoothed = self._forward_pass(data).backward()
        return data.split(smoothed)

    @torch.no_grad()
    def viterbi(self, y: Any) -> Any:
        """``[steps]``: the likeliest sequence of states."""
        data = self.read(y)
        return data.split(inference.viterbi(*self.filter_inputs(data)))

    @torch.no_grad()
    def forecast(self, y: Any, steps: int = 1) -> Any:
        """``[steps, states]``: each state's probability at the steps after the sequence."""
        data = self.read(y)
        sequences = len(data.lengths)
        entries = integer(steps, "steps") * sequences * self.num_states
        check_size(entries, "the forecast", "Shorten it.")
        transition = self.transition.cpu().double()
        probabilities = self.initial.cpu().double().repeat(sequences, 1)
        last_rows = self._forward_pass(data).filtered()[data.starts[1:] - 1]
        probabilities[torch.from_numpy(data.lengths > data.lags)] = last_rows @ transition
        ahead = probabilities.new_empty(sequences, steps, self.num_states)
        for step in range(steps):
            ahead[:, step] = probabilities
            probabilities = probabilities @ transition
        return data.each(ahead)

    @torch.no_grad()
    def sample(
        self, steps: int, *, seed: int | None = None, covariates: Any = None
    ) -> tuple[Tensor, Tensor]:
        """Observations and their states. Your own emission needs ``sample(states, generator)``.

        Lags from before the start are 0. With them the rows are drawn one at a time, which is slow.
        """
        shape = getattr(self.emission, "event_shape", ())
        check_size(integer(steps, "steps") * int(np.prod(shape)), "the sample", "Draw it in parts.")
        draw = getattr(self.emission, "sample", None)
        if draw is None:
            raise InputError("to be sampled, an emission needs a method sample(states, generator)")
        rows = to_numpy(torch.cat([self.transition, self.initial[None]]))
        states = torch.from_numpy(recursions.sample_states(rows, steps, streams(seed, 1)[0]))
        generator = new_generator(seed, 1)
        if not self.lags and covariates is None:
            return draw(states, generator), states
        y = torch.zeros(self.lags + steps, *shape, dtype=torch.float64)
        given = Sequences(y[self.lags :], shape).arranged(covariates=covariates).regressors
        given = y.new_zeros(steps, 0) if given is None else given
        if given.isnan().any():
            raise InputError("to draw a sample, no covariate may be missing")
        if not self.lags:
            return draw(states, generator, given), states
        for t in range(steps):
            regressors = torch.cat([y[t : t + self.lags].flip(0).flatten(), given[t]])
            y[t + self.lags] = draw(states[t, None], generator, regressors[None])[0]
        return y[self.lags :], states

    def read(
        self, y: Any, *, covariates: Any = None, ids: Any = None, times: Any = None
    ) -> Sequences:
        """Observations with more that is known of each row, as in `fit_hmm`, for any method here.

        Results then come in the order of the rows. With `ids`, a forecast is a dictionary by id.
        """
        emission = self.emission
        data = y
        if not isinstance(y, Sequences):
            known = (getattr(emission, name, None) for name in ("event_shape", "labels"))
            data = Sequences(y, *known)
        if data.places is None:
            data = data.arranged(self.lags, covariates, ids, times)
        if data.lags != self.lags:
            raise InputError(f"these data were read with {data.lags} lags, not {self.lags}")
        if not len(data.rows):
            raise InputError(f"no sequence is longer than the {self.lags} lags; give more rows")
        check_size(len(data.rows) * self.num_states, "the data", "Stream them, in blocks.")
        if isinstance(emission, Emission):
            if data.rows.shape[1:] != emission.event_shape:
                raise InputError("these data were read for observations of another shape")
            emission.check(data.rows)
            if data.given or emission.regressors:
                emission.check_regressors(sum(part.shape[1] for part in data.given))
        return data

    def filter_inputs(self, data: Sequences) -> tuple[Tensor, Tensor, Tensor, np.ndarray]:
        """The arguments of the functions in `inference`."""
        return self.initial, self.transition, self.log_densities(data), data.starts

    def _forward_pass(self, data: Sequences) -> inference.ForwardPass:
        return inference.ForwardPass(*self.filter_inputs(data))

    def log_densities(self, data: Sequences) -> Tensor:
        """``[rows, states]``, with zeros at the gaps, which favour no state."""
        logs = self._call_emission(data.observed, *data.given)
        if data.seen is None:
            return logs
        with_gaps = logs.new_zeros(len(data.rows), self.num_states)
        return with_gaps.index_put((data.seen.to(logs.device),), logs)

    def _call_emission(self, rows: Tensor, *given: Tensor) -> Tensor:
        """An `Emission` is given float64. Any other module is given floats of its own type."""
        like = next(self.emission.parameters(), self.transition_weight)
        shape = (len(rows), self.num_states)
        if not len(rows):
            return like.new_zeros(shape)
        kept = isinstance(self.emission, Emission)
        inputs = [
            part.to(like.device) if kept or not part.is_floating_point() else part.to(like)
            for part in (rows, *given)
        ]
        logs = self.emission(*inputs)
        if not isinstance(logs, Tensor) or logs.shape != shape:
            found = list(logs.shape) if isinstance(logs, Tensor) else type(logs).__name__
            raise InputError(
                f"the emission must return log-densities of shape {list(shape)}, not {found}"
            )
        return logs
