"""Policies with memory, on problems where what is seen now does not tell enough."""

import gymnasium
import pytest
import torch
from stored import tiger
from torch import distributions as d
from torch import nn

from support import assert_mean, assert_same_state, checkpoint, gradient
from torchsa import InputError, ScoreFunction, WeakDerivative
from torchsa.models import Environment, Simulation, problems
from torchsa.trainers import train

pytestmark = pytest.mark.usefixtures("no_pictures")


class Recurrent(nn.Module):
    def __init__(self, inputs, actions, width=32, seed=0):
        super().__init__()
        torch.manual_seed(seed)
        self.cell, self.head = nn.GRUCell(inputs, width), nn.Linear(width, actions)

    def initial_memory(self, n):
        return torch.zeros(n, self.cell.hidden_size)

    def forward(self, x, *, memory):
        if not x.is_floating_point():
            x = nn.functional.one_hot(x, self.cell.input_size).float()
        memory = self.cell(x, memory)
        return d.Categorical(logits=self.head(memory)), memory


class Stacked(nn.Module):
    """Its memory is a pair whose second axis is the batch, and its first memory is learned."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.lstm, self.first = nn.LSTM(2, 2), nn.Parameter(torch.ones(1, 1, 2))
        self.lstm.weight_ih_l0.data *= 3
        self.lstm.bias_ih_l0.data[2:4] = 2  # the forget gate stays open

    def initial_memory(self, n):
        return self.first.expand(1, n, 2), torch.zeros(1, n, 2)

    def forward(self, x, *, memory):
        output, memory = self.lstm(x[None], memory)
        return d.Categorical(logits=5 * output[0]), memory


class Cue:
    """A bit is shown at the first step. Naming it at the last costs 0, and otherwise 1."""

    num_actions, discount = 2, 1.0

    def __init__(self, steps):
        self.time_limit = steps

    def reset(self, n, generator):
        return torch.stack([torch.randint(2, (n,), generator=generator), torch.zeros(n)], 1)

    def noise(self, n, generator):
        return torch.zeros(n)

    def observe(self, state):
        bit, time = state.T
        return torch.stack([(2 * bit - 1) * (time == 0), 1.0 * (time == self.time_limit - 1)], 1)

    def step(self, state, action, noise):
        bit, time = state.T
        return state + torch.tensor([0, 1]), 1.0 * ((time == self.time_limit - 1) & (action != bit))


def without_velocities():
    space = gymnasium.spaces.Box(-5, 5, (2,))
    return gymnasium.wrappers.TransformObservation(
        gymnasium.make("CartPole-v1"), lambda x: x[::2], space
    )


def exact_cost(policy, cue):
    """By unrolling the policy on both bits."""
    state, memory = torch.tensor([[0.0, 0], [1, 0]]), policy.initial_memory(2)
    for _ in range(cue.time_limit):
        law, memory = policy(cue.observe(state), memory=memory)
        state = state + torch.tensor([0, 1])
    return law.probs[[0, 1], [1, 0]].mean()


@pytest.mark.parametrize(
    "estimator", [ScoreFunction, lambda: WeakDerivative("coupled", branches=8000)]
)
def test_gradients_flow_back_through_the_memory(estimator):
    policy, cue, estimator = Stacked(), Cue(3), estimator()
    sampler = Simulation(cue).sampler(policy, seed=0, chains=4000)
    samples = [gradient(estimator(policy, sampler.sample(6)), policy) for _ in range(40)]
    assert_mean(samples, gradient(exact_cost(policy, cue), policy))
    score = Simulation(cue).evaluate(policy)
    assert abs(score.value - exact_cost(policy, cue)) < 4 * score.standard_error


@pytest.mark.parametrize("source", ["copies", "vector"])
def test_a_live_memory_starts_again_with_each_episode(source):
    class Counting(nn.Module):
        def initial_memory(self, n):
            return {"steps": torch.zeros(n, dtype=torch.int64)}

        def forward(self, x, *, memory):
            return d.Categorical(logits=torch.zeros(len(x), 2)), {"steps": memory["steps"] + 1}

    made = gymnasium.make_vec("CartPole-v1", 3, "sync") if source == "vector" else "CartPole-v1"
    path = Environment(made).sampler(Counting(), seed=0, chains=3).sample(100)
    assert path.ends.sum() > 3 and path.memories[..., 0].equal(path.ages)


def test_a_dict_of_memory_is_read_by_its_keys_and_not_their_order():
    class Reordering(nn.Module):
        def initial_memory(self, n):
            return ({"steps": torch.zeros(n), "fixed": torch.full((n,), 7.0)},)

        def forward(self, x, *, memory):
            after = {"fixed": memory[0]["fixed"], "steps": memory[0]["steps"] + 1}
            return d.Categorical(logits=torch.zeros(len(x), 2)), (after,)

    path = Environment("CartPole-v1").sampler(Reordering(), seed=0).sample(3)
    assert path.memories[0].tolist() == [[0, 7], [1, 7], [2, 7]]


@pytest.mark.parametrize("problem", [lambda: Cue(4), lambda: without_velocities])
@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_a_run_with_memory_resumes(problem, tmp_path):
    for folder, iterations, resume in ("a", 2, False), ("a", 3, True), ("b", 3, False):
        run = {"iterations": iterations, "logdir": tmp_path / folder, "resume": resume}
        train(problem(), Recurrent(2, 2, 4), batch_steps=144, **run)
    assert_same_state(*(checkpoint(tmp_path / folder)["state"] for folder in "ab"))


def test_what_cannot_carry_a_memory_says_so():
    policy = Recurrent(2, 2)
    for call in (
        lambda: train(
            Environment("CartPole-v1", branch=True), Recurrent(4, 2), algorithm="weak-derivative"
        ),
        lambda: train(problems.two_state(), Recurrent(2, 3)),
        lambda: Simulation(Cue(3)).controller(policy)([[0, 0]]),
    ):
        with pytest.raises(InputError, match="memory"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, "score-function"])
def test_a_cue_is_recalled(algorithm):
    cue = Cue(10)
    result = train(cue, Recurrent(2, 2), algorithm=algorithm, iterations=25)
    assert result.value == 0
    memory = result.policy.initial_memory(2)
    for time in range(10):
        seen = cue.observe(torch.tensor([[0.0, time], [1, time]]))
        actions, memory = result.act(seen, memory=memory)
    assert actions.tolist() == [0, 1]


@pytest.mark.slow
def test_the_pole_is_balanced_without_its_velocities():
    def balances(policy):
        return Environment(without_velocities).evaluate(policy, runs=4, seed=1).mean_return >= 495

    assert train(without_velocities, Recurrent(2, 2), until=balances).mean_return > 450


@pytest.mark.slow
def test_the_tiger_from_raw_observations():
    """Rewards are taken as their means over the belief, for less noise. The optimum is 19.371."""
    policy = train(tiger().on_history(1), Recurrent(7, 3), iterations=40).policy
    heard = torch.tensor([[0.85, 0.15], [0.15, 0.85]])
    rewards = torch.tensor([[-1.0, -100, 10], [-1, 10, -100]])
    generator, runs = torch.Generator().manual_seed(0), 4000
    beliefs, seen = torch.full((runs, 2), 0.5), torch.zeros(runs, dtype=torch.int64)
    memory, total = policy.initial_memory(runs), 0.0
    with torch.no_grad():
        for time in range(200):
            law, memory = policy(seen, memory=memory)
            actions = law.sample()
            total += 0.95**time * (beliefs @ rewards).gather(1, actions[:, None]).mean()
            listens = (actions == 0)[:, None]
            side = torch.multinomial((beliefs @ heard).where(listens, 0.5), 1, generator=generator)[
                :, 0
            ]
            beliefs = nn.functional.normalize(beliefs * heard[side], 1).where(listens, 0.5)
            seen = 1 + 2 * actions + side
    assert total > 0.98 * 19.371
