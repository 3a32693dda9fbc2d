"""A user's batched torch simulator, as a problem."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import MAX_COUNT, integer
from torchsa.core.errors import InputError
from torchsa.core.memory import unmarked
from torchsa.core.policy import Likeliest, Policy
from torchsa.models.functions.values.groups import layout_of
from torchsa.models.functions.values.labels import Labels
from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.policies.rules import RecordedController
from torchsa.models.recorded.scoring import Backtest
from torchsa.models.recorded.system import RecordedSystem
from torchsa.models.scores.limits import Limit
from torchsa.models.scores.runs import Runs
from torchsa.models.scores.score import Score
from torchsa.models.scores.table import table_of
from torchsa.models.simulators import scoring
from torchsa.models.simulators.batched import Batched
from torchsa.models.simulators.calendars import find_calendars
from torchsa.models.simulators.replications import Replications
from torchsa.models.simulators.sampler import SimulationSampler
from torchsa.numerics.random import resolve_seed
from torchsa.numerics.threads import small_operations

Found = TypeVar("Found")


class Simulation(Batched):
    """A decision problem given by a batched simulator.

    Any object with these members is a simulator. Each method works on a batch of n systems.

    - ``reset(n, generator)``: their first states, one tensor ``[n, ...]``.
    - ``noise(n, generator)``: all the random numbers for one step, ``[n, ...]``.
    - ``step(state, action, noise)``: ``(next_state, cost)``, or ``(next_state, cost, terminated)``.
      It must draw no random numbers of its own. A dict of tensors, its *info*, may come last.
    - ``num_actions``, which is a tuple for several decisions a step; or ``action_size`` for
      continuous actions.

    It may also have ``action_mask(state)``, ``duration(state, action, noise)``,
    ``observe(state)``, ``markov`` (True if what is observed tells all that matters),
    ``num_states`` (if observations are state numbers), ``action_bounds`` (actions are clipped to
    them), ``discount``, ``time_limit``, ``limits``, ``maximize`` (True if `step` returns
    rewards), and ``observation_names`` and ``action_names`` for pictures.

    Args:
        discount: overrides the simulator's own.
        limits: likewise. ``{name: high}`` and ``{name: (low, high)}`` bound entries of the info.
            With a list of the most that other costs may be, the cost is ``[n, 1 + limits]``.
    """

    can_branch = True
    can_look_ahead = True
    _split = "test"

    def sampler(
        self,
        policy: Policy,
        *,
        seed: int | None = None,
        chains: int = 1,
        exploration: float = 1.0,
        forgetful: bool = False,
    ) -> SimulationSampler:
        """A sampler of `chains` systems side by side. Hundreds cost little more than one.

        A share `exploration` of the actions is drawn from the policy, and the rest are its
        likeliest. Below 1, half of the chains explore by a phantom's candidates instead, to reach
        the states that phantoms will. If `forgetful`, chains restart at mixed ages, so that a queue
        which an early policy let grow leaves no trace. Both suit `Lookahead`, and would bias a
        gradient.
        """
        self.refresh()
        return SimulationSampler(self, self.as_policy(policy), seed, chains, exploration, forgetful)

    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """The score of a policy or a rule, from fresh starts. It finds its own warm-up and length.

        On recorded data it is of the test periods.
        """
        return self.score_of(self.replicate(policy, resolve_seed(seed), runs))

    def evaluate_series(self, policy: Policy, *, seed: int | None = 0) -> dict[Any, Score]:
        """On recorded data: the score of each series that has test periods, by its id."""
        backtest = Backtest(self.measuring(), self.recorded, self._split)
        found = self._audited(policy, partial(backtest.by_series, seed=resolve_seed(seed)))
        return {series: self.score_of(runs) for series, runs in found.items()}

    def simulate(self, policy: Any, steps: int, *, seed: int | None = 0) -> dict[str, np.ndarray]:
        """One run of a policy or a rule, as flat columns that `pandas.DataFrame` takes.

        They are ``step``, each entry of the observation and of the action, ``cost``, and each
        number of a step's info. Episodes follow each other, and are numbered in ``episode``. On
        recorded data it goes round the test periods of the earliest series, and shows each row.
        """
        seed = resolve_seed(seed)

        def run(ready: Policy) -> dict[str, np.ndarray]:
            shown: Any = copy.copy(self.measuring().unbroken())
            if self.data is None:
                return table_of(shown, ready, steps, seed)
            root = Backtest(self, self.recorded, self._split).first_root(ready, seed)
            shown.reset = lambda count, generator: root.repeat(count, 1)
            return table_of(shown, ready, steps, seed, partial(self.recorded.rows_from, root))

        return self._audited(policy, run)

    def measuring(self) -> "Simulation":
        """The same problem, whose rollouts also sum each number of the info."""
        if self.info is None:
            return self
        view = copy.copy(self)
        view.weighting = self.weighting.plus(range(self._costs, self.weighting.numbers))
        return view

    def on_periods(self, split: str) -> "Simulation":
        view = copy.copy(self)
        view._split = split  # noqa: SLF001
        return view

    @property
    def recorded(self) -> RecordedSystem:
        if not isinstance(self._plain, RecordedSystem):
            raise InputError(f"{self.name} has no recorded series; give it data=Recorded(...)")
        return self._plain

    def replicate(
        self,
        policy: Policy,
        seed: int,
        runs: int | None = None,
        at_least: int = 0,
        metrics: bool = True,
    ) -> Runs:
        dynamics = self.measuring() if metrics else self
        has_quantiles = dynamics is not self and self.info is not None and self.info.has_numbers

        def on_data(ready: Policy) -> Runs:
            backtest = Backtest(dynamics, self.recorded, self._split)
            found = backtest.runs(ready, seed, runs and integer(runs, "runs"))
            sample = backtest.step_sample(ready, seed) if has_quantiles else None
            return found._replace(sample=sample)

        def on_noise(ready: Policy) -> Runs:
            numbers = self.observation_size + (dynamics.kinds - self._costs) // 4
            work = max(1, compiled.work) if (compiled := self.compiled_step) else 1
            usual = scoring.usual_runs(self.objective, numbers, work)
            count = integer(usual if runs is None else runs, "runs", 2, MAX_COUNT)
            replications = Replications(dynamics, ready, seed, count)
            found = scoring.settled_runs(replications, self.kinds, at_least)
            sample = scoring.step_sample(replications, ready, seed) if has_quantiles else None
            return found._replace(sample=sample)

        return self._audited(policy, on_noise if self.data is None else on_data)

    def rough_runs(self, policy: Policy, seed: int, runs: int, steps: int) -> Runs:
        return self._audited(
            policy, lambda ready: scoring.rough_runs(Replications(self, ready, seed, runs), steps)
        )

    def with_metrics(self, score: Score, runs: Runs) -> Score:
        """The score with the info's metrics, and each limit by name in its metric's own terms."""
        if self.info is None:
            return score
        metrics = self.info.metrics(runs)
        if not self._constraints:
            return replace(score, metrics=metrics)
        values, errors = (
            [each.of(getattr(metrics[each.metric], name)) for each in self._constraints]
            for name in ("value", "standard_error")
        )
        return replace(score, metrics=metrics, constraints=values, constraint_errors=errors)

    @property
    def stated_limits(self) -> list[Limit]:
        return [each.limit for each in self._constraints] or super().stated_limits

    def stated_multipliers(self, multipliers: list[float], score: Score) -> list[float]:
        """The Lagrange multipliers, with that of a limit on a ratio scaled by its denominator."""
        stated = list(multipliers)
        for index, each in enumerate(self._constraints):
            if (denominator := score.metrics[each.metric].denominator) is not None:
                stated[index] *= each.of(denominator)
        return stated

    @torch.no_grad()
    def _audited(self, policy: Policy, run: Callable[[Policy], Found]) -> Found:
        """Call `run` on the policy; and again, if compiled code differed from Python on the way."""
        self.refresh()
        with small_operations(self.is_small(policy)):
            while True:
                found = run(self.as_policy(policy))
                if not self._plain or self._plain.prepared.audit():
                    return found

    @property
    def labels(self) -> Labels:
        """The labels that a plain function's states hold."""
        return self._plain.labels if self._plain else Labels()

    @property
    def layouts(self) -> tuple[Any, Any] | None:
        if not self._plain:
            return None
        return self._plain.prepared.observation, self._plain.prepared.choices.layout

    def label_of(self, entry: int, number: float) -> str | None:
        return self._plain.label_of(entry, number) if self._plain else None

    def rule_family(self, rule: Callable[..., Any], x: Any) -> Callable[..., Tensor] | None:
        return self._plain.as_rule(rule, layout_of(x, "x0")) if self._plain else None

    def calendars(self, policy: Policy) -> list[tuple[int, int, int]]:
        return [] if self.num_states else find_calendars(self, policy)

    def refresh(self) -> None:
        """Compile a plain function again, if a value that it reads from outside has changed."""
        if self._plain:
            self._plain.refresh()

    def as_policy(self, given: Any) -> Policy:
        policy = super().as_policy(given)
        if isinstance(module := unmarked(policy), SharedPolicy):
            return Likeliest(module.on(self))
        return self._plain.as_policy(policy) if self._plain else policy

    def controller(self, policy: Policy, *, seed: int | None = None) -> Callable[..., Tensor]:
        """A policy, such as a saved one, in the form of `act`."""
        if self.data is None:
            return super().controller(policy, seed=seed)
        return RecordedController(self, self.as_policy(policy), seed)

    def as_actions(self, actions: Tensor) -> Any:
        return self._plain.as_actions(actions) if self._plain else actions

    def as_batch(self, given: Any) -> Tensor:
        return self._plain.as_batch(given) if self._plain else super().as_batch(given)

    def as_observations(self, given: Tensor) -> Tensor:
        like = self._observation
        if not like.is_floating_point() and (given != given.long()).any():
            raise InputError(f"{self.name}'s observations are whole numbers; round them")
        return given.to(like).reshape(-1, *like.shape[1:])

    def masks_for(self, observations: Tensor) -> Tensor | None:
        if self._member("observe") is None or (self._plain and self._plain.shows_state):
            return self.masks(self.as_observations(observations))
        if callable(self._member("action_mask")):
            raise InputError(
                f"{self.name}'s mask depends on its state, which the observations are not; "
                "pass mask=simulator.action_mask(state)"
            )
        return None

    def fingerprint(self) -> str:
        if self.data is None:
            return super().fingerprint()
        return f"{self!r}, history {self.data.history}, checksum {self.data.checksum}"

    def __repr__(self) -> str:
        data = "" if self.data is None else f", {self.data!r}"
        return f"Simulation({self.name}, {self.criterion}{data})"
