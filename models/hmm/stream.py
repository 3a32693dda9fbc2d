"""Recursive maximum likelihood as a loss, for any emission and any optimizer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError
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
    A call costs one backward pass through the emission for each state.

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
        self._params = [param for param in hmm.parameters() if param.requires_grad]
        self.reset()

    def reset(self) -> None:
        """The next block begins a new sequence."""
        self._predicted: Tensor | None = None
        self._tail: Tensor | None = None
        self._tangents: list[Tensor] = []
        self.filtered = torch.zeros(0, self._hmm.num_states, dtype=torch.float64)

    def __call__(self, block: Any, covariates: Any = None) -> Tensor:
        """With lags, the first block must be longer than they are."""
        data, tail = self._read(block, covariates)
        starts = np.array([0, len(data.one())])
        with torch.enable_grad():
            start = self._hmm.initial if self._predicted is None else self._predicted
            transition = self._hmm.transition
            log_densities = self._hmm.log_densities(data)
        forward = ForwardPass(start, transition, log_densities, starts)
        filtered = forward.filtered()
        predicted = filtered[-1] @ transition.detach().cpu().double()
        scores, tangents = self._differentiate([start, transition, log_densities], predicted)
        self._predicted = predicted
        self._tangents = tangents
        self._tail = tail
        self.filtered = filtered

        def gradients(upstream: Tensor) -> list[Tensor]:
            return [-upstream.item() * score for score in scores]

        value = torch.tensor(-forward.value, dtype=torch.float64)
        return first_order(value, self._params, gradients)

    def _read(self, block: Any, covariates: Any) -> tuple[Sequences, Tensor | None]:
        """The block after the last one's lags, and its own last rows."""
        hmm = self._hmm
        if not hmm.lags:
            return hmm.read(block, covariates=covariates), None
        own = Sequences(block, getattr(hmm.emission, "event_shape", None))
        given = own.arranged(covariates=covariates).regressors
        rows = own.one()
        if self._tail is not None:
            rows = torch.cat([self._tail, rows])
            given = None if given is None else torch.cat([given[[0] * hmm.lags], given])
        return hmm.read(rows, covariates=given), rows[-hmm.lags :].detach().clone()

    def _differentiate(
        self, inputs: list[Tensor], predicted: Tensor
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

    def _joint_gradient(self, inputs: list[Tensor], next_state: int) -> list[Tensor]:
        """g_k, from the block with one more row, which only `next_state` can emit."""
        start, transition, log_densities = inputs
        last_row = torch.full((1, len(start)), -torch.inf, dtype=torch.float64)
        last_row[0, next_state] = 0.0
        logs = torch.cat([log_densities.detach().cpu().double(), last_row])
        forward = ForwardPass(start, transition, logs, np.array([0, len(logs)]))
        d_start, d_transition, d_logs = forward.backward()
        grads = self._backpropagate(inputs, [d_start, d_transition, d_logs[:-1]])
        for index, tangent in enumerate(self._tangents):  # earlier blocks act through the start
            grads[index] = grads[index] + torch.tensordot(d_start.to(tangent), tangent, 1)
        return grads

    def _backpropagate(self, inputs: list[Tensor], derivatives: list[Tensor]) -> list[Tensor]:
        """From derivatives in the filter's inputs to those in the parameters."""
        outputs = []
        upstream = []
        for tensor, derivative in zip(inputs, derivatives, strict=True):
            if tensor.requires_grad:
                outputs.append(tensor)
                upstream.append(derivative.to(tensor))
        if not outputs:
            return [torch.zeros_like(param) for param in self._params]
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
        pairs = zip(state["tangents"], self._params, strict=False)  # none before the first block
        self._tangents = [tangent.to(param.device) for tangent, param in pairs]
