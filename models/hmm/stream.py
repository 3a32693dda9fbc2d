"""Recursive maximum likelihood as a loss, for any emission and any optimizer."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.core.graphs import leaves
from torchsa.core.modes import eager
from torchsa.core.surrogate import first_order
from torchsa.models.hmm.inference import ForwardPass
from torchsa.models.hmm.model import HMM
from torchsa.models.hmm.sequences import Sequences

_LEAST_PREDICTION = 1e-300
"""A next state that is less likely counts as impossible, and has no gradient."""


class StreamLoss:
    """``loss(block)`` is -log p(block | all earlier blocks), in constant memory.

    It carries the prediction of the next state, and that prediction's derivative in every
    parameter, from block to block. With blocks of one observation it is the paper's recursion.
    A call costs one backward pass through the emission for each state. A block may come from an
    encoder, whose parameters then count among the model's.

    Attributes:
        filtered: ``[steps, states]`` for the last block.

    >>> from torchsa.models import GaussianEmission
    >>> emission = GaussianEmission([0, 3], 1)
    >>> hmm = HMM.from_probabilities([0.5, 0.5], [[0.9, 0.1], [0.2, 0.8]], emission)
    >>> loss = StreamLoss(hmm)
    >>> round((loss([0, 0.5]) + loss([3, 3])).item(), 6)
    7.059789
    """

    def __init__(self, hmm: HMM) -> None:
        if not isinstance(hmm, HMM):
            raise InputError(f"StreamLoss needs an HMM, not {type(hmm).__name__}")
        self._hmm = hmm
        self._own: list[Tensor] = [param for param in hmm.parameters() if param.requires_grad]
        self._params = self._own
        self.reset()

    def reset(self) -> None:
        """The next block begins a new sequence."""
        self._predicted: Tensor | None = None
        self._tail: Tensor | None = None
        self._tangents: list[Tensor] = []
        self.filtered = torch.zeros(0, self._hmm.num_states, dtype=torch.float64)

    @eager
    def __call__(self, block: Any, covariates: Any = None) -> Tensor:
        """With lags, the first block must be longer than they are."""
        with torch.enable_grad():
            data, tail = self._read(block, covariates)
            inputs = self._filter_inputs(data)
        starts = np.array([0, len(data.one())])
        forward = ForwardPass(*inputs, starts)
        filtered = forward.filtered()
        predicted = filtered[-1] @ _last_move(inputs[1].detach().cpu().double())
        self._follow(leaves(*inputs))
        scores, tangents = self._differentiate(inputs, predicted)
        self._predicted = predicted
        self._tangents = tangents
        self._tail = tail
        self.filtered = filtered.to(data.device)

        def gradients(upstream: Tensor) -> list[Tensor]:
            return [-upstream.item() * score for score in scores]

        value = torch.tensor(-forward.value, dtype=torch.float64).to(data.device)
        return first_order(value, self._params, gradients)

    def _read(self, block: Any, covariates: Any) -> tuple[Sequences, Tensor | None]:
        """The block after the last one's lags, and its own last rows."""
        hmm = self._hmm
        if not hmm.lags:
            return hmm.read(block, covariates=covariates), None
        own = Sequences(block, getattr(hmm.emission, "event_shape", None))
        given = own.arranged(covariates=covariates).regressors
        rows = own.one()
        if rows.requires_grad:
            raise InputError(
                "lags carry no gradient from block to block; detach the observations, or give "
                "the earlier ones as covariates"
            )
        if self._tail is not None:
            rows = torch.cat([self._tail, rows])
            given = None if given is None else torch.cat([given[[0] * hmm.lags], given])
        return hmm.read(rows.to(own.device), covariates=given), rows[-hmm.lags :].clone()

    def _filter_inputs(self, data: Sequences) -> tuple[Tensor, Tensor, Tensor]:
        """The start, the transitions and the log-densities."""
        hmm = self._hmm
        moves = hmm.moves(data, is_continued=self._predicted is not None)
        start = hmm.initial if self._predicted is None else self._predicted
        if self._predicted is not None and moves.ndim == 3:
            start = self._predicted.to(moves) @ moves[0]
        return start, moves, hmm.log_densities(data)

    def _follow(self, reached: list[Tensor]) -> None:
        """Carry derivatives in the model's parameters, and in the others that this block has."""
        params = list(dict.fromkeys([*self._own, *reached]))
        if len(self._tangents) == len(self._params):  # or else they were loaded, in this order
            known = dict(zip(self._params, self._tangents, strict=True))
            states = self._hmm.num_states
            self._tangents = [
                known[param] if param in known else param.new_zeros(states, *param.shape).double()
                for param in params
            ]
        self._params = params

    def _differentiate(
        self, inputs: Sequence[Tensor], predicted: Tensor
    ) -> tuple[list[Tensor], list[Tensor]]:
        """For each parameter, the block's score and the derivative of the next prediction π.

        With g_k the gradient of log p(block, next state = k), the score is Σ_k π_k g_k, and the
        derivative of π_k is π_k (g_k - score).
        """
        by_state = []
        for state, probability in enumerate(predicted):
            if self._params and probability > _LEAST_PREDICTION:
                by_state.append(self._joint_gradient(inputs, state))
            else:
                by_state.append([torch.zeros_like(param) for param in self._params])
        scores = []
        tangents = []
        for index, param in enumerate(self._params):
            joint = torch.stack([grads[index] for grads in by_state]).double()
            weights = predicted.to(joint.device).view(-1, *[1] * param.ndim)
            score = (weights * joint).sum(0)
            scores.append(score)
            tangents.append(weights * (joint - score))
        return scores, tangents

    def _joint_gradient(self, inputs: Sequence[Tensor], next_state: int) -> list[Tensor]:
        """g_k, from the block with one more row, which only `next_state` can emit."""
        start, transition, log_densities = inputs
        last_row = torch.full((1, len(start)), -torch.inf, dtype=torch.float64)
        last_row[0, next_state] = 0.0
        logs = torch.cat([log_densities.detach().cpu().double(), last_row])
        moves = transition.detach().cpu()
        if moves.ndim == 3:
            moves = torch.cat([moves, _last_move(moves)[None]])
        forward = ForwardPass(start, moves, logs, np.array([0, len(logs)]))
        d_start, d_moves, d_logs = forward.backward()
        d_transition = d_moves[:-1] if moves.ndim == 3 else d_moves
        grads = self._backpropagate(inputs, [d_start, d_transition, d_logs[:-1]])
        d_carried = moves[0] @ d_start if moves.ndim == 3 else d_start
        for index, tangent in enumerate(self._tangents):  # earlier blocks act through the start
            tangent = tangent.to(grads[index].device)
            grads[index] = grads[index] + torch.tensordot(d_carried.to(tangent), tangent, 1)
        return grads

    def _backpropagate(self, inputs: Sequence[Tensor], derivatives: list[Tensor]) -> list[Tensor]:
        """From derivatives in the filter's inputs to those in the parameters."""
        outputs = [tensor for tensor in inputs if tensor.requires_grad]
        if not outputs:
            return [torch.zeros_like(param) for param in self._params]
        pairs = zip(inputs, derivatives, strict=True)
        upstream = [derivative.to(tensor) for tensor, derivative in pairs if tensor.requires_grad]
        grads = torch.autograd.grad(
            outputs, self._params, upstream, retain_graph=True, materialize_grads=True
        )
        return list(grads)

    def state_dict(self) -> dict[str, Any]:
        state = {"predicted": self._predicted, "tangents": list(self._tangents)}
        return state if self._tail is None else state | {"tail": self._tail}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._predicted = state["predicted"]
        self._tail = state.get("tail")
        self._params = self._own
        self._tangents = list(state["tangents"])


def _last_move(transition: Tensor) -> Tensor:
    """What leads from a block's last state to the one that is carried.

    A network's next move needs the next block's covariates, so the last state itself is carried.
    """
    if transition.ndim == 2:
        return transition
    return torch.eye(transition.shape[-1], dtype=transition.dtype)
