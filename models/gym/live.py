"""Following a policy on live environments."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_finite, check_size, integer
from torchsa.core.path import Path
from torchsa.core.policy import Policy, call_policy
from torchsa.models.gym.stepping import Copies, Stepper
from torchsa.numerics.generators import new_generator, next_seed

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment

_MOST_STEPS = 5_000_000


class LiveSampler:
    """Carries on from batch to batch. All of an episode's steps weigh alike in the gradient.

    Attributes:
        returns: the total reward of each episode that ended during the last batch.
    """

    def __init__(
        self, problem: "Environment", stepper: Stepper, policy: Policy, seed: int | None
    ) -> None:
        self._problem, self._stepper, self._policy = problem, stepper, policy
        self._generator = new_generator(seed)
        self._running = [0.0] * len(stepper.seen)
        self.returns: list[float] = []
        stepper.start(next_seed(self._generator))

    def sample(self, steps: int) -> Path:
        """The next `steps` real steps of every chain. Steps that only reset are left out."""
        problem, chains = self._problem, len(self._running)
        width = 1 if problem.num_states else problem.observation_size
        check_size(integer(steps, "steps") * chains * width, "the path", "Use shorter batches.")
        check_size(steps * chains, "a live path", "Use shorter batches.", _MOST_STEPS)
        rows: list[list[tuple[Any, ...]]] = [[] for _ in range(chains)]
        self.returns = []
        while min(map(len, rows)) < steps:
            for chain, row in enumerate(self._step()):
                if row is not None and len(rows[chain]) < steps:
                    rows[chain].append(row)
        masks, *columns = zip(*(row for chain in rows for row in chain), strict=True)
        seen, actions, reached, costs, ended, cut = (
            torch.from_numpy(np.array(column)).unflatten(0, (chains, steps)) for column in columns
        )
        allowed = self._masks(masks)
        return Path(
            seen,
            actions,
            costs[..., 0],
            reached,
            terminated=ended,
            truncated=cut & ~ended,
            constraint_costs=None if problem.limits is None else costs[..., 1:],
            masks=None if allowed is None else allowed.unflatten(0, (chains, steps)),
            discount=problem.discount,
            num_states=problem.num_states if problem.tabular else None,
            markov=problem.markov,
            seed=next_seed(self._generator),
            action_space=problem.action_space,
        )

    def episodes(self, each: int, longest: int) -> Tensor:
        """A row for each chain's next episodes: the total cost, then the discounted costs."""
        chains, discount = len(self._running), self._problem.discount or 0.0
        totals = np.zeros((each, chains, 1 + self._problem.kinds))
        done, ages = [0] * chains, [0] * chains
        while min(done) < each:
            for chain, row in enumerate(self._step()):
                if row is None or done[chain] == each:
                    continue
                *_, costs, ended, cut = row
                totals[done[chain], chain] += [
                    costs[0],
                    *(discount ** ages[chain] * c for c in costs),
                ]
                ages[chain] += 1
                if ended or cut or ages[chain] == longest:
                    done[chain], ages[chain] = done[chain] + 1, 0
                    if not (ended or cut) and isinstance(self._stepper, Copies):
                        self._stepper.restart(chain)
        return torch.from_numpy(totals).flatten(0, 1)

    @torch.no_grad()
    def _step(self) -> list[tuple[Any, ...] | None]:
        problem, seen, masks = self._problem, list(self._stepper.seen), list(self._stepper.masks)
        observations = torch.from_numpy(np.array(seen))
        if not observations.sum().isfinite():
            check_finite(observations, "the environment's observations")
        distribution = call_policy(self._policy, observations)
        allowed = self._masks(masks)
        if allowed is not None:
            distribution = problem.action_space.restrict(distribution, allowed)
        chosen = problem.action_space.draw(distribution, Randomness(self._generator)).cpu()
        steps, actions = self._stepper.step(problem.actions(chosen)), chosen.numpy()
        for chain, step in enumerate(steps):
            if step is not None:
                self._running[chain] -= step.costs[0]
                if step.terminated or step.truncated:
                    self.returns.append(self._running[chain])
                    self._running[chain] = 0.0
        return [step and (masks[k], seen[k], actions[k], *step) for k, step in enumerate(steps)]

    def _masks(self, masks: Any) -> Tensor | None:
        if all(mask is None for mask in masks):
            return None
        free = np.ones(self._problem.num_actions or 0, bool)
        return torch.from_numpy(np.array([free if mask is None else mask for mask in masks]))

    def close(self) -> None:
        """Close the environments that this sampler made."""
        self._stepper.close()

    def state_dict(self) -> dict[str, Any]:
        state = {"generator": self._generator.get_state(), "running": list(self._running)}
        return state | {"environments": self._stepper.state_dict()}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._generator.set_state(state["generator"])
        self._stepper.resume(state["environments"], next_seed(self._generator))
        self._generator.set_state(state["generator"])
        self._running = (
            list(state["running"]) if state["environments"] else [0.0] * len(self._running)
        )
