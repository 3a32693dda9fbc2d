"""Calling a user's batched simulator, and checking what it gives."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import ActionSpace, Real, declared_space
from torchsa.core.checks import check_finite, integer, require
from torchsa.core.errors import InputError
from torchsa.models.functions.prepared import CompiledStep
from torchsa.models.functions.system import PlainSystem
from torchsa.models.problem import EPISODIC_DISCOUNT, SMALL_STATE, Problem
from torchsa.models.rollout.dynamics import Step
from torchsa.models.scores.info import Constraint, Info, Weighting
from torchsa.models.simulators.devices import generator_devices, generator_on
from torchsa.numerics.generators import new_generator

_METHODS = ("reset", "noise", "step")
_TRIAL_ROWS = 3
_PYTHON_WORK = 20
"""What a step in Python counts for in a budget of work."""


class Batched(Problem):
    """The `Dynamics` of a simulator. `Simulation` samples and scores them."""

    simulator: Any

    def __init__(
        self, simulator: Any, *, discount: float | None = None, limits: Any = None
    ) -> None:
        if isinstance(simulator, Batched):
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
        """Take a trial step twice, to catch a simulator whose randomness is not in its noise."""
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

    @property
    def kinds(self) -> int:
        return len(self.weighting.places)

    def options(self) -> dict[str, Any]:
        return super().options() | ({"limits": self._named_limits} if self._constraints else {})

    @property
    def compiled_step(self) -> CompiledStep | None:
        return self._plain.prepared.compiled_step if self._plain else None

    @property
    def compiled_system(self) -> CompiledStep | None:
        return self._plain.prepared.compiled_system if self._plain else None

    @property
    def step_work(self) -> float:
        compiled = self.compiled_step
        if self._plain and not compiled:
            return _PYTHON_WORK
        return max(1, self._state_size / SMALL_STATE, compiled.work if compiled else 0)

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


def _plain_bounds(given: Any) -> Any:
    """A limit's bounds in built-in types, as a run's settings store them."""
    if isinstance(given, tuple) and len(given) == 2:
        return tuple(np.asarray(side).tolist() for side in given)
    return np.asarray(given).tolist()
