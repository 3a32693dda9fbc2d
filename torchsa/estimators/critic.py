"""A learned stand-in for the futures that a live system cannot be asked to simulate."""

import copy
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.checks import integer, number, positive
from torchsa.core.errors import InputError
from torchsa.core.modes import learning, refuse_transforms
from torchsa.core.networks import FadingNormalizer, Normalizer, Perceptron
from torchsa.core.path import Path
from torchsa.core.policy import invoke
from torchsa.estimators.returns import sums_ahead
from torchsa.numerics.generators import new_generator

_AVERAGE_DISCOUNT = 0.99
"""Keeps relative values from drifting. Costs beyond about 100 steps are then left out."""
_MINIBATCH = 256


class Critic:
    """A learned value function: the cost after an observation, and what an action adds to it.

    It fits the λ-returns V(x_t) + Σ_k (ρλ)^k δ_(t+k), with δ_t = c_t + ρ V(x_(t+1)) - V(x_t)
    (Sutton, 1988), whose excess over V is the generalised advantage estimate (GAE). Give one to an
    estimator, which sizes it from the first path. Each path is judged before it is learned from.
    Where a path has `ages` it sees them too, so it can foresee an episode's end. It stays on the
    CPU.

    Args:
        hidden: the widths of its layers.
        trace: λ. Each step, a share 1 - λ of the path's future gives way to the critic's guess.
            Below 1 that trades variance for the bias of the critic's errors.
        epochs: passes of Adam over each path.
    """

    def __init__(
        self,
        hidden: Sequence[int] = (64, 64),
        *,
        trace: float = 0.95,
        epochs: int = 4,
        lr: float = 3e-3,
        seed: int | None = 0,
    ) -> None:
        self.hidden = tuple(hidden)
        self.trace = number(trace, "trace", 0, 1)
        self.epochs = integer(epochs, "epochs")
        self.lr = positive(lr, "lr")
        self._generator = new_generator(seed)
        self._sizes: list[int] = []
        self._time: Perceptron | None = None
        self.loss = 0.0

    def __repr__(self) -> str:
        return f"Critic({self.hidden}, trace={self.trace})"

    @learning()
    def prepare(self, path: Path, actions: Tensor | None = None) -> None:
        """Build the networks and give them a first lesson, unless that is done.

        With `actions`, the features of each step's action, it also learns what an action adds.
        """
        refuse_transforms("a Critic")
        sizes = [
            path.num_states or path.observations[0, 0].numel(),
            len(path.all_costs),
            0 if actions is None else actions.shape[1],
        ]
        if not self._sizes:
            self._build(sizes if path.ages is None else [*sizes, 1])
            self.learn(path, self.returns(path), actions)
        elif sizes != self._sizes[:3] or (self._time and path.ages is None):
            raise InputError("this critic has learned another problem; make a new one")

    @learning()
    @torch.no_grad()
    def values(self, observations: Tensor, ages: Tensor | None = None) -> Tensor:
        """``[kinds, chains, steps]``."""
        shift = self._shift(None if ages is None else ages.flatten())
        standard = self._value(observations.flatten(0, 1).cpu(), shift).double()
        return (standard * self._scale + self._level).T.unflatten(1, observations.shape[:2])

    @learning()
    @torch.no_grad()
    def advantages(self, path: Path, actions: Tensor) -> Tensor:
        """``[kinds, steps, phantoms]``, for the features ``actions[step, phantom]``."""
        hidden = self._advantage[0](path.observations.flatten(0, 1).cpu())
        return (self._gain(hidden[:, None], actions).double() * self._spread).movedim(2, 0)

    def returns(self, path: Path) -> Tensor:
        """``[kinds, chains, steps]``: the λ-returns. Without `ages`, a cut episode goes on."""
        costs = path.all_costs.detach().cpu()
        survival = path.objective.survival_over(path.durations)
        if path.discount is None:
            rate = costs.mean((1, 2), keepdim=True) / path.clock.mean()
            costs = costs - rate * path.clock
            survival = _AVERAGE_DISCOUNT
        values = self.values(path.observations, path.ages)
        ahead = self.values(path.next_observations, None if path.ages is None else path.ages + 1)
        final = path.final if self._time or path.time_limit else path.stopped
        errors = costs + survival * ahead * ~final - values
        return values + sums_ahead(errors, path.ends, survival * self.trace)

    @learning()
    def learn(self, path: Path, returns: Tensor, actions: Tensor | None = None) -> None:
        observations = path.observations.flatten(0, 1).cpu()
        excess = (returns - self.values(path.observations, path.ages)).flatten(1).T
        targets = self._rescale(returns.flatten(1).T, excess)
        excess = (excess / self._spread).float()
        if path.num_states is None:
            self._value.normalizer.update(observations)  # type: ignore[union-attr]
        ages = torch.zeros(len(targets)) if path.ages is None else path.ages.flatten()
        if self._time:
            self._time.normalizer.update(ages)  # type: ignore[union-attr]
        if actions is not None and path.space.continuous:
            self._actions.update(actions)
        size = max(_MINIBATCH, len(targets) // 16)
        for _ in range(self.epochs):
            for rows in torch.randperm(len(targets), generator=self._generator).split(size):
                guesses = self._value(observations[rows], self._shift(ages[rows]))
                loss = (guesses - targets[rows]).square().mean()
                if actions is not None:
                    gain = self._gain(self._advantage[0](observations[rows]), actions[rows])
                    loss = loss + (gain - excess[rows]).square().mean()
                self._optimizer.zero_grad()
                loss.backward()
                self._optimizer.step()
        self.loss = loss.item()

    def own_loss(self, rows: int | None = None) -> Tensor | float:
        """What it adds to an estimator's loss: nothing, since it has an optimizer of its own."""
        return 0.0

    def _shift(self, ages: Tensor | None) -> Tensor | None:
        """What the time adds to the first layer."""
        return None if ages is None or self._time is None else self._time(ages.cpu().float())

    def _gain(self, hidden: Tensor, actions: Tensor) -> Tensor:
        features = self._actions(actions.cpu())
        does = self._advantage[1](features.flatten(0, -2)).unflatten(0, features.shape[:-1])
        both = nn.functional.silu(hidden + does)
        return self._advantage[2](both.flatten(0, -2)).unflatten(0, both.shape[:-1])

    @torch.no_grad()
    def _rescale(self, returns: Tensor, excess: Tensor) -> Tensor:
        """PopArt: standardise the targets, and change the last layer to keep the values."""
        level = returns.mean(0)
        scale = returns.std(0, correction=0)
        if self._lessons:
            scale = torch.maximum(scale, self._scale / 2)
        scale = scale.where(scale > 0, level.abs().where(level != 0, 1))
        if self._lessons:
            last = self._value.linears()[-1]
            last.weight *= (self._scale / scale)[:, None]
            last.bias.copy_((last.bias * self._scale + self._level - level) / scale)
        self._lessons += 1
        self._level.copy_(level)
        self._scale.copy_(scale)
        self._spread.copy_(excess.std(0, correction=0).maximum(1e-3 * scale))
        return ((returns - level) / scale).float()

    def _build(self, sizes: list[int]) -> None:
        self._sizes = sizes
        inputs, kinds, actions, *timed = sizes
        self._value = Perceptron(inputs, self.hidden, kinds, self._generator)
        self._actions = Normalizer(max(1, actions))
        self._advantage = nn.ModuleList()
        if actions:
            width = max(self.hidden, default=64)
            generator = self._generator
            sees = Perceptron(inputs, (), width, generator)
            sees.normalizer = self._value.normalizer
            does = Perceptron(actions, (), width, generator, normalize=False)
            for part in sees, does:
                part.linears()[0].weight.data *= 100  # these are inner layers, not outputs
            self._advantage.extend([sees, does, Perceptron(width, (), kinds, generator, False)])
        self._modules = nn.ModuleList([self._value, self._advantage, self._actions])
        self._time = None
        if timed:
            self._time = Perceptron(1, (), self._value.linears()[0].out_features, self._generator)
            self._time.linears()[0].weight.data *= 50
            self._modules.append(self._time)
        self._modules.float()
        self._optimizer = torch.optim.Adam(self._modules.parameters(), lr=self.lr, fused=True)
        self._units = torch.zeros(3, kinds, dtype=torch.float64)
        self._level, self._scale, self._spread = self._units
        self._lessons = 0

    def state_dict(self) -> dict[str, Any]:
        state = {"sizes": self._sizes, "generator": self._generator.get_state()}
        if self._sizes:
            state |= {"modules": self._modules.state_dict(), "adam": self._optimizer.state_dict()}
            state |= {"units": self._units, "lessons": self._lessons}
        return copy.deepcopy(state)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._sizes = state["sizes"]
        if self._sizes:
            self._build(self._sizes)
            self._modules.load_state_dict(state["modules"])
            self._optimizer.load_state_dict(copy.deepcopy(state["adam"]))
            self._units.copy_(state["units"])
            self._lessons = state["lessons"]
        self._generator.set_state(state["generator"])


class ModuleCritic(Critic):
    """A critic that is your own network, which may share layers with the policy.

    It takes no steps itself. The gradient of its squared error is added to the estimator's, so the
    optimizer that descends the loss must hold its parameters too. The network gives a value for
    each observation, ``[rows]``, or ``[rows, 1 + limits]``. It is in units of the returns' running
    deviation, from their running mean, so that neither loss swamps the other.

    Args:
        trace: λ, as in `Critic`.
        weight: that of its squared error.
    """

    def __init__(
        self, network: nn.Module, *, trace: float = 0.95, weight: float = 0.5, seed: int | None = 0
    ) -> None:
        super().__init__((), trace=trace, seed=seed)
        self.network = network
        self.weight = positive(weight, "weight")
        self._returns: Normalizer | None = None

    def __repr__(self) -> str:
        return f"ModuleCritic({type(self.network).__name__}, trace={self.trace})"

    def prepare(self, path: Path, actions: Tensor | None = None) -> None:
        if actions is not None:
            raise InputError("critic phantoms need a Critic; give a ModuleCritic to ScoreFunction")
        if self._returns is None:
            self._returns = FadingNormalizer(len(path.all_costs)).double()
            self._returns.scale.zero_()  # so that the first returns owe nothing to the network
            self._returns.update(self.returns(path).flatten(1).T)

    @torch.no_grad()
    def values(self, observations: Tensor, ages: Tensor | None = None) -> Tensor:
        assert self._returns is not None
        standard = self._standard(observations.flatten(0, 1)).cpu().double()
        values = standard * self._returns.scale + self._returns.mean
        return values.T.unflatten(1, observations.shape[:2])

    def _standard(self, observations: Tensor) -> Tensor:
        assert self._returns is not None
        shape = len(observations), len(self._returns.mean)
        output = invoke(self.network, observations)
        if not isinstance(output, Tensor) or output.numel() != shape[0] * shape[1]:
            raise InputError(f"the critic must return a tensor of {list(shape)} values here")
        return output.reshape(shape)

    def learn(self, path: Path, returns: Tensor, actions: Tensor | None = None) -> None:
        """Keep the targets for `own_loss`."""
        assert self._returns is not None
        targets = returns.flatten(1).T
        self._returns.update(targets)
        self._targets = (targets - self._returns.mean) / self._returns.scale
        self._observations = path.observations.flatten(0, 1)

    def own_loss(self, rows: int | None = None) -> Tensor:
        """0, with the gradient of its error at so many random steps of the last path, or at all."""
        steps = torch.randperm(len(self._targets), generator=self._generator)[:rows]
        guesses = self._standard(self._observations[steps])
        loss = (guesses - self._targets[steps].to(guesses)).square().mean()
        self.loss = loss.item()
        return self.weight * (loss - loss.detach())

    def state_dict(self) -> dict[str, Any]:
        """The network's weights are yours to save."""
        returns = None if self._returns is None else self._returns.state_dict()
        return copy.deepcopy({"generator": self._generator.get_state(), "returns": returns})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._generator.set_state(state["generator"])
        self._returns = None
        if state["returns"] is not None:
            self._returns = FadingNormalizer(len(state["returns"]["mean"])).double()
            self._returns.load_state_dict(state["returns"])
