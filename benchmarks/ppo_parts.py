"""stable-baselines3's PPO on the flat state of a system of many parts."""

import numpy as np
import parts_scorer
import torch
from gymnasium import spaces
from ppo import Chains, learn_on
from ppo_settings import Units
from stable_baselines3.common.policies import ActorCriticPolicy

from torchsa.actions import Choice

KNEE = 10
"""In deviations of the cost. A reward grows only as a logarithm beyond it, or a chain that has run
away would drown the rest."""


class Flat(Chains):
    """A lone choice is a `Discrete` action. Any other holds scores, which are decoded as ours are.

    Amounts are counted from the tuned rule's means, in its deviations.
    """

    def __init__(self, name, settings, seed):
        self.model, self.settings = parts_scorer.model(name), settings
        self.generator = torch.Generator().manual_seed(seed)
        _, self.visited, actions, costs = parts_scorer.under_rule(name)
        moments = self.visited.mean(0).numpy(), self.visited.std(0).clamp(min=1e-2).numpy()
        self.units = Units(*moments, costs.mean().item(), costs.std().item())

        space = self.model.action_space
        self.origin, self.unit = torch.zeros(space.score_size), torch.ones(space.score_size)
        for at in space.places.values():
            if at.decision.continuous:
                self.origin[at.scores] = actions[:, at.actions].mean(0)
                self.unit[at.scores] = actions[:, at.actions].std(0).clamp(min=1)
        self.is_choice = space.size == 1 and isinstance(at.decision, Choice)
        self.is_masked = self.is_choice and space.mask_size > 0
        scores = spaces.Box(-10, 10, (space.score_size,))
        observations = spaces.Box(-np.inf, np.inf, self.reset().shape[1:])
        actions = spaces.Discrete(space.score_size) if self.is_choice else scores
        super().__init__(settings.chains, observations, actions)

    def starts(self, count):
        """A system with no episodes begins where the rule has been."""
        if self.model.time_limit:
            return self.model.reset(count, self.generator)
        return self.visited[torch.randint(len(self.visited), (count,), generator=self.generator)]

    def observe(self, states):
        seen = self.units.observe(states.numpy())
        if self.is_masked:
            seen = np.hstack([seen, self.model.masks(states)])
        return seen.astype(np.float32)

    def decoded(self, chosen, states):
        chosen = torch.as_tensor(chosen).double()
        if self.is_choice:
            return chosen[:, None]
        scores = self.origin + self.unit * chosen.clamp(-10, 10)
        return self.model.action_space.decode(scores, self.model.masks(states))

    def reset(self):
        self.states, self.ages = self.starts(self.settings.chains), np.zeros(self.settings.chains)
        return self.observe(self.states)

    def step_async(self, actions):
        self.actions = self.decoded(actions, self.states)

    def step_wait(self):
        model, count = self.model, self.num_envs
        step = model.apply(self.states, self.actions, model.noise(count, self.generator))
        self.states, self.ages = step.reached, self.ages + 1
        ended = self.ages >= (model.time_limit or np.inf)
        ended |= False if step.ended is None else step.ended.numpy()
        anew = ended
        if not model.time_limit:
            anew = torch.rand(count, generator=self.generator).numpy() * self.settings.life < 1
        if anew.any():
            self.states[anew], self.ages[anew] = self.starts(int(anew.sum())), 0
        level = 0 if model.time_limit else self.units.cost_mean  # an episode's length may vary
        excess = (step.costs[:, 0].numpy() - level) / self.units.cost_scale
        rewards = -KNEE * np.arcsinh(excess / KNEE) / self.settings.horizon**0.5
        return self.observe(self.states), rewards, ended, [{} for _ in range(count)]

    def rule(self, policy, states):
        seen = torch.from_numpy(self.observe(states))
        return self.decoded(policy.get_distribution(seen).mode(), states)


class Masked(ActorCriticPolicy):
    """For an observation that ends with the mask."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.features_extractor.register_forward_pre_hook(self._note_mask)

    def _note_mask(self, _, inputs):
        self.forbidden = inputs[0][:, -self.action_space.n :] == 0

    def _get_action_dist_from_latent(self, latent):
        logits = self.action_net(latent).masked_fill(self.forbidden, -1e8)
        return self.action_dist.proba_distribution(logits)


def learn(name, settings, seed, steps, shares):
    env = Flat(name, settings, seed)
    return learn_on(env, seed, steps, shares, Masked if env.is_masked else "MlpPolicy")
