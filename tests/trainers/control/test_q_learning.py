import gymnasium
import numpy as np
import pytest
import torch

from support import tensor
from torchsa import InputError, Path
from torchsa.models import Environment, FiniteMDP, QFactors, from_gymnasium, problems
from torchsa.trainers import QLearning, learn_from_log, train


def true_q(mdp):
    moves, q = torch.tensor(mdp.moves.toarray()), torch.zeros_like(mdp.costs)
    for _ in range(3000):
        q = mdp.costs + mdp.discount * (moves @ q.amin(1)).view_as(q)
    return q


def learned(mdp, batches, steps=10_000, **options):
    q = QFactors(mdp.num_states, mdp.num_actions, mask=mdp.mask)
    learning, sampler = QLearning(q, **options), mdp.sampler(q, seed=0)
    for _ in range(batches):
        learning.update(sampler.sample(steps))
    return q.values


@pytest.mark.parametrize(("discount", "target"), [(0.5, 7 + 0.5 * 3), (None, 7 + 3 - 2.5)])
def test_updates_by_hand(discount, target):
    q = QFactors(2, 2)
    q.values += tensor([[1, 2], [4, 3]])
    x, u, after = (torch.tensor([[k]]) for k in (0, 1, 1))
    QLearning(q, step_size=0.5).update(Path(x, u, tensor([[7.0]]), after, discount=discount))
    assert q.values.tolist() == [[1, 2 + 0.5 * (target - 2)], [4, 3]]


@pytest.mark.parametrize("exponent", [1, 0.7])
def test_equals_a_plain_loop(exponent):
    q, slow, visits = QFactors(2, 3, exploration=1), np.zeros((2, 3)), np.zeros((2, 3))
    path = problems.two_state(discount=0.9).sampler(q, seed=0).sample(12_000)
    QLearning(q, exponent=exponent).update(path)
    columns = path.observations, path.actions, path.costs, path.next_observations
    for x, u, cost, after in zip(*(column[0].tolist() for column in columns), strict=True):
        visits[x, u] += 1
        slow[x, u] += (cost + 0.9 * slow[after].min() - slow[x, u]) / visits[x, u] ** exponent
    assert q.values.numpy() == pytest.approx(slow, rel=1e-7)


@pytest.mark.parametrize("discount", [0.9, 0.99])
def test_q_factors_of_the_two_state_problem(discount):
    mdp = problems.two_state(discount=discount)
    torch.testing.assert_close(learned(mdp, 100), true_q(mdp), rtol=0.02, atol=0)


def test_relative_form_finds_the_average_cost():
    values = learned(problems.two_state(), 100)
    assert values.mean().item() == pytest.approx(-361.538462, rel=0.02)
    assert values.argmin(1).tolist() == [1, 1]


@pytest.mark.parametrize(
    "task", ["FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1"]
)
@pytest.mark.slow
def test_defaults_learn_gymnasiums_tables(task):
    result = train(from_gymnasium(task), algorithm="q-learning", seed=11)
    assert result.value == pytest.approx(result.optimum, rel=0.01)


def test_mask_holds_in_the_target():
    mdp = FiniteMDP([[[1]], [[1]]], [[1, 0]], mask=[[True, False]], discount=0.9)
    assert learned(mdp, 10)[0, 0].item() == pytest.approx(10)


def test_corridor_is_learned_because_ties_break_at_random():
    eye, place = np.eye(8), np.arange(8)
    transitions = [eye[(place - 1).clip(0)], eye[(place + 1).clip(max=7)]]
    mdp = FiniteMDP(
        transitions, rewards=np.outer(place == 6, [0, 1]), terminal=place == 7, initial=eye[0]
    )
    assert learned(mdp, 5, 1000).argmin(1)[:7].tolist() == [1] * 7


class Loop(gymnasium.Env):
    observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        return 0, {"action_mask": [1, 0]}

    def step(self, action):
        assert action == 0
        return 0, 1.0, False, True, {}


def test_live_time_limit_does_not_end_the_value():
    result = train(Environment(Loop, discount=0.9), algorithm="q-learning", iterations=2)
    assert result.policy.values[0, 0].item() == pytest.approx(-10, rel=0.001)
    assert result.policy.mask.tolist() == [[True, False]]


def test_from_a_log():
    mdp = problems.two_state(discount=0.9)
    path = mdp.sampler(QFactors(2, 3), seed=0).sample(50_000)
    columns = path.observations, path.actions, path.costs, path.next_observations
    q = learn_from_log(*(column[0].numpy() for column in columns), discount=0.9, updates=10**6)
    torch.testing.assert_close(q.values, true_q(mdp), rtol=0.02, atol=0)
    untried = learn_from_log([0], [1], [5], [0], discount=0.5, updates=1000)
    assert untried(torch.tensor(0)).probs.tolist() == [0, 1]
    with pytest.raises(InputError, match="row 1 leads to state 3"):
        learn_from_log([0, 0], [0, 0], [1, 1], [0, 3], discount=0.5)


@pytest.mark.parametrize("direction", ["increasing", "decreasing"])
def test_monotone_form_ends_at_the_true_q_factors(direction):
    mdp = problems.replacement(discount=0.9)
    if direction == "decreasing":
        moves = mdp.moves.toarray().reshape(20, 2, 20).swapaxes(0, 1)
        mdp = FiniteMDP(moves[::-1].copy(), mdp.costs.flip(1), discount=0.9)
    exact, wrong = true_q(mdp), {"increasing": "decreasing", "decreasing": "increasing"}[direction]
    torch.testing.assert_close(learned(mdp, 200, monotone=direction), exact, rtol=0.01, atol=0)
    assert (learned(mdp, 200, monotone=wrong) / exact - 1).abs().max() > 0.05


@pytest.mark.parametrize("monotone", [None, "increasing"])
def test_a_rare_pair_and_a_discount_near_one(monotone):
    states, actions = [0] * 200_001, [0] * 200_000 + [1]
    costs = [1 + action / 2 for action in actions]
    options = {"monotone": monotone, "updates": 10**6}
    for discount, least in (0.99, 100), (0.9999, 10_000):
        q = learn_from_log(states, actions, costs, states, discount=discount, **options)
        assert q.values[0].tolist() == pytest.approx([least, least + 0.5])


def test_a_logs_average_cost_is_where_q_learning_ends():
    path = problems.two_state().sampler(QFactors(2, 3), seed=0).sample(2000)
    columns = path.observations, path.actions, path.costs, path.next_observations
    slow = QLearning(QFactors(2, 3))
    for _ in range(1000):
        slow.update(path)
    q = learn_from_log(*(column[0] for column in columns))
    torch.testing.assert_close(q.values, slow.q.values, rtol=0.02, atol=0)


@pytest.mark.parametrize("final", [-1, float("nan"), None, 2**40])
def test_the_next_state_of_a_terminated_row_is_ignored(final):
    q = learn_from_log([0, 1], [0, 0], [1, 2], [1, final], [False, True], discount=0.5)
    assert q.values.tolist() == [[2], [2]]
    with pytest.raises(InputError, match="next_states must be whole numbers.* row 0 holds -1"):
        learn_from_log([0, 1], [0, 0], [1, 2], [-1, final], [False, True], discount=0.5)
