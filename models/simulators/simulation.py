"""A user's batched torch simulator, as a problem."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import ActionSpace, Real, declared_space
from torchsa.core.checks import check_finite, integer, require
from torchsa.core.errors import InputError
from torchsa.core.memory import unmarked
from torchsa.core.policy import Likeliest, Policy
from torchsa.models.functions.prepared import CompiledStep
from torchsa.models.functions.system import PlainSystem
from torchsa.models.functions.values.groups import layout_of
from torchsa.models.functions.values.labels import Labels
from torchsa.models.parts.policy import SharedPolicy
from torchsa.models.policies.rules import RecordedController
from torchsa.models.problem import EPISODIC_DISCOUNT, SMALL_STATE, Problem
from torchsa.models.recorded.scoring import Backtest
from torchsa.models.recorded.system import RecordedSystem
from torchsa.models.rollout.dynamics import Step
from torchsa.models.scores.info import Constraint, Info, Weighting
from torchsa.models.scores.limits import Limit
from torchsa.models.scores.runs import Runs
from torchsa.models.scores.score import Score
from torchsa.models.scores.table import table_of
from torchsa.models.simulators import scoring
from torchsa.models.simulators.calendars import find_calendars
from torchsa.models.simulators.devices import generator_devices, generator_on
from torchsa.models.simulators.replications import Replications
from torchsa.models.simulators.sampler import SimulationSampler
from torchsa.numerics.generators import new_generator
from torchsa.numerics.random import resolve_seed
from torchsa.numerics.threads import small_operations

Found = TypeVar("Found")

_METHODS = ("reset", "noise", "step")
_TRIAL_ROWS = 3
_PYTHON_WORK = 20
"""What a step in Python counts for in a budget of work."""


class Simulation(Problem):
    """Any object with these members is a simulator. Each method works on a batch of n systems.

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

    simulator: Any
    can_branch = True
    can_look_ahead = True
    _split = "test"

    def __init__(
        self, simulator: Any, *, discount: float | None = None, limits: Any = None
    ) -> None:
        if isinstance(simulator, Simulation):
            discount = simulator.discount if discount is None else discount
            limits = simulator.options()["limits"] if limits is None else limits
            simulator = simulator.simulator
        self.simulator = simulator
        self._plain = simulator if isinstance(simulator, PlainSystem) else None
        self.name = self._plain.name if self._plain else type(simulator).__name__
        self._check_members()
        self._read_sizes()
        self._generator_devices = {} if self._plain else generator_devices(simulator, _TRIAL_ROWS)
        self.markov = bool(self._member("markov", self._member("observe") is None))
        self.timed = callable(self._member("duration"))
        if discount is None:
            discount = self._member("discount")
        if discount is not None and self.data is not None:
            raise InputError(
                "a system on recorded data is judged by its mean cost; give no discount"
            )
        maximize = bool(self._member("maximize"))
        limits = self._read_limits(self._member("limits") if limits is None else limits, maximize)
        first = self._try_a_step()
        self.terminates = first.ended is not None
        super().__init__(discount, self.terminates or self.time_limit is not None, maximize, limits)
        if discount is None and self.time_limit is not None:
            warnings.warn(
                f"{self.name} has a time_limit and no discount, so its costs and limits are "
                f"discounted by {EPISODIC_DISCOUNT} a step. For their totals, give discount=1",
                stacklevel=3,
            )
        self.observation_names = self._names("observation_names", self._observation.numel())
        self.action_names = self._names("action_names", first.actions[0].numel())

    def _member(self, name: str, default: Any = None) -> Any:
        return getattr(self.simulator, name, default)

    def _check_members(self) -> None:
        if isinstance(self.simulator, type):
            raise InputError(f"pass an instance, {self.simulator.__name__}(), not the class")
        if self._member("maximise") is not None:
            raise InputError(f"{self.name} has maximise; spell it maximize")
        missing = [name for name in _METHODS if not callable(self._member(name))]
        if missing:
            raise InputError(
                f"{self.name} is no simulator: it lacks {', '.join(missing)}. It needs "
                "reset(n, generator), noise(n, generator) and step(state, action, noise)"
            )

    def _read_sizes(self) -> None:
        for name in "action_size", "num_states", "time_limit":
            if self._member(name) is not None:
                setattr(self, name, integer(self._member(name), name))
        if self._plain:
            self.data = self._member("data")
            self.parts = self._member("parts")
            self.action_values = self._member("action_values")
        space = self._member("action_space")
        if not isinstance(space, ActionSpace):
            counts = self._member("num_actions")
            if (counts is None) == (self.action_size is None):
                raise InputError(
                    f"{self.name} must have either num_actions, or action_size for continuous ones"
                )
            space = declared_space(counts, self.action_size, self._member("action_bounds"))
        self.action_space = space
        if isinstance(space, Real):
            self.action_size = space.size
            self.action_bounds = space.bounds
        self.num_actions = space.num_actions

    @torch.no_grad()
    def _read_limits(self, limits: Any, maximize: bool) -> Any:
        """Find the form of the info and the `weighting`. Returns the limits on its columns."""
        states, noise, actions = self._trial_inputs()
        info = self._call_step(states, actions, noise)[-1]
        self.info = Info(info, f"{self.name}.step") if info else None
        self._named_limits = None
        self._constraints: list[Constraint] = []
        if isinstance(limits, Mapping):
            self._constraints = (self.info or Info({}, f"{self.name}.step")).constraints(limits)
            self._named_limits = {name: _plain_bounds(each) for name, each in limits.items()}
            limits = [each.level for each in self._constraints] or None
        super().__init__(None, False, maximize, limits)
        self._costs = super().kinds - len(self._constraints)
        numbers = self._costs + (self.info.size if self.info else 0)
        self.weighting = Weighting.of(self._costs, maximize, numbers)
        if self._constraints:
            places, weights = zip(*((c.places, c.weights) for c in self._constraints), strict=True)
            self.weighting = self.weighting.plus(places, weights)
        return limits

    def _names(self, member: str, count: int) -> list[str] | None:
        given = self._member(member)
        if given is None:
            return None
        names = [given] if isinstance(given, str) else [str(name) for name in given]
        if len(names) != count:
            each = "decision, whatever its values" if "action" in member else "number observed"
            raise InputError(
                f"{self.name}.{member} must hold {count} names, not {len(names)}: one for each "
                f"{each}"
            )
        return names

    def trial_step(self) -> tuple[Tensor, Tensor, Step]:
        """A few first states, noise for them, and their step under example actions."""
        states, noise, actions = self._trial_inputs()
        return states, noise, self.apply(states, actions, noise).on_host()

    def _trial_inputs(self) -> tuple[Tensor, Tensor, Tensor]:
        generator = new_generator(0)
        states = self.reset(_TRIAL_ROWS, generator)
        noise = self.noise(_TRIAL_ROWS, generator)
        return states, noise, self.action_space.example(_TRIAL_ROWS, self.masks(states))

    @torch.no_grad()
    def _try_a_step(self) -> Step:
        """Twice over, to catch a simulator whose randomness is not where it should be."""
        states, noise, first = self.trial_step()
        self._observation = self.observe(states)[:1]
        self._state_size = states[0].numel()
        self.observation_size = self.num_states or self._observation.numel()
        twin = new_generator(0)
        if not (
            self.reset(_TRIAL_ROWS, twin).equal(states)
            and self.noise(_TRIAL_ROWS, twin).equal(noise)
        ):
            warnings.warn(
                f"{self.name} draws random numbers without the generator that it is given, so "
                "seeds and resumed runs will not repeat; pass generator= to each draw",
                stacklevel=4,
            )
        again = self.apply(states, first.actions, noise).on_host()
        check_finite(first.costs, f"the cost from {self.name}.step")
        if not (first.reached.equal(again.reached) and first.costs.equal(again.costs)):
            raise InputError(
                f"{self.name}.step gave two results for the same state, action and noise; "
                "draw every random number in noise(), and keep all that changes in the state"
            )
        return first

    def sampler(
        self,
        policy: Policy,
        *,
        seed: int | None = None,
        chains: int = 1,
        exploration: float = 1.0,
        forgetful: bool = False,
    ) -> SimulationSampler:
        """Runs `chains` systems side by side. Hundreds cost little more than one.

        A share `exploration` of the actions is drawn from the policy, and the rest are its
        likeliest. If `forgetful`, chains restart at mixed ages, so that a queue which an early
        policy let grow leaves no trace. Both suit `Lookahead`, and would bias a gradient.
        """
        self.refresh()
        return SimulationSampler(self, self.as_policy(policy), seed, chains, exploration, forgetful)

    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """Of a policy or a rule, from fresh starts. It finds its own warm-up and length.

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
        recorded data it goes round the test periods of the earliest series.
        """
        seed = resolve_seed(seed)

        def run(ready: Policy) -> dict[str, np.ndarray]:
            shown: Any = copy.copy(self.measuring().unbroken())
            if self.data is not None:
                root = Backtest(self, self.recorded, self._split).first_root(ready, seed)
                shown.reset = lambda count, generator: root.repeat(count, 1)
            return table_of(shown, ready, steps, seed)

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
            return found._replace(
                sample=backtest.step_sample(ready, seed) if has_quantiles else None
            )

        def on_noise(ready: Policy) -> Runs:
            numbers = self.observation_size + (dynamics.kinds - self._costs) // 4
            work = max(1, compiled.work) if (compiled := self.compiled_step) else 1
            usual = scoring.usual_runs(self.objective, numbers, work)
            count = integer(usual if runs is None else runs, "runs", 2, 10**7)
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
        """A limit by name is then stated in its metric's own terms."""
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
        """A unit of a ratio is as many of its numerator as its denominator has."""
        stated = list(multipliers)
        for index, each in enumerate(self._constraints):
            if (denominator := score.metrics[each.metric].denominator) is not None:
                stated[index] *= each.of(denominator)
        return stated

    @property
    def kinds(self) -> int:
        return len(self.weighting.places)

    def options(self) -> dict[str, Any]:
        return super().options() | ({"limits": self._named_limits} if self._constraints else {})

    @torch.no_grad()
    def _audited(self, policy: Policy, run: Callable[[Policy], Found]) -> Found:
        """It starts again if compiled code turns out to have differed from Python on the way."""
        self.refresh()
        with small_operations(self.is_small(policy)):
            while True:
                found = run(self.as_policy(policy))
                if not self._plain or self._plain.audit():
                    return found

    @property
    def labels(self) -> Labels:
        """Those that a plain function's states hold."""
        return self._plain.labels if self._plain else Labels()

    @property
    def layouts(self) -> tuple[Any, Any] | None:
        return self._plain.layouts if self._plain else None

    def label_of(self, entry: int, number: float) -> str | None:
        return self._plain.label_of(entry, number) if self._plain else None

    def rule_family(self, rule: Callable[..., Any], x: Any) -> Callable[..., Tensor] | None:
        return self._plain.as_rule(rule, layout_of(x, "x0")) if self._plain else None

    def calendars(self, policy: Policy) -> list[tuple[int, int, int]]:
        return [] if self.num_states else find_calendars(self, policy)

    @property
    def compiled_step(self) -> CompiledStep | None:
        return self._plain.compiled_step if self._plain else None

    @property
    def compiled_system(self) -> CompiledStep | None:
        return self._plain.compiled_system if self._plain else None

    @property
    def step_work(self) -> float:
        compiled = self.compiled_step
        if self._plain and not compiled:
            return _PYTHON_WORK
        return max(1, self._state_size / SMALL_STATE, compiled.work if compiled else 0)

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

    def apply(self, states: Tensor, actions: Tensor, noise: Tensor) -> Step:
        """The one step that paths, phantoms and scores all take, given its actions and noise."""
        durations = self._durations(states, actions, noise) if self.timed else None
        return Step(actions, *self.step(states, actions, noise), durations)

    def reset(self, count: int, generator: torch.Generator) -> Tensor:
        return self._batch(self._draw("reset", count, generator), count, "reset").clone()

    def noise(self, count: int, generator: torch.Generator) -> Tensor:
        return self._batch(self._draw("noise", count, generator), count, "noise")

    def _draw(self, method: str, count: int, generator: torch.Generator) -> Any:
        if method in self._generator_devices:
            generator = generator_on(self._generator_devices[method], generator)
        return getattr(self.simulator, method)(count, generator)

    def observe(self, state: Tensor) -> Tensor:
        observe = self._member("observe")
        if observe is None:
            return state
        return self._batch(observe(state.clone()), len(state), "observe")

    def masks(self, states: Tensor) -> Tensor | None:
        """``[rows, mask_size]``, True where allowed; or None if the simulator has no mask."""
        action_mask = self._member("action_mask")
        if action_mask is None:
            return None
        if not callable(action_mask):
            raise InputError(f"{self.name}.action_mask must be a method of the state")
        masks = self._batch(action_mask(states.clone()), len(states), "action_mask")
        return self.action_space.read_masks(masks, f"{self.name}.action_mask", len(states))

    def step(
        self, state: Tensor, action: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The next state, the costs as ``[n, kinds]``, and which episodes ended, if any can.

        The simulator may write to what it is given, and reuse what it returns, so both are copied.
        """
        reached, cost, terminated, info = self._call_step(state, action, noise)
        return reached.clone(), self._as_costs(cost, info), terminated

    def _call_step(
        self, state: Tensor, action: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None, Mapping[str, Any]]:
        count = len(state)
        action = self.action_space.for_simulator(action, state)
        result = self.simulator.step(state.clone(), action.clone(), noise.clone())
        info: Mapping[str, Any] = {}
        if isinstance(result, tuple) and result and isinstance(result[-1], Mapping):
            result, info = result[:-1], result[-1]
        if not isinstance(result, tuple) or len(result) not in (2, 3):
            raise InputError(
                f"{self.name}.step must return (next_state, cost), "
                "or (next_state, cost, terminated), perhaps with a dict of named numbers last"
            )
        reached, cost, *ended = (self._batch(part, count, "step") for part in result)
        if reached.shape != state.shape or reached.dtype != state.dtype:
            raise InputError(
                f"{self.name}.step turned states of shape {list(state.shape)} and {state.dtype} "
                f"into {list(reached.shape)} and {reached.dtype}; keep them as reset makes them"
            )
        return reached, cost, ended[0].reshape(count) != 0 if ended else None, info

    def _as_costs(self, given: Tensor, info: Mapping[str, Any]) -> Tensor:
        count = len(given)
        if given.numel() != count * self._costs:
            more = f"one more column for each entry of `limits`, of which it has {self._costs - 1}"
            if self._constraints:
                more = "no more, since its limits are by name"
            raise InputError(
                f"{self.name}.step returned costs of shape {list(given.shape)}; return one for "
                f"each of {count} systems, and {more}"
            )
        costs = given.reshape(count, -1).to(torch.float64, copy=True)
        if self.info is not None and self.kinds > self._costs:
            return self.weighting(torch.cat([costs, *self.info.rows(info, count)], 1))
        if self.maximize:
            costs[:, 0] *= -1
        return costs

    def _durations(self, states: Tensor, actions: Tensor, noise: Tensor) -> Tensor:
        actions = self.action_space.for_simulator(actions, states)
        given = self.simulator.duration(states.clone(), actions.clone(), noise.clone())
        given = self._batch(given, len(states), "duration")

        def fault() -> str:
            return (
                f"{self.name}.duration must give one finite time from 0 for each system, but gave "
                f"shape {list(given.shape)}, with values from {given.min():g} to {given.max():g}"
            )

        if given.numel() != len(states):
            raise InputError(fault())
        require(((given >= 0) & (given < math.inf)).all(), fault)
        return given.reshape(-1).to(torch.float64, copy=True)

    def _batch(self, value: Any, count: int, method: str) -> Tensor:
        if isinstance(value, Tensor) and value.shape[:1] == (count,):
            return value
        found = f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
        raise InputError(
            f"{self.name}.{method} must return tensors whose first axis is the batch of "
            f"{count}, not {found}"
        )

    def fingerprint(self) -> str:
        if self.data is None:
            return super().fingerprint()
        return f"{self!r}, history {self.data.history}, checksum {self.data.checksum}"

    def __repr__(self) -> str:
        data = "" if self.data is None else f", {self.data!r}"
        return f"Simulation({self.name}, {self.criterion}{data})"


def _plain_bounds(given: Any) -> Any:
    """As a run's settings store them."""
    if isinstance(given, tuple) and len(given) == 2:
        return tuple(np.asarray(side).tolist() for side in given)
    return np.asarray(given).tolist()
