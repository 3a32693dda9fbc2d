"""The losses by which `train` learns on a simulator, and their settings."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsa.core.checks import as_floats
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.estimators.lookahead import Advantages, Lookahead
from torchsa.io import storage
from torchsa.io.ranks import Ranks
from torchsa.trainers.control.losses.mirror_descent import mirror_losses
from torchsa.trainers.control.losses.prices import Prices


@dataclass(frozen=True, kw_only=True)
class LookaheadSettings:
    """All that can be set in the default learner for simulators. Batches are numbered n = 0, 1, ..."""

    batches: int = 160
    chains: int = 256
    path_steps: int = 8
    exploration: float = 0.15
    steps: int = 600_000
    growth_batches: int = 150
    first_share: float = 0.03
    horizon: int | None = None
    lr: float = 5e-3
    search_steps: float = 30
    entropy: float = 0.7
    entropy_steps: float = 30
    slow_entropy: float = 1.0
    real_entropy: float = 0.1
    knee: float = 4.0
    focus: float = 0.0
    updates: int = 16
    averaging_power: float = 4
    forgetful: bool = True
    slow_path: float = 0.25

    def __post_init__(self) -> None:
        pass


class LookaheadLoss:
    """Losses that move a policy towards the actions which `Lookahead` finds to be cheaper."""

    advantages: Advantages

    def __init__(
        self,
        settings: LookaheadSettings | None = None,
        *,
        limits: Any = None,
        distributed: bool = False,
    ) -> None:
        self.settings = settings or LookaheadSettings()
        self.lookahead = Lookahead(self.settings.steps, horizon=self.settings.horizon)
        self._ranks = Ranks(distributed)
        self.prices = None if limits is None else Prices(as_floats(limits, "limits"), self._ranks)
        self._clock = {"batches": 0}
        self._parts = {"lookahead": self.lookahead, "clock": self._clock}
        self._parts |= self.prices.state if self.prices else {}

    def __call__(self, policy: Policy, path: Path) -> Iterator[Tensor]:
        s = self.settings
        batch = self._clock["batches"]
        self._clock["batches"] += 1
        lookahead = self.lookahead
        lookahead.steps = int(s.steps * s.first_share ** max(0, 1 - batch / s.growth_batches))
        lookahead.likeliest = path.markov and self.prices is None
        self.advantages = advantages = lookahead(policy, path)
        multipliers = self.prices.step(path, advantages) if self.prices else None
        slowness = self._ranks.mean(torch.tensor(lookahead.horizon.steps / 8)).item()
        entropy = s.entropy / (1 + batch / s.entropy_steps) / slowness**s.slow_entropy
        if path.space.continuous or not lookahead.likeliest:
            entropy = s.real_entropy / (1 + batch / 15)
        knee = s.knee / slowness ** (s.focus * min(1, max(0, (batch - 40) / 40)))
        return mirror_losses(
            policy,
            advantages,
            multipliers,
            entropy=entropy,
            knee=knee,
            updates=s.updates,
            ranks=self._ranks,
        )

    def diagnostics(self) -> dict[str, float]:
        return self.lookahead.diagnostics()

    def state_dict(self) -> dict[str, Any]:
        return storage.state_of(self._parts)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        storage.restore(self._parts, state)
