"""Time limits, durations, masks and several decisions, in every estimator that applies."""

import functools
import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import distributions as d

from support import Linear, Regulator, Toy, assert_mean, dense_model, gradient, seeded, tensor
from torchsa import Critic, InputError, Lookahead, Pathwise, ScoreFunction, WeakDerivative
from torchsa.actions import Randomness, declared_space
from torchsa.models import DecisionPolicy, Simulation, TabularPolicy

MOVES, COSTS = dense_model(1, 3, 4)
TIMES = 0.5 + 2 * torch.rand(3, 4, generator=seeded(), dtype=torch.float64)
ALLOWED = torch.tensor([[1, 1, 0, 1], [1, 1, 1, 1], [0, 1, 1, 0]]).bool()
ESTIMATORS = {
    "pooled": WeakDerivative,
    "pasted": lambda: WeakDerivative("pasted"),
    "coupled": lambda: WeakDerivative("coupled"),
    "critic": lambda: WeakDerivative(critic=Critic([8], trace=1, epochs=1)),
    "score": ScoreFunction,
}


class Chain:
    num_states, num_actions = 3, 4

    def __init__(self, discount, time_limit, timed):
        self.discount, self.time_limit = discount, time_limit
        self.times = TIMES if timed else torch.ones_like(TIMES)
        if timed:
            self.duration = lambda x, u, z: TIMES[x, u]

    def reset(self, n, generator):
        return torch.zeros(n).long()

    def noise(self, n, generator):
        return torch.rand(n, 1, generator=generator)

    def action_mask(self, x):
        return ALLOWED[x]

    def step(self, x, u, z):
        assert ALLOWED[x, u].all()
        return (MOVES[u, x].cumsum(1)[:, :-1] < z).sum(1), COSTS[x, u]

    def exact(self, table):
        table = table * ALLOWED / (table * ALLOWED).sum(1, keepdim=True)
        paid, eye = (table * COSTS).sum(1), torch.eye(3)
        chain = torch.einsum("iu,uij->ij", table * (self.discount or 1) ** self.times, MOVES)
        if self.discount is None:
            share = torch.linalg.solve((eye - chain + 1).T, torch.ones_like(paid))
            return share @ paid / (share @ (table * self.times).sum(1))
        return sum(chain.matrix_power(t)[0] @ paid for t in range(self.time_limit or 100))


@functools.cache
def chain_paths(objective, steps):
    """Of the uniform policy. The estimators share them."""
    problem = Simulation(Chain(*objective))
    sampler = problem.sampler(TabularPolicy(3, 4), seed=0, chains=6000 // steps)
    return [sampler.sample(steps) for _ in range(24)]


@pytest.mark.parametrize(
    ("name", "discount", "time_limit", "timed"),
    [
        (name, *objective)
        for objective in [(None, None, True), (0.7, None, True), (0.7, 3, True), (1, 3, False)]
        for name in ESTIMATORS
        if not (name == "pasted" and objective[1])
    ],
)
@pytest.mark.slow
def test_value_and_gradient_are_the_exact_ones(name, discount, time_limit, timed):
    chain, policy, estimator = (
        Chain(discount, time_limit, timed),
        TabularPolicy(3, 4),
        ESTIMATORS[name](),
    )
    steps = 150 if discount is None or name == "pasted" else 30
    paths = chain_paths((discount, time_limit, timed), steps)
    losses = [estimator(policy, path) for path in paths][2:]
    exact = chain.exact(policy.probabilities())
    bias = 0.06 if name == "pasted" or (discount is None and name != "pooled") else 0.01
    assert_mean(losses, exact, bias=0.005)
    grads = [gradient(loss, policy) for loss in losses]
    assert_mean(grads, gradient(exact, policy), bias, resolution=0.3)


@pytest.mark.parametrize("estimator", [ScoreFunction, lambda: WeakDerivative("coupled")])
def test_a_time_limit_is_in_the_loss(estimator):
    policy = TabularPolicy(1, 2)
    toy = Toy(lambda x, u, z: (x, 1 + 0 * z), num_actions=2, num_states=1, start=0)
    toy.time_limit, toy.discount = 3, 0.9
    path = Simulation(toy).sampler(policy, seed=0, chains=5).sample(7)
    assert estimator()(policy, path).item() == pytest.approx(2.71)
    assert Simulation(toy).evaluate(policy).value == pytest.approx(2.71)


@pytest.mark.parametrize("estimator", [ScoreFunction, lambda: WeakDerivative("coupled")])
def test_a_reward_after_the_time_limit_is_not_in_the_gradient(estimator):
    """At step 2, action 1 costs 1, and would bring 20 at step 6."""

    def step(x, u, z):
        buys = (x == 2) & (u == 1)
        return x + 1 + 100 * buys, 1.0 * buys - 20 * (x == 106)

    logits, estimator = tensor([0, 0], grad=True), estimator()

    def policy(x):
        return d.Categorical(logits=logits.expand(len(x), 2))

    problem = Simulation(Toy(step, num_actions=2, time_limit=5, discount=0.9))
    sampler = problem.sampler(policy, seed=0, chains=200)
    grads = (gradient(estimator(policy, sampler.sample(10)), [logits]) for _ in range(20))
    assert_mean(grads, [-0.2025, 0.2025])


class Pairs:
    """Two decisions, whose cost is no sum of their own. The state is what was decided last."""

    num_actions, discount = (2, 3), 0.5
    costs = tensor([[0, 4, 1], [3, -2, 5]])

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    noise = reset

    def action_mask(self, x):
        return torch.cat([torch.ones(len(x), 4).bool(), x == 0], 1)

    def step(self, x, u, z):
        assert ((u[:, 1] < 2) | (x[:, 0] == 0)).all()
        return u[:, :1].float(), self.costs[u[:, 0], u[:, 1]] + 2 * x[:, 0]


class Separate(torch.nn.Linear):
    def forward(self, x):
        return d.Independent(d.Categorical(logits=super().forward(x).view(-1, 2, 3)), 1)


def lively(seed):
    policy = DecisionPolicy(1, (2, 3), hidden=[3], seed=seed)
    for logits in policy.head.logits:
        logits.layer.weight.data *= 40
    return policy


@functools.cache
def pairs_paths(joint):
    torch.manual_seed(0)
    policy = lively(0) if joint else Separate(1, 6)
    sampler = Simulation(Pairs()).sampler(policy, seed=0, chains=100)
    return policy, [sampler.sample(40) for _ in range(20)]


@pytest.mark.parametrize("name", ["coupled", "critic", "score"])
@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.slow
def test_several_decisions_against_enumeration(name, joint):
    policy, paths = pairs_paths(joint)
    problem, estimator = Simulation(Pairs()), ESTIMATORS[name]()
    states = torch.tensor([[0.0], [1.0]])
    law = problem.action_space.restrict(policy(states), problem.masks(states))
    every = torch.tensor(list(itertools.product(range(2), range(3))))
    table = law.log_prob(every[:, None].expand(6, 2, 2)).exp().T.view(2, 2, 3).double()
    assert table.sum((1, 2)).tolist() == pytest.approx([1, 1]) and not table[1, :, 2].any()
    paid = (table * Pairs.costs).sum((1, 2)) + tensor([0, 2])
    exact = torch.linalg.solve(torch.eye(2) - table.sum(2) / 2, paid)[0]
    grads = [gradient(estimator(policy, path), policy) for path in paths]
    assert_mean(grads[2:], gradient(exact, policy), bias=0.02, resolution=0.25)


@pytest.mark.parametrize("discount", [None, 0.8])
@pytest.mark.slow
def test_pathwise_agrees_with_the_closed_form(discount):
    policy = Linear()
    sampler = Simulation(Regulator(), discount=discount).sampler(policy, seed=0, chains=100)
    grads = [gradient(Pathwise(horizon=25)(policy, sampler.sample(20)), policy) for _ in range(20)]
    assert_mean(grads[2:], gradient(Regulator.exact(policy, discount), policy))


def test_pathwise_counts_no_steps_after_an_episodes_end():
    simulator, estimator = Regulator(), Pathwise(horizon=50)
    simulator.time_limit, simulator.discount = 3, 1
    estimator(Linear(), Simulation(simulator).sampler(Linear(), seed=0, chains=4).sample(3))
    assert estimator.simulated_steps == 4 * (3 + 2 + 1)


def test_pathwise_refuses_what_autograd_cannot_follow():
    simulator = Regulator()
    simulator.step = lambda x, u, w: (w, (u[:, 0] > 0).double())
    with pytest.raises(InputError, match="autograd cannot follow"):
        Pathwise()(Linear(), Simulation(simulator).sampler(Linear(), chains=4).sample(4))


@pytest.mark.parametrize(
    ("discount", "horizon", "exploration"), [(None, 64, 0), (None, 64, 0.9), (0.9, 2, 0)]
)
def test_lookahead_gives_the_exact_advantages(discount, horizon, exploration):
    """With a horizon of 2 nearly all of them come from the learned values.

    A path that explores has another cost per unit of time than the greedy phantoms do.
    """
    chain, policy = Chain(discount, None, True), TabularPolicy(3, 4)
    policy.weight.data[:, 1] = 1
    survival = (discount or 1) ** TIMES
    costs = COSTS - (0 if discount else chain.exact(torch.eye(4)[[1, 1, 1]]) * TIMES)
    system = torch.eye(3) - survival[:, 1:2] * MOVES[1] + (0 if discount else 1)
    q = costs + survival * (MOVES @ torch.linalg.solve(system, costs[:, 1])).T
    sampler = Simulation(chain).sampler(policy, seed=0, chains=500, exploration=exploration)
    lookahead, errors = Lookahead(30_000, horizon=horizon), []
    for _ in range(40 if discount else 12):
        found = lookahead(policy, sampler.sample(8))
        exact = (q - q[:, 1:2])[found.observations[:, None], found.actions]
        pair = (4 * found.observations[:, None] + found.actions).flatten()
        totals = pair.bincount((found.costs[0] - exact).flatten(), 12)
        errors.append(totals / pair.bincount(minlength=12).clamp(min=1))
    assert torch.stack(errors[-10:]).mean(0).abs().max() < 0.03 * (q - q[:, 1:2]).abs().max()


@given(st.lists(st.integers(1, 12), min_size=1, max_size=3), st.booleans(), st.integers(0, 99))
def test_no_method_of_a_space_gives_a_masked_action(counts, several, seed):
    counts = counts if several else counts[:1]
    num_actions = tuple(counts) if several else counts[0]
    space, generator = declared_space(num_actions, None, None), seeded(seed)
    parts = [torch.rand(9, count, generator=generator) for count in counts]
    parts = [part >= part.amax(1, keepdim=True).clamp(max=0.6) for part in parts]
    law = DecisionPolicy(1, num_actions, seed=seed)(torch.randn(9, 1, generator=generator))
    law = space.restrict(law, torch.cat(parts, 1))
    drawn = space.draw(law, Randomness(generator))
    candidates = space.candidates(law, generator)
    assert candidates[:, 0].equal(space.likeliest(law))
    for actions in drawn[:, None], candidates, space.phantoms(law, drawn, generator)[0]:
        columns = actions.reshape(9, -1, len(counts)).unbind(2)
        assert all(
            part.gather(1, column).all() for part, column in zip(parts, columns, strict=True)
        )


@pytest.mark.parametrize("shape", [(2, 4), (3, 5), (2, 1, 5)])
def test_a_mask_of_another_shape_is_refused(shape):
    policy = DecisionPolicy(1, (2, 3), seed=0)
    assert policy(torch.zeros(2, 1), [0, 1, 0, 0, 1]).mode.tolist() == [[1, 2]] * 2
    with pytest.raises(InputError, match=r"mask must have shape \[2, 5\]"):
        policy(torch.zeros(2, 1), torch.ones(shape))
