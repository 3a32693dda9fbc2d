"""Simultaneous perturbation of a policy's weights, in pairs of rollouts on common noise."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.actions import Product
from torchsa.core.checks import check_settings, check_size
from torchsa.core.errors import InputError
from torchsa.core.memory import has_memory
from torchsa.core.modes import eager
from torchsa.core.objective import NEGLIGIBLE
from torchsa.core.policy import Likeliest, call_policy
from torchsa.core.surrogate import first_order
from torchsa.io import storage
from torchsa.io.ranks import Ranks
from torchsa.models.parts.network import SharedNetwork
from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.recorded.feed import uniform_levels
from torchsa.models.simulators.replications import Replications
from torchsa.models.simulators.scoring import smooth_window
from torchsa.numerics.generators import new_generator, next_seed
from torchsa.numerics.threads import small_operations
from torchsa.trainers.control.losses.chains import Chains
from torchsa.trainers.control.losses.prices import Prices
from torchsa.trainers.control.starting.preparing import calibrate, follow_inputs

_LONGEST_EPISODE = 4096
"""Steps of a rollout, where no time limit says otherwise."""
_PAIRS_A_START = 4
"""A start is drawn in Python, which can take as long as a whole compiled episode."""
_FOLLOW_EVERY = 4
_FOLLOWED_ROWS = 64
_SYSTEM_WORK = 16
"""What a step costs beyond its parts, in parts."""
_NUMBERS_A_PART = 4
"""A wider observation, such as a long history, counts for more parts."""
_TORCH_WORK = 20
"""A step in the torch back end, in compiled steps."""
_AVERAGING = 0.05


@dataclass(frozen=True)
class PerturbationSettings:
    """Those of a `PerturbationLoss`, and of the loop that `train` runs round it.

    With n the batch, the schedules are powers of s = 1 + n / `search_steps`.
    """

    batches: int = 4000
    """The budget, unless `train` is given one. Fifty parts take two or three minutes."""
    work: int = 2_400_000
    """Of a batch: its steps, times about the number of parts and of the network's towers."""
    least_pairs: int = 16
    """With fewer, the noise of one batch moves the weights too far."""
    most_pairs: int = 256
    """More would only slow a small system down."""
    horizon: int = 48
    """The steps of a rollout for the long-run average, times s to the power 1/4. It should be a
    few times the delay between a decision and its cost. It is stretched by up to the root of s
    while the system forgets slowly."""
    size: float = 0.1
    """The deviation of a weight's perturbation, over the root of s. A large one steps over
    plateaus, and a small one blurs the cost less."""
    restarts: float = 0.5
    """The share of the chains that start afresh in a batch, over s. They are the dearest, so the
    stocks and queues that an early or a perturbed policy let run away are forgotten."""
    lr: float = 0.02
    """AdamW's rate, over s."""
    weight_decay: float = 0.5
    """That of `SharedPolicy.parameter_groups`."""
    search_steps: float = 200
    """The batches after which the rate has halved."""
    averaging_power: float = 4
    """In the result, iterate n weighs n to this power, so the last fifth counts most."""

    def __post_init__(self) -> None:
        check_settings(self, ("restarts", "weight_decay", "averaging_power"))


class PerturbationLoss:
    """A surrogate of a simulator's cost J, whose gradient comes from perturbing the weights θ.

    Each pair of rollouts draws a normal direction Δ. Both begin in one state and meet the same
    noise, under the weights θ + σΔ and θ - σΔ. The gradient is the mean of

        (J(θ + σΔ) - J(θ - σΔ)) Δ / 2σ,

    which is unbiased for the cost smoothed over such weights (Spall, 1992; Salimans and others,
    2017). A pair perturbs one of a `SharedPolicy`'s towers. For the long-run average, J is the cost
    over a smooth window, and the next pair goes on from where this one ended. On recorded data,
    each pair begins afresh in the training periods. Where amounts are counted in a series' level,
    its cost counts in the gradient by the root of its size, so that small series are learned too.

    A call also updates the policy's `Normalizer`s, and gives a new `SharedPolicy` its units.

    Args:
        problem: a simulator that a `SharedPolicy` suits. Under its limits the gradient is the
            Lagrangian's, and the multipliers are learned too.
        distributed: under torchrun, each rank passes its own seed, and they share their scales.
            Average the gradients before each step.
    """

    def __init__(
        self,
        problem: Any,
        settings: PerturbationSettings | None = None,
        *,
        seed: int | None = None,
        distributed: bool = False,
    ) -> None:
        if not isinstance(getattr(problem, "action_space", None), Product):
            raise InputError(
                "PerturbationLoss needs a FunctionSimulator that declares its actions and parts; "
                "for this problem, use a LookaheadLoss"
            )
        self.settings = settings or PerturbationSettings()
        self._problem = problem
        self._ranks = Ranks(distributed)
        self._generator = new_generator(seed)
        self.prices = None
        if problem.limits is not None:
            self.prices = Prices(problem.limits, self._ranks, self.settings.search_steps)
        self._clock: dict[str, Any] = {"batches": 0, "steps": 0, "length": self.settings.horizon}
        self._clock["states"] = problem.reset(1, self._generator)
        self._diagnostics: dict[str, float] = {}
        self._chains = Chains(problem, self._generator)
        self._parts = {
            "clock": self._clock,
            "chains": self._chains.state,
            "generator": self._generator,
        }
        self._parts |= self.prices.state if self.prices else {}

    @property
    def batches(self) -> int:
        return self._clock["batches"]

    @property
    def simulated_steps(self) -> int:
        return self._clock["steps"]

    @eager
    def __call__(self, policy: nn.Module) -> Tensor:
        """Simulate one batch. Step the optimizer and the scheduler after each call."""
        return self._surrogate(policy, priced=True)

    def surrogates(self, policy: nn.Module) -> Tensor:
        """From one batch: that of the cost, and of each constraint."""
        return self._surrogate(policy, priced=False)

    def observations(self) -> Tensor:
        """Some that the last batch met."""
        return self._problem.observe(self._clock["states"][:_FOLLOWED_ROWS])

    def _surrogate(self, policy: nn.Module, priced: bool) -> Tensor:
        if has_memory(policy):
            raise InputError(
                "a policy with memory needs single decisions with fixed bounds; for these, keep "
                "what it must remember in the state"
            )
        params = [param for param in policy.parameters() if param.requires_grad]
        with torch.no_grad(), small_operations():
            values, slopes, directions, prices = self._estimate(policy, params)

        def gradients(upstream: Tensor) -> list[Tensor]:
            weights = upstream.cpu() * prices if priced else upstream.cpu().double()
            pieces = (slopes @ weights @ directions).split([param.numel() for param in params])
            return [piece.view_as(p).to(p) for piece, p in zip(pieces, params, strict=True)]

        return first_order(
            (values[0] if priced else values).to(params[0].device), params, gradients
        )

    def _estimate(self, policy: nn.Module, params: list[nn.Parameter]) -> tuple[Tensor, ...]:
        """The values, the slopes ``[pairs, kinds]``, their directions, and the prices."""
        settings = self.settings
        clock = self._clock
        self._problem.refresh()
        self._prepare(policy)
        weights = torch.cat([param.flatten().float().cpu() for param in params])
        slowing = 1 + clock["batches"] / settings.search_steps
        is_average = self._problem.discount is None
        length = self._horizon(slowing) if is_average else clock["length"]
        size = settings.size / slowing**0.5
        directions, counts = self._directions(policy, len(weights), length)
        moves = size * directions
        if self.prices:
            moves = torch.cat([moves, self._to_average(weights).expand(1 + len(moves) // 4, -1)])
        roots, importance = self._roots(policy, len(moves), length, slowing)
        seed = next_seed(self._generator)
        runs = Replications(self._problem, Likeliest(policy), seed, 2 * len(moves), roots)
        runs.moves = moves
        costs = self._window(runs, length, slowing) if is_average else self._episodes(runs)
        costs *= importance.repeat_interleave(2)[:, None]
        clock["batches"] += 1
        clock["steps"] += runs.taken

        perturbed, averaged = costs.tensor_split([2 * len(directions)])
        slopes = (perturbed[::2] - perturbed[1::2]) / (2 * size)
        slopes *= importance[: len(slopes), None]  # once more, so that small series count too
        self._diagnostics = {"perturbation": size, "pairs": len(directions), "horizon": runs.steps}
        self._diagnostics["differing"] = slopes.any(1).double().mean().item()
        prices = slopes.new_ones(1)
        if self.prices:
            constraints = averaged[::2, 1:].mean(0)
            prices = torch.cat([prices, self.prices.follow(constraints, slopes.abs().mean(0))])
        return self._ranks.mean(perturbed.mean(0)), slopes / counts, directions.double(), prices

    def _horizon(self, slowing: float) -> int:
        """On recorded data it must fit into a series with room to spare."""
        steps = round(self.settings.horizon * slowing**0.25 * self._chains.state["stretch"])
        if self._problem.data is None:
            return steps
        return min(steps, max(2, self._problem.recorded.feed.usual_length // 2))

    def _to_average(self, weights: Tensor) -> Tensor:
        """The move to a recent average of the weights, at which the limits are measured.

        The result will be such an average. Perturbed weights, and single iterates, do worse.
        """
        average = self._clock.get("average", weights).lerp(weights, _AVERAGING)
        self._clock["average"] = average
        return average - weights

    def _prepare(self, policy: nn.Module) -> None:
        """Fit the policy's scales to the states that the last batch met."""
        problem = self._problem
        if isinstance(policy, SharedPolicy):
            policy.move_to(problem)
            if not policy.is_calibrated:
                seed = next_seed(self._generator)
                self._clock["steps"] += calibrate(policy, problem, seed, self._ranks)
        if self._clock["batches"] % _FOLLOW_EVERY == _FOLLOW_EVERY - 1:
            observations = self.observations()
            follow_inputs(policy, self._ranks, lambda: call_policy(policy, observations))

    def _directions(self, policy: nn.Module, weights: int, length: float) -> tuple[Tensor, int]:
        """``[pairs, weights]``, and for each weight the number of pairs that move it."""
        settings = self.settings
        blocks = torch.zeros(weights, dtype=torch.int64)
        parts = self._problem.parts
        width = max(parts.number, parts.size // _NUMBERS_A_PART)
        work = (_SYSTEM_WORK + width) * (1 + len(parts.kinds))
        is_ours = isinstance(getattr(policy, "network", None), SharedNetwork)
        if isinstance(policy, SharedPolicy):
            blocks = policy.blocks()
        if not (is_ours and self._problem.compiled_system):
            work *= _TORCH_WORK
        wanted = min(
            max(settings.work / (2 * length * work), settings.least_pairs), settings.most_pairs
        )
        towers = int(blocks.max()) + 1
        each = math.ceil(wanted / towers)
        check_size(2 * each * towers * weights, "the perturbations", "Use a smaller policy.")
        drawn = torch.randn(each, 1, weights, generator=self._generator)
        return (drawn * (torch.arange(towers)[:, None] == blocks)).flatten(0, 1), each

    def _roots(
        self, policy: nn.Module, pairs: int, steps: int, slowing: float
    ) -> tuple[Tensor, Tensor]:
        """Where each pair begins, and the weight of its cost."""
        problem = self._problem
        if problem.discount is not None:
            return self._starts(pairs), torch.ones(pairs)
        if problem.data is None:
            return self._chains.roots(pairs, self.settings.restarts / slowing), torch.ones(pairs)
        level = int(policy.multipliers.max()) if isinstance(policy, SharedPolicy) else -1
        column = None if level < 0 else problem.parts.sources[level]
        levels = uniform_levels(pairs, self._generator)
        cursors, weights = problem.recorded.feed.draw(levels, steps, column)
        return problem.recorded.begin_at(cursors, self._generator), torch.from_numpy(weights)

    def _starts(self, pairs: int) -> Tensor:
        starts = self._problem.reset(math.ceil(pairs / _PAIRS_A_START), self._generator)
        return starts.repeat_interleave(_PAIRS_A_START, 0)[:pairs]

    def _window(self, runs: Replications, steps: int, slowing: float) -> Tensor:
        costs = smooth_window(runs, steps)
        self._clock["states"] = ends = runs.states[::2].clone()
        if self._problem.data is None:
            self._chains.carry_on(ends, costs[::2, 0].clone(), slowing**0.5)
        return costs

    def _episodes(self, runs: Replications) -> Tensor:
        """Each run's total. The states at one random step are kept, to scale the inputs by."""
        clock = self._clock
        most = self._problem.time_limit or _LONGEST_EPISODE
        typical = math.ceil(clock["length"])
        totals = runs.run(int(torch.randint(min(typical, most), (), generator=self._generator)))
        if runs.weights.any():
            clock["states"] = runs.states[runs.weights > 0]
        while runs.steps < most and runs.weights.max() > NEGLIGIBLE:
            left = min(most, self._problem.objective.effective_horizon) - runs.steps
            totals += runs.run(int(min(left if left > 0 else most - runs.steps, 2 * typical)))
        clock["length"] = runs.taken / len(totals)
        return totals[:, :-2]

    def diagnostics(self) -> dict[str, float]:
        """Numbers about the last batch, which `train` logs."""
        return self._diagnostics

    def state_dict(self) -> dict[str, Any]:
        return storage.state_of(self._parts) | {"labels": self._problem.labels.late}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["clock"]["states"].shape[1:] != self._clock["states"].shape[1:]:
            raise InputError(
                "the saved run's system has other states than this one; to go on with another "
                "number of parts, start a new run from its policy"
            )
        storage.restore(self._parts, state)
        for label in state["labels"]:
            self._problem.labels.number(label)
