"""The hidden Markov model."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchsa.core.checks import as_distributions, check_shape, check_size, integer, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.parameters import assign
from torchsa.models.hmm import inference, recursions
from torchsa.models.hmm.emissions import Emission
from torchsa.models.hmm.sequences import Sequences
from torchsa.models.policies.parametrizations import by_name
from torchsa.numerics.generators import new_generator
from torchsa.numerics.random import streams

MAX_STATES = 2000


class HMM(nn.Module):
    """A Markov chain that is seen only through what each state emits.

    Its methods take one sequence, or a list of sequences of any lengths. NaN marks a gap, across
    which the chain moves on. A new model starts anywhere, and stays put nine times in ten.

    Args:
        emission: a built-in one, or any module from ``[rows, ...]`` observations to
            ``[rows, states]`` log-densities.
        parametrization: of the start and the transitions, ``"exponential"`` or ``"spherical"``.
        stationary: the start is the chain's stationary distribution, and no parameter.

    >>> from torchsa.models import GaussianEmission
    >>> emission = GaussianEmission([0, 3], 1)
    >>> hmm = HMM.from_probabilities([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], emission)
    >>> round(hmm.log_prob([0, float("nan"), 3]).item(), 6), hmm.viterbi([0, 0.5, 3]).tolist()
    (-4.209842, [0, 0, 1])
    """

    emission: Any

    def __init__(
        self,
        num_states: int,
        emission: nn.Module,
        parametrization: str = "exponential",
        *,
        stationary: bool = False,
    ) -> None:
        super().__init__()
        self.num_states = size = integer(num_states, "num_states", most=MAX_STATES)
        if not isinstance(emission, nn.Module):
            raise InputError("emission must be a module, such as GaussianEmission(mean, std)")
        if isinstance(emission, Emission) and emission.num_states != size:
            raise InputError(
                f"the chain has {size} states, but the emission has {emission.num_states}"
            )
        self.emission, self.parametrization = emission, by_name(parametrization)
        self._options = {"parametrization": parametrization, "stationary": stationary}
        uniform = torch.full((size,), 1 / size, dtype=torch.float64)
        self.transition_weight = nn.Parameter(
            self.parametrization.right_inverse(0.9 * torch.eye(size) + 0.1 * uniform)
        )
        self.initial_weight = (
            None if stationary else nn.Parameter(self.parametrization.right_inverse(uniform))
        )

    @classmethod
    def from_probabilities(
        cls,
        initial: Any,
        transition: Any,
        emission: nn.Module,
        parametrization: str = "exponential",
    ) -> "HMM":
        """With None for `initial`, the start is stationary. Zeros stay zeros in fitting."""
        moves = as_distributions(transition, "transition").detach()
        hmm = cls(len(moves), emission, parametrization, stationary=initial is None)
        hmm.set_probabilities(initial, moves)
        return hmm.to(moves.device)

    def set_probabilities(self, initial: Any, transition: Any) -> None:
        moves, size = as_distributions(transition, "transition").detach().double(), self.num_states
        check_shape(moves, "transition", states=size, next_states=size)
        if self.initial_weight is not None:
            start = as_distributions(initial, "initial").detach().double()
            check_shape(start, "initial", states=size)
            assign([self.initial_weight], [self.parametrization.invert(start)])
        assign([self.transition_weight], [self.parametrization.invert(moves)])

    def init_arguments(self) -> dict[str, Any]:
        """What builds a module of this shape, for a saved state to be loaded into."""
        return {"num_states": self.num_states, "emission": self.emission, **self._options}

    @property
    def transition(self) -> Tensor:
        return self.parametrization(self.transition_weight)

    @property
    def initial(self) -> Tensor:
        if self.initial_weight is not None:
            return self.parametrization(self.initial_weight)
        moves = self.transition
        system = (torch.eye(len(moves)).to(moves) - moves + 1).T
        share, failed = torch.linalg.solve_ex(system, torch.ones_like(moves[0]))
        if failed:
            raise InputError("this chain has several stationary distributions; give it a start")
        return share.clamp(min=0)

    def log_prob(self, y: Any) -> Tensor:
        """The log-likelihood, summed over the sequences, in float64. It has a first derivative."""
        return inference.log_likelihood(*self._parts(self._read(y)))

    forward = log_prob

    @torch.no_grad()
    def filter(self, y: Any) -> Any:
        """``[steps, states]``: each state's probability, given the observations up to then."""
        data = self._read(y)
        return data.split(inference.Pass(*self._parts(data)).filtered())

    @torch.no_grad()
    def smooth(self, y: Any) -> Any:
        """``[steps, states]``: each state's probability, given the whole sequence."""
        data = self._read(y)
        return data.split(inference.Pass(*self._parts(data)).backward()[2])

    @torch.no_grad()
    def viterbi(self, y: Any) -> Any:
        """``[steps]``: the likeliest sequence of states."""
        data = self._read(y)
        return data.split(inference.likeliest(*self._parts(data)))

    @torch.no_grad()
    def forecast(self, y: Any, steps: int = 1) -> Any:
        """``[steps, states]``: each state's probability at the steps after the sequence."""
        data, moves = self._read(y), self.transition.cpu().double()
        count = len(data.starts) - 1
        check_size(integer(steps, "steps") * count * self.num_states, "the forecast", "Shorten it.")
        now = inference.Pass(*self._parts(data)).filtered()[data.starts[1:] - 1]
        ahead = now.new_empty(count, steps, self.num_states)
        for step in range(steps):
            ahead[:, step] = now = now @ moves
        return data.split(ahead.flatten(0, 1), [steps] * count)

    @torch.no_grad()
    def sample(self, steps: int, *, seed: int | None = None) -> tuple[Tensor, Tensor]:
        """Observations and their states. Your own emission needs ``sample(states, generator)``."""
        width = int(np.prod(getattr(self.emission, "event_shape", ())))
        check_size(integer(steps, "steps") * width, "the sample", "Draw it in parts.")
        if (draw := getattr(self.emission, "sample", None)) is None:
            raise InputError("to be sampled, an emission needs a method sample(states, generator)")
        rows = to_numpy(torch.cat([self.transition, self.initial[None]]))
        states = torch.from_numpy(recursions.walk(rows, steps, streams(seed, 1)[0]))
        return draw(states, new_generator(seed, 1)), states

    def _read(self, y: Any) -> Sequences:
        data = (
            y
            if isinstance(y, Sequences)
            else Sequences(y, getattr(self.emission, "event_shape", None))
        )
        check_size(len(data.rows) * self.num_states, "the data", "Stream them, in blocks.")
        if isinstance(self.emission, Emission):
            self.emission.check(data.rows)
        return data

    def _parts(self, data: Sequences) -> tuple[Tensor, Tensor, Tensor, np.ndarray]:
        return self.initial, self.transition, self._log_densities(data), data.starts

    def _log_densities(self, data: Sequences) -> Tensor:
        rows, like = data.observed, next(self.emission.parameters(), self.transition_weight)
        keep = isinstance(self.emission, Emission) or not rows.is_floating_point()
        shape = len(rows), self.num_states
        logs = (
            self.emission(rows.to(like.device if keep else like))
            if len(rows)
            else like.new_zeros(shape)
        )
        if not isinstance(logs, Tensor) or logs.shape != shape:
            found = list(logs.shape) if isinstance(logs, Tensor) else type(logs).__name__
            raise InputError(
                f"the emission must return log-densities of shape {list(shape)}, not {found}"
            )
        if data.seen is None:
            return logs
        return logs.new_zeros(len(data.rows), shape[1]).index_put(
            (data.seen.to(logs.device),), logs
        )
