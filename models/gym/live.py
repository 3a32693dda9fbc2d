"""Following a policy on live environments."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchsa.actions import Randomness
from torchsa.core.checks import check_size, integer
from torchsa.core.memory import Recurrence
from torchsa.core.path import Path
from torchsa.core.policy import Policy
from torchsa.models.gym.acting import act, stack_masks
from torchsa.models.gym.stepping import Step, Stepper
from torchsa.numerics.generators import new_generator, next_seed
from torchsa.numerics.random import derive_seed

if TYPE_CHECKING:
    from torchsa.models.gym.environment import Environment

_MOST_STEPS = 5_000_000
"""Until a path is stacked each step is several Python objects, so this many take gigabytes."""


class LiveSampler:
    """Carries on from batch to batch. A step weighs what the discount has left of its episode.

    Once every chain has outlived the discount, as when episodes never end, all steps weigh alike.

    Attributes:
        returns: the total reward of each episode that ended during the last batch.
        taken: the steps of all the chains, since the sampler was made.
    """

    def __init__(
        self, problem: "Environment", stepper: Stepper, policy: Policy, seed: int | None
    ) -> None:
        self._problem = problem
        self._stepper = stepper
        self._policy = policy
        self._chains = len(stepper.observations)
        self._generator = new_generator(seed)
        self._returns_so_far = [0.0] * self._chains
        self.returns: list[float] = []
        self.taken = 0
        self._recurrence = Recurrence(policy)
        self._first_seed = next_seed(self._generator)
        self._start(self._first_seed)

    @torch.no_grad()
    def _start(self, seed: int) -> None:
        self._stepper.start(seed)
        self._memory = self._recurrence.initial(self._chains)

    @torch.no_grad()
    def sample(self, steps: int) -> Path:
        """The next `steps` real steps of every chain. Steps that only reset are left out."""
        total = integer(steps, "steps") * self._chains
        width = self._problem.numbers_observed
        check_size(total * width, "the path", "Use shorter batches.")
        check_size(total, "a live path", "Use shorter batches.", _MOST_STEPS)
        self.returns = []
        chains: list[list[tuple[Step, Any, Any]]] = [[] for _ in range(self._chains)]
        while min(map(len, chains)) < steps:
            memory = [None] * self._chains if self._memory is None else self._memory.cpu()
            actions = self._act()
            taken = zip(chains, self._step(actions), actions.numpy(), memory, strict=True)
            for chain, step, action, remembered in taken:
                if step is not None and len(chain) < steps:
                    chain.append((step, action, remembered))
        return self._path(*map(list, zip(*itertools.chain(*chains), strict=True)))

    def _path(self, steps: list[Step], actions: list[Any], memories: list[Any]) -> Path:
        """From equally many steps of each chain, one chain after another."""
        problem = self._problem
        shape = (self._chains, len(steps) // self._chains)

        def stack(values: list[Any]) -> Tensor:
            return torch.from_numpy(np.array(values)).unflatten(0, shape)

        costs = stack([step.costs for step in steps])
        terminated = stack([step.terminated for step in steps])
        truncated = stack([step.truncated for step in steps])
        masks = stack_masks(problem, [step.mask for step in steps])
        ages = stack([step.age for step in steps])
        young = ages.min().item() < problem.objective.effective_horizon
        # Without a discount, only the time limit can say what share of an episode this was.
        unfinished = problem.discount == 1 and not (terminated | truncated).any()
        return Path(
            stack([step.observation for step in steps]),
            stack(actions),
            costs[..., 0],
            stack([step.next_observation for step in steps]),
            terminated=terminated,
            truncated=truncated & ~terminated,
            constraint_costs=None if problem.limits is None else costs[..., 1:],
            masks=None if masks is None else masks.unflatten(0, shape),
            discount=problem.discount,
            num_states=problem.num_states if problem.tabular and memories[0] is None else None,
            markov=problem.markov,
            seed=next_seed(self._generator),
            action_space=problem.action_space,
            time_limit=problem.longest_episode if unfinished else None,
            ages=ages,
            times=ages if young else None,
            memories=None if memories[0] is None else torch.stack(memories).unflatten(0, shape),
            scenarios=stack([step.scenario for step in steps]),
        )

    @torch.no_grad()
    def episodes(self, each: int, longest: int) -> tuple[Tensor, int]:
        """A row for each chain's next episodes: the total cost, then the discounted costs.

        Also how many of them were cut after `longest` steps. A vector environment can be reset
        only as a whole, so a chain that is cut waits until no other is running.
        """
        totals = np.zeros((each, self._chains, 1 + self._problem.kinds))
        finished = [0] * self._chains
        cut = self._until_cut(totals, finished, longest)
        while min(finished) < each:
            self._start(derive_seed(self._first_seed, cut))
            cut += self._until_cut(totals, finished, longest)
        return torch.from_numpy(totals).flatten(0, 1), cut

    def _until_cut(self, totals: np.ndarray, finished: list[int], longest: int) -> int:
        """Fill in each chain's episodes, until it has them all or one is cut. Counts the cuts."""
        discount = self._problem.objective.survival
        lengths = {chain: 0 for chain, count in enumerate(finished) if count < len(totals)}
        cut = 0
        while lengths:
            for chain, step in enumerate(self._step(self._act())):
                if step is None or chain not in lengths:
                    continue
                weight = discount ** lengths[chain]
                discounted = [weight * cost for cost in step.costs]
                totals[finished[chain], chain] += [step.costs[0], *discounted]
                lengths[chain] = 0 if step.ended else lengths[chain] + 1
                is_cut = lengths[chain] == longest
                cut += is_cut
                finished[chain] += step.ended or is_cut
                if is_cut or finished[chain] == len(totals):
                    del lengths[chain]
        return cut

    def _act(self) -> Tensor:
        """Draw each chain's next action from the policy."""
        seen = self._stepper.observations, self._stepper.masks
        draws = Randomness(self._generator)
        actions, self._memory = act(self._problem, self._recurrence, self._memory, *seen, draws)
        return actions

    def _step(self, actions: Tensor) -> list[Step | None]:
        """Take the actions, and add their rewards to the episodes' returns."""
        steps = self._stepper.step(self._problem.actions(actions))
        self.taken += len(steps)
        if self._memory is not None:
            fresh = torch.tensor([step is None or step.ended for step in steps])
            self._memory = self._recurrence.restarted(self._memory, fresh)
        for chain, step in enumerate(steps):
            if step is None:
                continue
            self._returns_so_far[chain] -= step.costs[0]
            if step.ended:
                self.returns.append(self._returns_so_far[chain])
                self._returns_so_far[chain] = 0.0
        return steps

    def close(self) -> None:
        """Close the environments that this sampler made."""
        self._stepper.close()

    def state_dict(self) -> dict[str, Any]:
        state = {
            "generator": self._generator.get_state(),
            "running": list(self._returns_so_far),
            "environments": self._stepper.state_dict(),
        }
        if self._memory is not None:
            state["memory"] = self._memory.clone()
        remembered = self._problem.masks.remembered
        if remembered:
            masks = np.array(list(remembered.values()))
            state["masks"] = {"states": list(remembered), "allowed": torch.from_numpy(masks)}
        return state

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if "masks" in state:
            masks = zip(state["masks"]["states"], state["masks"]["allowed"].numpy(), strict=True)
            self._problem.masks.remembered = dict(masks)
        self._generator.set_state(state["generator"])
        self._stepper.resume(state["environments"], next_seed(self._generator))
        # An unbroken run would not have drawn that seed.
        self._generator.set_state(state["generator"])
        if state["environments"]:
            self._returns_so_far = list(state["running"])
            self._memory = state.get("memory")
        else:  # nothing could be saved, so new episodes have begun
            self._returns_so_far = [0.0] * self._chains
            self._memory = self._recurrence.initial(self._chains)
