"""How far phantoms are simulated before learned values take over."""

from torch import Tensor

from torchsa.analysis.paired import Difference
from torchsa.core.checks import integer

_PROBE_EVERY = 16
_TRUSTED = 2
"""The values may supply this many times what the second half of the horizon does."""
_TRUSTED_FOR_LIMITS = 0.25
"""A constraint's may supply less, since any bias of theirs goes straight into its multiplier."""
_GROWTH = 1.25
_SHRINKAGE = 1.05
_NEGLIGIBLE = 0.01
"""Of the squared advantages."""


class Horizon:
    """A short horizon is quick and quiet, but leans on the values. Two tests lengthen it.

    - The values supply much more than the simulated steps do, as in a heavily loaded queue. A
      small error of theirs would then outweigh the costs.
    - Now and then a probe looks much further, and finds costs that the values do not foresee, as
      from a long lead time.

    Args:
        fixed: a length that never changes, and is never probed.
    """

    SHORTEST = 8
    LONGEST = 256

    def __init__(self, fixed: int | None) -> None:
        self.fixed = None if fixed is None else integer(fixed, "horizon")
        self.state = {"steps": float(self.SHORTEST), "least": float(self.SHORTEST), "batches": 0}

    @property
    def steps(self) -> int:
        return self.fixed or int(self.state["steps"])

    @property
    def probing(self) -> bool:
        """Whether the batch that was planned last is a probe."""
        due = self.state["batches"] % _PROBE_EVERY == _PROBE_EVERY // 2
        return due and self.fixed is None and 2 * self.steps < self.LONGEST

    def plan(self) -> tuple[int, int]:
        """For the next batch: the step from which the values are taught, and the last step."""
        self.state["batches"] += 1
        if self.probing:
            return self.steps, self.LONGEST
        return max(1, self.steps // 2), self.steps

    def after_batch(self, guessed: Tensor, second_half: Tensor) -> None:
        """Both are ``[kinds, ...]``."""
        trusted = guessed.new_tensor([_TRUSTED] + [_TRUSTED_FOR_LIMITS] * (len(guessed) - 1))
        leans = guessed.flatten(1).norm(dim=1) > trusted * second_half.flatten(1).norm(dim=1)
        self._set(self.state["steps"] * (_GROWTH if leans.any() else 1 / _SHRINKAGE))

    def after_probe(self, missed: Tensor, costs: Tensor) -> None:
        """Both are ``[kinds, repeats, states, candidates]``.

        Noise differs between two repeats and a bias does not, so their product measures its square.
        """
        bias = (missed[:, 0] * missed[:, 1]).sum(2)
        signal = (costs[:, 0] * costs[:, 1]).sum(2)
        significant = Difference(bias.mean(1), bias.std(1) / bias.shape[1] ** 0.5).is_clear
        matters = bias.mean(1) > _NEGLIGIBLE * signal.mean(1)
        if (significant & matters).any():
            self.state["least"] = 2.0 * self.steps
        else:
            self.state["least"] = max(self.SHORTEST, self.state["least"] / 2)
        self._set(self.state["steps"])

    def _set(self, steps: float) -> None:
        self.state["steps"] = min(max(steps, self.state["least"]), self.LONGEST)
