"""The losses by which `train` learns on a simulator, and their settings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import as_floats, check_settings
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.estimators.lookahead import Advantages, Lookahead
from torchsa.estimators.phantoms.horizon import Horizon
from torchsa.io import storage
from torchsa.io.ranks import Ranks
from torchsa.trainers.control.losses.mirror_descent import mirror_losses
from torchsa.trainers.control.losses.prices import Prices


@dataclass(frozen=True, kw_only=True)
class LookaheadSettings:
    """The settings of the default learner for simulators. None depends on the length of the run."""

    batches: int = 150
    """The budget, unless `train` is given one. Small problems take about half a minute."""
    chains: int = 256
    """Systems that supply the states. So many cost little more than one."""
    path_steps: int = 8
    """Of each chain in a batch, at the least. A slow system gets a quarter of the horizon."""
    exploration: float = 0.15
    """The share of the chains' steps that are drawn, to reach the states that phantoms will."""
    steps: int = 400_000
    """The work of a full batch, as `Lookahead` counts it."""
    first_share: float = 0.06
    """Of that work, in the first batch. A poor policy's faults show in a few steps."""
    growth_batches: float = 150
    """The share grows by 1 over so many batches, since the faults that are left are finer."""
    horizon: int | None = None
    """The most steps of a phantom. By default it follows how slowly the system forgets."""
    lr: float = 5e-3
    """Adam's first rate. The library's network is scaled for it."""
    search_steps: float = 30
    """The batches after which the rate and the entropy coefficient have halved."""
    entropy: float = 0.7
    """The first entropy coefficient for greedy, discrete actions. A high one keeps a choice between
    basins open, such as two lot sizes, until what follows each is learned. It is divided by the
    horizon over the shortest, since a noisy system must average more batches."""
    sampling_entropy: float = 0.15
    """That for policies which stay random. It keeps their mix a smooth function of the prices."""
    spread_entropy: float = 0.07
    """That for real actions. Their spread blurs the kinks of the cost, but if it narrows too early
    the mean stops short."""
    knee: float = 2.5
    """The soft limit on gaps between log-probabilities. Within it, an action can still recover."""
    updates: int = 16
    """The losses of a batch. Fewer leave the step unfitted, and more narrow real actions early."""
    averaging_power: float = 4
    """In the result, iterate n weighs n to this power, so the last fifth counts most."""

    def __post_init__(self) -> None:
        entropies = "entropy", "sampling_entropy", "spread_entropy"
        check_settings(self, ("exploration", *entropies, "averaging_power"))


class LookaheadLoss:
    """Losses that move a policy towards the actions which `Lookahead` finds to be cheaper.

    Together they fit one step of mirror descent. With g a candidate's log-probability less the
    likeliest action's, g₀ its value as the batch begins, and A its advantage, each is the mean of

        (g - g₀ + 2 A / (s cosh(g₀/k)) + β k tanh(g₀/k))²

    over a minibatch. s makes the advantages' size 1, k is the `knee` and β the entropy coefficient.

    Args:
        limits: the problem's. A is then the Lagrangian's, and the multipliers are learned too.
        deterministic: hold the policy's likeliest actions to the limits, and not its draws.
        distributed: under torchrun, each rank passes its own path, and they share their scales.
            Average the gradients before each step.

    Attributes:
        lookahead: the estimator of the advantages.
        advantages: those of the last path.
    """

    advantages: Advantages | None = None

    def __init__(
        self,
        settings: LookaheadSettings | None = None,
        *,
        limits: Any = None,
        deterministic: bool = False,
        distributed: bool = False,
    ) -> None:
        self.settings = settings or LookaheadSettings()
        self.lookahead = Lookahead(self.settings.steps, horizon=self.settings.horizon)
        self._ranks = Ranks(distributed)
        self._deterministic = deterministic
        self.prices = None
        if limits is not None:
            limits = as_floats(limits, "limits")
            self.prices = Prices(limits, self._ranks, self.settings.search_steps, deterministic)
        self._clock = {"batches": 0}
        self._parts = {"lookahead": self.lookahead, "clock": self._clock}
        self._parts |= self.prices.state if self.prices else {}

    @property
    def path_steps(self) -> int:
        """How many steps each chain should take for the next path."""
        return max(self.settings.path_steps, self.lookahead.horizon.steps // 4)

    def __call__(self, policy: Policy, path: Path) -> Iterator[Tensor]:
        """Step the optimizer after each loss, and the scheduler after the last."""
        settings = self.settings
        lookahead = self.lookahead
        batch = self._clock["batches"]
        share = min(1, settings.first_share + batch / settings.growth_batches)
        lookahead.steps = int(settings.steps * share)
        lookahead.likeliest = getattr(path, "markov", True) and self.prices is None
        self.advantages = lookahead(policy, path)
        self._clock["batches"] += 1
        entropy = settings.spread_entropy if path.space.continuous else settings.sampling_entropy
        if lookahead.likeliest and not path.space.continuous:
            horizon = self._ranks.mean(torch.tensor(float(lookahead.horizon.steps))).item()
            entropy = settings.entropy / max(1, horizon / Horizon.SHORTEST)
        prices = None
        if self.prices:
            sizes = self.advantages.costs.abs().mean((1, 2))
            prices = self.prices.follow(lookahead.criterion(path, self._deterministic)[1:], sizes)
        return mirror_losses(
            policy,
            self.advantages,
            prices,
            entropy=entropy / (1 + batch / settings.search_steps),
            knee=settings.knee,
            updates=settings.updates,
            ranks=self._ranks,
        )

    def diagnostics(self) -> dict[str, float]:
        """Numbers about the last path, which `train` logs."""
        return self.lookahead.diagnostics()

    def state_dict(self) -> dict[str, Any]:
        return storage.state_of(self._parts)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        storage.restore(self._parts, state)
