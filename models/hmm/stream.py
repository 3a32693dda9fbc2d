"""Recursive maximum likelihood as a loss, for any emission and any optimizer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.core.surrogate import first_order
from torchsa.models.hmm.inference import Pass
from torchsa.models.hmm.model import HMM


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
        self._hmm, self._params = hmm, [p for p in hmm.parameters() if p.requires_grad]
        self.reset()

    def reset(self) -> None:
        """The next block begins a new sequence."""
        self._predicted: Tensor | None = None
        self._tangents: list[Tensor] = []
        self.filtered = torch.zeros(0, self._hmm.num_states, dtype=torch.float64)

    def __call__(self, block: Any) -> Tensor:
        data = self._hmm._read(block)
        starts = np.array([0, len(data.one())])
        with torch.enable_grad():
            start = self._hmm.initial if self._predicted is None else self._predicted
            inputs = [start, self._hmm.transition, self._hmm._log_densities(data)]
        done = Pass(inputs[0], inputs[1], inputs[2], starts)
        filtered = done.filtered()
        predicted = filtered[-1] @ inputs[1].detach().cpu().double()
        # The gradient of log p(block, next state = k), for each k, gives both the score and the
        # derivative of the next prediction.
        ends = torch.eye(len(predicted), dtype=torch.float64).log()
        joint = [
            self._gradient(inputs, end) if chance > 1e-300 else None
            for end, chance in zip(ends, predicted, strict=True)
        ]
        scores, tangents = [], []
        for index, param in enumerate(self._params):
            rows = torch.stack(
                [torch.zeros_like(param) if g is None else g[index] for g in joint]
            ).double()
            weights = predicted.to(rows.device).view(-1, *[1] * param.ndim)
            scores.append((weights * rows).sum(0))
            tangents.append(weights * (rows - scores[-1]))
        self._predicted, self._tangents, self.filtered = predicted, tangents, filtered
        value = torch.tensor(-done.value, dtype=torch.float64)
        return first_order(
            value, self._params, lambda upstream: [-upstream.item() * s for s in scores]
        )

    def _gradient(self, inputs: list[Tensor], end: Tensor) -> list[Tensor]:
        if not self._params:
            return []
        logs = torch.cat([inputs[2].detach().cpu().double(), end[None]])
        d_start, d_moves, d_logs = Pass(
            inputs[0], inputs[1], logs, np.array([0, len(logs)])
        ).backward()
        pairs = [
            (x, d.to(x))
            for x, d in zip(inputs, (d_start, d_moves, d_logs[:-1]), strict=True)
            if x.requires_grad
        ]
        grads = [torch.zeros_like(param) for param in self._params]
        if pairs:
            outputs, upstream = zip(*pairs, strict=True)
            grads = list(
                torch.autograd.grad(
                    outputs, self._params, upstream, retain_graph=True, materialize_grads=True
                )
            )
        for index, tangent in enumerate(self._tangents):
            grads[index] = grads[index] + torch.tensordot(d_start.to(tangent), tangent, 1)
        return grads

    def state_dict(self) -> dict[str, Any]:
        return {"predicted": self._predicted, "tangents": list(self._tangents)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._predicted = state["predicted"]
        self._tangents = [
            t.to(p.device) for t, p in zip(state["tangents"], self._params, strict=False)
        ]
