"""The score function (likelihood ratio) estimator."""

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import number, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.estimators.base import Estimator, log_probabilities, weigh
from torchsa.estimators.critic import Critic
from torchsa.estimators.returns import sums_ahead

_BASELINE_MEMORY = 0.5
"""The weight left on earlier batches, whose policy was another, after each new one."""


class ScoreFunction(Estimator):
    """The score-function (REINFORCE) estimator, which credits an action with the costs after it.

    The gradient is (1/N) Σ_k (c_k - b) S_k, with S_k = ∇ log π(u_k | x_k) + β S_(k-1). It needs
    no Markov state. ``ScoreFunction(forgetting=1, baseline=False)`` is the paper's plain form,
    whose variance grows with N.

    Args:
        forgetting: β. Below 1 it bounds the variance, for a relative bias of about (1 - β) times
            the steps that the chain takes to forget an action. The default is 1 where there are
            episodes, and 1 - 1/√steps for the average cost, so that both errors fade with length.
        baseline: subtract b, the mean cost of earlier steps, earlier batches and other chains.
            None of these depends on the action being credited, so b adds no bias.
        critic: a learned baseline that depends on the observation, in place of both.

    >>> from torchsa.models import TabularPolicy, problems
    >>> policy = TabularPolicy(2, 3)
    >>> path = problems.two_state().sampler(policy, seed=0).sample(1000)
    >>> ScoreFunction()(policy, path).backward()
    >>> policy.weight.grad.argmin(1).tolist()
    [1, 1]
    """

    def __init__(
        self,
        forgetting: float | None = None,
        *,
        baseline: bool = True,
        critic: Critic | None = None,
    ) -> None:
        super().__init__(critic)
        if critic and (forgetting is not None or not baseline):
            raise InputError(
                "a critic is the baseline, and its trace does the forgetting; give it alone"
            )
        self.forgetting = None if forgetting is None else number(forgetting, "forgetting", 0, 1)
        self.baseline = baseline

    def estimate(self, policy: Policy, path: Path) -> tuple[Tensor, Tensor]:
        logs = log_probabilities(policy, path)  # it checks the path, before a critic sees it
        return path.mean_costs(), weigh(logs, self._credit(path) / path.duration)

    def _credit(self, path: Path) -> Tensor:
        """``[kinds, chains, steps]``: the centred cost that follows each action."""
        if self.critic:
            return self._credit_by_critic(path, self.critic)
        series = np.concatenate([to_numpy(path.weighted_costs), to_numpy(path.clock)[None]])
        ahead = to_numpy(sums_ahead(torch.from_numpy(series), path.ends, self._decay(path)))
        credit = ahead[:-1]
        if self.baseline:
            known = self._independent_totals(series)
            # With nothing to compare it with, as at the very first step, an action gets no credit.
            compared = known[-1] > 0
            credit -= known[:-1] / np.where(compared, known[-1], 1) * ahead[-1]
            credit *= compared
        return torch.from_numpy(credit)

    def _credit_by_critic(self, path: Path, critic: Critic) -> Tensor:
        critic.prepare(path)
        returns = critic.returns(path)
        credit = returns - critic.values(path.observations, path.ages)
        critic.learn(path, returns)
        return credit * path.weights

    def _independent_totals(self, series: np.ndarray) -> np.ndarray:
        """At each step, the totals of all that its action cannot have changed."""
        by_chain = series.sum(2, keepdims=True)
        totals = by_chain.sum(1, keepdims=True)
        earlier_batches = to_numpy(self.state.get("totals", torch.zeros(totals.shape)))
        if earlier_batches.shape != totals.shape:
            raise InputError(
                "this estimator has seen another number of constraints; make a new one"
            )
        self.state["totals"] = torch.from_numpy(_BASELINE_MEMORY * earlier_batches + totals)
        earlier_steps = series.cumsum(2) - series
        other_chains = totals - by_chain
        return earlier_steps + (earlier_batches + other_chains)

    def _decay(self, path: Path) -> Tensor | float:
        """The discount belongs here only if neither restarts nor the path's weights apply it."""
        forgetting = self.forgetting
        if forgetting is None:
            forgetting = 1.0 if path.discount is not None else 1 - path.costs.shape[1] ** -0.5
        if path.restarts or path.weighted:
            return forgetting
        return forgetting * path.objective.survival_over(path.durations)
