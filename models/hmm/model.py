"""The hidden Markov model."""

import inspect
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.analysis.chains import stationary_distribution
from torchsa.core.checks import (
    as_distributions,
    check_shape,
    check_size,
    choice,
    integer,
    to_numpy,
)
from torchsa.core.errors import InputError
from torchsa.core.modes import eager, evaluating, widened
from torchsa.core.parameters import assign
from torchsa.models.hmm import inference, recursions
from torchsa.models.hmm.calling import call_by_sequence
from torchsa.models.hmm.emissions.base import CANNOT_SAMPLE, Emission, trained_entries
from torchsa.models.hmm.moves import moves_after, moves_into
from torchsa.models.hmm.names import MAX_STATES
from torchsa.models.hmm.posteriors import posterior
from torchsa.models.hmm.sequences import Sequences
from torchsa.models.policies.parametrizations import by_name
from torchsa.numerics.generators import new_generator
from torchsa.numerics.random import streams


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
        transition: a module from the covariates given to `read`, ``[rows, covariates]``, to logits
            ``[rows, states, states]``. Row t gives the move into time t. The emission then gets
            the covariates only if it takes regressors.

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
        transition: nn.Module | None = None,
    ) -> None:
        super().__init__()
        states = integer(num_states, "num_states", most=MAX_STATES)
        if not isinstance(emission, nn.Module):
            raise InputError("emission must be a module, such as GaussianEmission(mean, std)")
        if isinstance(emission, Emission) and emission.num_states != states:
            raise InputError(
                f"the chain has {states} states, but the emission has {emission.num_states}"
            )
        if transition is not None and not isinstance(transition, nn.Module):
            raise InputError(
                "transition must be a module; for a matrix, use HMM.from_probabilities"
            )
        if transition is not None and stationary:
            raise InputError("transitions that vary have no stationary start; leave it out")
        self.num_states = states
        self.emission = emission
        self.lags = integer(lags, "lags", least=0)
        self.parametrization = by_name(parametrization)
        self._options = {"parametrization": parametrization, "stationary": stationary}
        uniform = torch.full((states,), 1 / states, dtype=torch.float64)
        sticky = 0.9 * torch.eye(states) + 0.1 * uniform
        if transition is None:
            self.transition_weight = nn.Parameter(self.parametrization.right_inverse(sticky))
        else:
            self.transition_network = transition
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
        self.check_homogeneous("set_probabilities")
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
        if not self.is_homogeneous:
            in_chain = self.num_states - 1 + trained_entries(self.transition_network)
        if isinstance(self.emission, Emission):
            return in_chain + self.emission.free_parameters()
        return in_chain + trained_entries(self.emission)

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        options: dict[str, Any] = self._options | ({"lags": self.lags} if self.lags else {})
        if not self.is_homogeneous:
            options["transition"] = self.transition_network
        return {"num_states": self.num_states, "emission": self.emission, **options}

    @property
    def is_stationary(self) -> bool:
        return self.initial_weight is None

    @property
    def is_homogeneous(self) -> bool:
        return "transition_network" not in self._modules

    def check_homogeneous(self, user: str) -> None:
        if not self.is_homogeneous:
            raise InputError(
                f"{user} needs one transition matrix, but this model's come from a network; see "
                "them with hmm.transitions(data), and learn them by log_prob or StreamLoss"
            )

    @property
    def transition(self) -> Tensor:
        self.check_homogeneous("hmm.transition")
        return self.parametrization(widened(self.transition_weight))

    @property
    def initial(self) -> Tensor:
        if self.initial_weight is not None:
            return self.parametrization(widened(self.initial_weight))
        return stationary_distribution(self.transition)

    @eager
    def log_prob(self, y: Any, *, reduction: str = "sum") -> Tensor:
        """The log-likelihood, in float64. It has a first derivative.

        Args:
            reduction: over the sequences: ``"sum"``, ``"mean"``, or ``"none"`` for a vector with
                an entry for each. With `ids`, they are in the order of their first rows.
        """
        choice(reduction, "reduction", ("sum", "mean", "none"))
        data = self.read(y)
        found = inference.log_likelihood(*self.filter_inputs(data), summed=reduction != "none")
        if reduction != "none":
            return found if reduction == "sum" else found / len(data.lengths)
        modelled = torch.from_numpy(np.flatnonzero(data.lengths > data.lags)).to(found.device)
        return found.new_zeros(len(data.lengths)).index_copy(0, modelled, found)

    forward = log_prob

    def filter(self, y: Any, *, differentiable: bool = False) -> Any:
        """``[steps, states]``: each state's probability, given the observations up to then.

        If `differentiable`, it has a first derivative, and takes some times longer.
        """
        return self._posterior(y, differentiable, smooth=False)

    def smooth(self, y: Any, *, differentiable: bool = False) -> Any:
        """``[steps, states]``: each state's probability, given the whole sequence.

        If `differentiable`, it has a first derivative, and takes some times longer.
        """
        return self._posterior(y, differentiable, smooth=True)

    @eager
    def _posterior(self, y: Any, differentiable: bool, smooth: bool) -> Any:
        with torch.set_grad_enabled(differentiable and torch.is_grad_enabled()):
            data = self.read(y)
            inputs = self.filter_inputs(data)
            forward = inference.forward_pass(*inputs)
            if torch.is_grad_enabled():
                forward.check_possible()
                return data.split(posterior(*inputs, smooth))
            return data.split(forward.backward()[2] if smooth else forward.filtered())

    @eager
    @torch.no_grad()
    def viterbi(self, y: Any) -> Any:
        """``[steps]``: the likeliest sequence of states."""
        data = self.read(y)
        return data.split(inference.viterbi(*self.filter_inputs(data)))

    def transitions(self, y: Any) -> Any:
        """``[steps, states, states]``: the probabilities of the move into each step."""
        data = self.read(y)
        return data.split(self.moves(data).cpu().expand(len(data.rows), -1, -1))

    @eager
    @torch.no_grad()
    def forecast(self, y: Any, steps: int = 1, *, covariates: Any = None) -> Any:
        """``[steps, states]``: each state's probability at the steps after the sequence.

        A `transition` network needs those steps' `covariates`, in the form that `read` takes for
        so many sequences.
        """
        data = self.read(y)
        sequences = len(data.lengths)
        entries = integer(steps, "steps") * sequences * self.num_states
        check_size(entries, "the forecast", "Shorten it.")
        if self.is_homogeneous:  # with one matrix for all, each step is one product
            moves = self.transition.cpu().double().expand(1, steps, -1, -1)
        else:
            network = self.transition_network
            moves = moves_after(network, self.num_states, data, steps, covariates).cpu()
        last_rows = inference.ForwardPass(*self.filter_inputs(data)).filtered()[data.starts[1:] - 1]
        begun = torch.from_numpy(data.lengths > data.lags)
        probabilities = self.initial.cpu().double().repeat(sequences, 1)
        probabilities[begun] = last_rows
        ahead = probabilities.new_empty(sequences, steps, self.num_states)
        for step in range(steps):
            by_matrix = probabilities.view(len(moves), -1, self.num_states)
            moved = (by_matrix @ moves[:, step]).flatten(0, 1)
            probabilities = moved if step else moved.where(begun[:, None], probabilities)
            ahead[:, step] = probabilities
        return data.each(ahead.to(data.device))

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
            raise InputError(CANNOT_SAMPLE)
        y = torch.zeros(self.lags + steps, *shape, dtype=torch.float64)
        blank = Sequences(y[self.lags :], shape)
        data = blank.arranged(covariates=covariates, regress=self._regresses)
        rows = torch.cat([self.moves(data).flatten(0, -2).cpu(), self.initial[None].cpu()])
        path = recursions.sample_states(to_numpy(rows), steps, streams(seed, 1)[0])
        states = torch.from_numpy(path)
        generator = new_generator(seed, 1)
        if not self.lags and data.regressors is None:
            return draw(states, generator), states
        given = y.new_zeros(steps, 0) if data.regressors is None else data.regressors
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
            if not hasattr(emission, "event_shape"):
                data = self._as_emission_takes(data, covariates)
        if data.places is None:
            data = data.arranged(self.lags, covariates, ids, times, self._regresses)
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

    def _as_emission_takes(self, data: Sequences, covariates: Any) -> Sequences:
        """An array is a sequence of vectors, unless the emission can take only its parts."""

        def takes(rows: Tensor, given: Any) -> bool:
            head = slice(self.lags + 2)
            try:
                part = Sequences(rows[head].nan_to_num(0), None)
                given = None if given is None else given[head]
                with evaluating(self.emission):
                    self.log_densities(part.arranged(self.lags, given, regress=self._regresses))
            except (RuntimeError, ValueError, IndexError, TypeError):
                return False
            return True

        if data.form != "one" or data.rows.ndim < 2 or takes(data.rows, covariates):
            return data
        if not takes(data.rows[0], None if covariates is None else next(iter(covariates))):
            return data
        stack = Sequences(list(data.rows.to(data.device)), None)
        stack.form = "stack"
        return stack

    @property
    def _regresses(self) -> bool:
        """Whether covariates go to the emission. Beside a `transition`, it need not take them."""
        emission = self.emission
        if self.is_homogeneous:
            return True
        if isinstance(emission, Emission):
            return emission.takes_regressors() and emission.regressors != self.lags
        return len(inspect.signature(emission.forward).parameters) > 1

    def filter_inputs(self, data: Sequences) -> tuple[Tensor, Tensor, Tensor, np.ndarray]:
        """The arguments of the functions in `inference`."""
        return self.initial, self.moves(data), self.log_densities(data), data.starts

    def moves(self, data: Sequences, is_continued: bool = False) -> Tensor:
        """The transition matrix, or ``[rows, states, states]`` with the move into each row."""
        if self.is_homogeneous:
            return self.transition
        return moves_into(self.transition_network, self.num_states, data, is_continued)

    def log_densities(self, data: Sequences) -> Tensor:
        """``[rows, states]``, with zeros at the gaps, which favour no state."""
        inputs = [data.observed, *data.given]
        like = self.transition_weight if self.initial_weight is None else self.initial_weight
        shape = (self.num_states,)
        logs = call_by_sequence(self.emission, inputs, shape, data.observed_starts, like)
        if data.seen is None:
            return logs
        with_gaps = logs.new_zeros(len(data.rows), self.num_states)
        return with_gaps.index_put((data.seen.to(logs.device),), logs)
