import functools

import gymnasium
import numpy as np
import pytest
import torch
from torch import distributions as d

from support import (
    Linear,
    Regulator,
    assert_mean,
    assert_same_state,
    dense_cost,
    dense_model,
    gradient,
    seeded,
    tensor,
)
from torchsa import Critic, InputError, ScoreFunction, WeakDerivative
from torchsa.models import (
    FiniteMDP,
    GaussianPolicy,
    MLPPolicy,
    QFactors,
    Simulation,
    TabularPolicy,
    ThresholdPolicy,
    load,
    problems,
    save,
)

TRANSITIONS, COSTS = dense_model(3)


class Finite:
    """A finite model that shows its state as a one-hot row."""

    num_actions, markov, discount = 3, True, 0.8

    def reset(self, n, generator):
        return torch.randint(4, (n,), generator=generator)

    def noise(self, n, generator):
        return torch.rand(n, 1, generator=generator)

    def observe(self, state):
        return torch.eye(4)[state]

    def step(self, state, action, noise):
        return (TRANSITIONS[action, state].cumsum(1)[:, :-1] < noise).sum(1), COSTS[state, action]


def lively(policy):
    policy.network.layers[-1].weight.data *= 40
    return policy


@pytest.mark.parametrize("head", ["exponential", "spherical"])
@pytest.mark.parametrize(
    "estimator", [WeakDerivative, lambda: WeakDerivative("coupled"), ScoreFunction]
)
def test_network_on_a_finite_model_agrees_with_the_exact_gradient(head, estimator):
    policy, estimator, calls = lively(MLPPolicy(4, 3, head, hidden=[5], seed=0)), estimator(), []
    exact = gradient(dense_cost(TRANSITIONS, COSTS, policy(torch.arange(4)).probs.double()), policy)
    policy.register_forward_hook(lambda _, inputs, __: calls.append(len(inputs[0])))
    sampler = FiniteMDP(TRANSITIONS, COSTS).sampler(policy, seed=0)
    assert_mean(
        (gradient(estimator(policy, sampler.sample(20_000)), policy) for _ in range(40)),
        exact,
        bias=0.01,
    )
    assert calls == [4] * 80


@functools.cache
def network_paths():
    """A network, its exact cost, and the paths that the estimators share."""
    policy = lively(MLPPolicy(4, 3, hidden=[5], seed=0))
    exact = dense_cost(TRANSITIONS, COSTS, policy(torch.eye(4)).probs.double(), 0.8)
    sampler = Simulation(Finite()).sampler(policy, seed=0, chains=50)
    return policy, exact, [sampler.sample(100) for _ in range(25)]


@pytest.mark.parametrize(
    "estimator",
    [
        lambda: WeakDerivative("coupled"),
        ScoreFunction,
        lambda: ScoreFunction(critic=Critic([16], epochs=1)),
        lambda: WeakDerivative(critic=Critic([16], epochs=1)),
    ],
)
@pytest.mark.slow
def test_network_on_a_simulator_agrees_with_the_exact_gradient(estimator):
    policy, exact, paths = network_paths()
    estimator = estimator()
    grads = [gradient(estimator(policy, path), policy) for path in paths]
    assert_mean(
        grads[3:],
        gradient(exact, policy),
        bias=0.06 if isinstance(estimator, ScoreFunction) else 0.02,
        resolution=0.2,
    )


def test_network_on_a_simulator_scores_its_exact_cost():
    policy, exact, _ = network_paths()
    score = Simulation(Finite()).evaluate(policy)
    assert abs(score.value - exact.item()) < 4.5 * score.standard_error < 0.05 * abs(exact.item())


@functools.cache
def regulator_paths(discount):
    sampler = Simulation(Regulator(), discount=discount).sampler(Linear(), seed=0, chains=100)
    return [sampler.sample(20) for _ in range(40)]


@pytest.mark.parametrize("phantoms", ["coupled", "critic"])
@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.slow
def test_gaussian_phantoms_agree_with_the_linear_quadratic_closed_form(discount, phantoms):
    policy, estimator = Linear(), WeakDerivative(phantoms)
    grads = [gradient(estimator(policy, path), policy) for path in regulator_paths(discount)]
    bias = 0.0 if phantoms == "coupled" else 0.06
    assert_mean(
        grads[5:], gradient(Regulator.exact(policy, discount), policy), bias, resolution=0.2
    )
    assert estimator.unmet == 0


def test_cart_pole_is_gymnasiums_step_for_step():
    env = gymnasium.make("CartPole-v1").unwrapped
    pole = problems.CartPole()
    random = np.random.default_rng(0)
    falls = 0
    env.reset(seed=0)
    state = tensor(np.array([env.state]))
    for action in random.integers(2, size=400):
        _, reward, fallen, _, _ = env.step(action)
        state, ours, ended = pole.step(state, torch.tensor([action]), None)
        assert state[0].tolist() == pytest.approx(env.state, abs=1e-10)
        assert (ours.item(), ended.item()) == (reward, fallen)
        if fallen:
            env.reset()
            state, falls = tensor(np.array([env.state])), falls + 1
    assert falls > 5


def test_queueing_network_conserves_jobs():
    network = problems.QueueingNetwork(capacity=3)
    path = Simulation(network).sampler(MLPPolicy(6, 6, seed=0), seed=0, chains=50).sample(200)
    assert path.observations.aminmax() == (0, 3)
    assert (path.next_observations.sum(2) - path.costs).unique().tolist() == [-1, 0, 1]


def test_an_action_is_clipped_to_its_bound_in_the_states_precision():
    simulator = Regulator()
    vars(simulator).update(action_bounds=(-0.1, 0.1), step=lambda x, u, w: (u, u[:, 0]))
    path = Simulation(simulator).sampler(lambda x: 0 * x + tensor([5, -5])).sample(1)
    assert path.next_observations.flatten().tolist() == [0.1, -0.1]


def test_time_limit_truncates_and_state_carries_on():
    simulator = Regulator()
    simulator.time_limit = 3
    first, second = (Simulation(simulator).sampler(Linear(), seed=seed) for seed in (0, 1))
    assert first.sample(4).truncated.tolist() == [[False, False, True, False]]
    second.load_state_dict(first.state_dict())
    assert torch.equal(first.sample(5).costs, second.sample(5).costs)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": None}, "lacks noise"),
        ({"num_actions": 2}, "either num_actions"),
        ({"step": lambda x, u, w: (x + torch.randn(1), x[:, 0])}, "two results"),
        ({"step": lambda x, u, w: (x, x.sum())}, "first axis"),
        ({"step": lambda x, u, w: (x, x[:, 0] * torch.nan)}, "must be finite"),
        ({"limits": [1.0]}, "one more column"),
    ],
)
def test_faulty_simulators_are_refused(change, message):
    simulator = Regulator()
    vars(simulator).update(change)
    with pytest.raises(InputError, match=message):
        Simulation(simulator)


def test_hidden_state_and_wrong_policies_are_refused():
    radio, policy = Simulation(problems.AdaptiveModulation()), ThresholdPolicy(0.3, 0.1)
    with pytest.raises(InputError, match="Markov state"):
        WeakDerivative("critic")(policy, radio.sampler(policy).sample(10))
    with pytest.raises(InputError, match="has 2 actions"):
        radio.sampler(MLPPolicy(1, 3)).sample(1)
    with pytest.raises(InputError, match="torch distribution"):
        radio.sampler(torch.nn.Linear(1, 2)).sample(1)


@pytest.mark.parametrize(
    ("policy", "observations"),
    [
        (
            TabularPolicy(2, 2, "spherical", mask=[[1, 1], [0, 1]], dtype=torch.float32),
            torch.arange(2),
        ),
        (MLPPolicy(2, 2, "spherical", mask=[[1, 1], [0, 1]]), torch.arange(2)),
        (GaussianPolicy(3, 2, bounds=(0, 10)), torch.ones(2, 3)),
        (ThresholdPolicy([1, 2], feature=1, increasing=False), torch.ones(2, 3)),
        (QFactors(2, 2, mask=[[1, 1], [0, 1]]), torch.arange(2)),
    ],
)
def test_saved_policy_loads_whole(policy, observations, tmp_path):
    for param in policy.parameters():
        param.data += torch.rand(param.shape, generator=seeded())
    save(policy, tmp_path / "p.pt")
    before, after = policy(observations), load(tmp_path / "p.pt")(observations)
    feature = "probs" if isinstance(before, d.Categorical) else "mean"
    assert torch.equal(getattr(before, feature), getattr(after, feature))


class Scribbler:
    """It writes to all that it is given, and reuses its result; or with `tidy`, it does neither."""

    action_size, discount, markov = 1, 0.5, True

    def __init__(self, tidy):
        self.own = torch.clone if tidy else lambda tensor: tensor
        self.buffers = {}

    def reset(self, n, generator):
        return torch.rand(n, 1, generator=generator)

    noise = reset

    def observe(self, state):
        return self.own(state).div_(10)

    def duration(self, state, action, noise):
        return self.own(noise).add_(1) + 0 * self.own(action).zero_()

    def step(self, state, action, noise):
        action = self.own(action).mul_(-3)
        reached = self.buffers.setdefault(len(state), torch.empty_like(state))
        reached.copy_(self.own(state).mul_(0.5) + self.own(noise).neg_())
        return self.own(reached), (action - 2).square() + reached


def test_code_that_writes_in_place_gives_what_it_would_on_copies():
    def results(tidy):
        problem, policy = Simulation(Scribbler(tidy)), GaussianPolicy(1, 1, seed=0)
        path = problem.sampler(policy, seed=0, chains=5).sample(9)
        slope = gradient(WeakDerivative("coupled", horizon=30)(policy, path), policy)
        value = problem.evaluate(lambda x: problem.simulator.own(x).mul_(5), runs=50).value
        return [path.observations, path.actions, path.costs, path.durations, slope, value]

    assert_same_state(results(tidy=False), results(tidy=True))
