"""A user's batched torch simulator, as a problem."""

import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsa.actions import ActionSpace, Randomness
from torchsa.core.bounds import read_bounds
from torchsa.core.checks import check_finite, integer
from torchsa.core.errors import InputError
from torchsa.core.policy import Policy, call_policy
from torchsa.models.problem import Problem, Score
from torchsa.models.simulators.rollouts import SimulationSampler
from torchsa.numerics.generators import new_generator

_METHODS = ("reset", "noise", "step")
_LONGEST_EPISODE = 20_000
_STEADY_STEPS = 2_000
_EFFORT = 30_000_000


class Step(NamedTuple):
    """What one step did to a batch of systems."""

    actions: Tensor
    reached: Tensor
    costs: Tensor
    """``[rows, kinds]``, in float64."""
    ended: Tensor | None
    """None if the simulator's episodes never terminate."""


class Simulation(Problem):
    """Any object with these members is a simulator. Each method works on a batch of n systems.

    - ``reset(n, generator)``: their first states, one tensor ``[n, ...]``.
    - ``noise(n, generator)``: all the random numbers for one step, ``[n, ...]``.
    - ``step(state, action, noise)``: ``(next_state, cost)``, or ``(next_state, cost, terminated)``.
      It must draw no random numbers of its own. With `limits`, the cost is ``[n, 1 + limits]``.
    - ``num_actions``, or ``action_size`` for continuous actions.

    It may also have ``observe(state)``, ``markov`` (True if what is observed tells all that
    matters), ``num_states`` (if observations are state numbers), ``action_bounds`` (actions are
    clipped to them), ``discount``, ``time_limit``, ``limits``, and ``maximize`` (True if `step`
    returns rewards).

    Args:
        discount: overrides the simulator's own.
        limits: likewise.
    """

    can_branch = True

    def __init__(
        self, simulator: Any, *, discount: float | None = None, limits: Any = None
    ) -> None:
        def own(name: str, default: Any = None) -> Any:
            return getattr(simulator, name, default)

        self.simulator, self._name = simulator, type(simulator).__name__
        if isinstance(simulator, type):
            raise InputError(f"pass an instance, {simulator.__name__}(), not the class")
        if own("maximise") is not None:
            raise InputError(f"{self._name} has maximise; spell it maximize")
        if missing := [name for name in _METHODS if not callable(own(name))]:
            raise InputError(
                f"{self._name} is no simulator: it lacks {', '.join(missing)}. It needs "
                "reset(n, generator), noise(n, generator) and step(state, action, noise)"
            )
        if isinstance(own("action_space"), ActionSpace):
            self.action_space = own("action_space")
        elif (own("num_actions") is None) == (own("action_size") is None):
            raise InputError(
                f"{self._name} must have either num_actions, or action_size for continuous ones"
            )
        for name in "num_actions", "action_size", "num_states", "time_limit":
            setattr(self, name, None if own(name) is None else integer(own(name), name))
        if self.action_size and own("action_bounds") is not None:
            self.action_bounds = read_bounds(own("action_bounds"), torch.zeros(self.action_size))
        self.markov = bool(own("markov", own("observe") is None))
        limits = own("limits") if limits is None else limits
        super().__init__(None, False, bool(own("maximize")), limits)

        generator = new_generator(0)
        state = self.reset(3, generator)
        self.observation_size = self.num_states or self.observe(state)[0].numel()
        idle = self.action_space.example(3)
        noise = self.noise(3, generator)
        twin = new_generator(0)
        if not (self.reset(3, twin).equal(state) and self.noise(3, twin).equal(noise)):
            warnings.warn(
                f"{self._name} draws random numbers without the generator that it is given, so "
                "seeds and resumed runs will not repeat; pass generator= to each draw",
                stacklevel=2,
            )
        first, again = (self.step(state, idle, noise) for _ in range(2))
        check_finite(first[1], f"the cost from {self._name}.step")
        if not all(torch.equal(a, b) for a, b in zip(first[:2], again[:2], strict=True)):
            raise InputError(
                f"{self._name}.step gave two results for the same state, action and noise; "
                "draw every random number in noise(), and keep all that changes in the state"
            )
        episodic = first[2] is not None or self.time_limit is not None
        discount = own("discount") if discount is None else discount
        super().__init__(discount, episodic, self.maximize, limits)

    def sampler(
        self, policy: Policy, *, seed: int | None = None, chains: int = 1
    ) -> SimulationSampler:
        """Runs `chains` systems side by side. Hundreds cost little more than one."""
        return SimulationSampler(self, policy, seed, chains)

    @torch.no_grad()
    def evaluate(self, policy: Policy, *, seed: int | None = 0, runs: int | None = None) -> Score:
        """From fresh starts. The average cost is taken over 1,600 steps, after a burn-in of 400."""
        weights = self._weights()
        default = min(max(_EFFORT // (len(weights) * (16 + self.observation_size)), 200), 50_000)
        runs, generator = integer(runs or default, "runs", 2, 10**7), new_generator(seed)
        state, alive = self.reset(runs, generator), torch.arange(runs)
        totals = torch.zeros(runs, self.kinds, dtype=torch.float64)
        plain = torch.zeros(runs, dtype=torch.float64)
        for weight in weights:
            _, state, cost, ended = self.advance(policy, state, Randomness(generator))
            totals.index_add_(0, alive, cost.cpu().double(), alpha=weight)
            plain.index_add_(0, alive, cost[:, 0].cpu().double())
            if ended is not None and ended.any():
                state, alive = state[~ended], alive[~ended.cpu()]
                if not len(alive):
                    break
        check_finite(totals, f"the cost from {self._name}.step")
        return self.score(totals, plain if self.time_limit else None)

    def _weights(self) -> list[float]:
        if self.discount is None:
            burn_in, counted = _STEADY_STEPS // 5, _STEADY_STEPS * 4 // 5
            return [0.0] * burn_in + [1 / counted] * counted
        steps = self.time_limit or min(self.objective.steps_until(1e-4), _LONGEST_EPISODE)
        return [self.discount**t for t in range(int(steps))]

    def advance(
        self, policy: Policy, states: Tensor, randomness: Randomness, actions: Tensor | None = None
    ) -> Step:
        """The one step that paths, phantoms and scores all take. `actions` overrides the policy."""
        if actions is None:
            distribution = call_policy(policy, self.observe(states))
            actions = self.action_space.draw(distribution, randomness)
        noise = randomness.shared(lambda rows: self.noise(rows, randomness.generator), len(states))
        reached, costs, ended = self.step(states, actions, noise)
        return Step(actions, reached, costs.cpu(), None if ended is None else ended.cpu())

    def reset(self, count: int, generator: torch.Generator) -> Tensor:
        return self._batch(self.simulator.reset(count, generator), count, "reset")

    def noise(self, count: int, generator: torch.Generator) -> Tensor:
        return self._batch(self.simulator.noise(count, generator), count, "noise")

    def observe(self, state: Tensor) -> Tensor:
        if (observe := getattr(self.simulator, "observe", None)) is None:
            return state
        return self._batch(observe(state), len(state), "observe")

    def step(
        self, state: Tensor, action: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """The next state, the costs as ``[n, kinds]``, and which episodes ended, if any can."""
        count = len(state)
        action = self.action_space.for_simulator(action, state)
        result = self.simulator.step(state.clone(), action, noise)  # it may write to the state
        if not isinstance(result, tuple) or len(result) not in (2, 3):
            raise InputError(
                f"{self._name}.step must return (next_state, cost), "
                "or (next_state, cost, terminated)"
            )
        after, cost, *ended = (self._batch(part, count, "step") for part in result)
        if after.shape != state.shape or after.dtype != state.dtype:
            raise InputError(
                f"{self._name}.step turned states of shape {list(state.shape)} and {state.dtype} "
                f"into {list(after.shape)} and {after.dtype}; keep them as reset makes them"
            )
        if cost.numel() != count * self.kinds:
            raise InputError(
                f"{self._name}.step returned costs of shape {list(cost.shape)}; return one for "
                f"each of {count} systems, and one more column for each entry of `limits`, of "
                f"which it has {self.kinds - 1}"
            )
        cost = cost.reshape(count, -1).double()
        if self.maximize:
            cost = torch.cat([-cost[:, :1], cost[:, 1:]], 1)
        return after, cost, ended[0].reshape(count).bool() if ended else None

    def _batch(self, value: Any, count: int, method: str) -> Tensor:
        if not isinstance(value, Tensor) or value.shape[:1] != (count,):
            found = (
                f"shape {list(value.shape)}" if isinstance(value, Tensor) else type(value).__name__
            )
            raise InputError(
                f"{self._name}.{method} must return tensors whose first axis is the batch of "
                f"{count}, not {found}"
            )
        return value

    def __repr__(self) -> str:
        return f"Simulation({self._name}, {self.criterion})"
