"""The default on simulators, on small problems whose answers are exact."""

import numpy as np
import pytest
import torch
from torch import distributions as d
from torch import nn

from support import Toy, assert_same_state, checkpoint, events, uniform_policy
from torchsa import InputError
from torchsa.actions.numbered import Numbered
from torchsa.estimators.lookahead import Advantages
from torchsa.io.ranks import Ranks
from torchsa.models import DecisionPolicy, FiniteMDP, Simulation, TabularPolicy, load, problems
from torchsa.trainers import train
from torchsa.trainers.control.recipes.convergence import Convergence

pytestmark = pytest.mark.usefixtures("no_pictures")
STOCKS = torch.arange(9.0)[:, None]


class Shop:
    """A fixed charge makes "order nothing" a basin of its own."""

    num_actions = 9

    def __init__(self, unit=1.0):
        self.unit, self.maximize = unit, unit < 0

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    def noise(self, n, generator):
        return torch.randint(4, (n, 1), generator=generator)

    def action_mask(self, stock):
        return stock + torch.arange(9) <= 8

    def step(self, stock, order, demand):
        assert (stock[:, 0] + order <= 8).all()
        net = stock + order[:, None] - demand
        return net.relu(), self.unit * (8 * (order[:, None] > 0) + net.relu() + 9 * (-net).relu())


def shop_model():
    moves, costs, mask = np.zeros((9, 9, 9)), np.zeros((9, 9)), Shop().action_mask(STOCKS)
    for stock, order in mask.nonzero().tolist():
        for demand in range(4):
            net = stock + order - demand
            moves[order, stock, max(net, 0)] += 0.25
            costs[stock, order] += (8 * (order > 0) + max(net, -9 * net)) / 4
    return FiniteMDP(moves, costs, mask=mask)


def true_cost(act):
    return shop_model().evaluate(lambda stock: act(stock[:, None])).value


@pytest.mark.usefixtures("few_phantoms", "no_pictures")
@pytest.mark.slow
def test_defaults_find_the_optimum_and_stop(tmp_path):
    unit = -1e-5  # tiny rewards
    result = train(Shop(unit), logdir=tmp_path)
    truth = true_cost(result.act)
    assert truth == pytest.approx(shop_model().solve().value, rel=2e-3)
    assert result.stopped == "converged" and result.settled
    assert abs(result.value - unit * truth) < 4 * result.standard_error < 0.01 * abs(result.value)
    assert result.simulated_steps > 5 * result.steps
    saved = Simulation(Shop()).controller(load(tmp_path / "policy.pt"))
    assert saved(STOCKS.repeat(50, 1)).equal(result.act(STOCKS).repeat(50))
    assert {"train/cost", "gradient/horizon"} < set(events(tmp_path).Tags()["scalars"])


class Layers(nn.Sequential):
    def forward(self, stock):
        return d.Categorical(logits=super().forward(stock))


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.usefixtures("rough_scores", "few_phantoms")
@pytest.mark.slow
def test_a_users_network_is_sharpened_and_can_train_again(bounded):
    torch.manual_seed(0)
    network = Layers(nn.Linear(1, 16), nn.Tanh(), nn.Linear(16, 9), *[nn.Softsign()] * bounded)
    result = train(Shop(), network, iterations=8 if bounded else 35)
    drawn = Simulation(Shop()).controller(network)(STOCKS.repeat(50, 1))
    assert result.policy is network and drawn.equal(result.act(STOCKS).repeat(50))
    if not bounded:
        assert "forward" not in vars(network)
        assert true_cost(result.act) == pytest.approx(shop_model().solve().value, rel=0.01)
    seen = []
    network.register_forward_hook(lambda _, __, law: seen.append(law.entropy().mean().item()))
    train(Shop(), network, iterations=1)
    assert np.median(seen) > 0.01


@pytest.mark.usefixtures("rough_scores", "few_phantoms", "short_lessons")
def test_start_from_a_rule():
    best = shop_model().solve().policy.argmax(1)
    result = train(Shop(), start=lambda stock: best[stock[:, 0].long()], iterations=1)
    assert true_cost(result.act) == pytest.approx(shop_model().solve().value, rel=5e-3)
    assert result.method.startswith("DecisionPolicy")


@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_a_rule_that_stays_better_is_the_result(tmp_path):
    """A constant network cannot follow the state, as the rule does."""
    toy = Toy(lambda x, u, z: (z.round(), (u - x).abs()), num_actions=2, discount=0.5)

    class Constant(nn.Embedding):
        def forward(self, x):
            return d.Categorical(logits=self.weight.expand(len(x), 2))

    result = train(toy, Constant(1, 2), start=lambda x: x.long(), iterations=2, logdir=tmp_path)
    assert result.value == 0 and result.act([0, 1]).tolist() == [0, 1] and "rule" in result.method
    assert Simulation(toy).evaluate(result.policy).value == 0


@pytest.mark.parametrize(("due", "value"), [(6, 0), (4, -12.312)])
@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_nothing_after_the_time_limit_counts(due, value):
    def step(x, u, z):
        age, bought = x % 100, x >= 100
        buys = (age == 2) & (u == 1)
        return x + 1 + 100 * buys, 1.0 * buys - 20 * (bought & (age == due))

    toy = Toy(step, num_actions=2, time_limit=5, discount=0.9)
    assert train(toy, iterations=12).value == pytest.approx(value)


def test_a_table_plans_for_its_time_limit():
    def step(x, u, z):
        return x | ((u == 1) & (z < 0.2)), torch.where(x == 1, 4.0, 2.0 * (u == 0))

    toy = Toy(step, 0, num_actions=2, num_states=2, time_limit=3, maximize=True)
    assert train(toy, iterations=15, batch_steps=2000).value == pytest.approx(5.9402)


@pytest.mark.parametrize("algorithm", ["weak-derivative", "score-function"])
@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_a_total_over_a_fixed_number_of_steps(algorithm):
    toy = Toy(lambda x, u, z: (x, 1 + u), num_actions=2, time_limit=10, discount=1)
    assert train(toy, algorithm=algorithm, iterations=5).value == 10


@pytest.mark.parametrize("members", [{}, {"num_states": 1, "start": 0}])
@pytest.mark.usefixtures("few_phantoms")
def test_masks_bind_scores_training_and_acting(members):
    def step(x, u, z):
        assert (u >= 2).all()
        return x, 2 * u

    toy = Toy(step, num_actions=4, discount=0.5, **members)
    toy.action_mask = lambda x: (torch.arange(4) >= 2).expand(len(x), 4)
    assert Simulation(toy).evaluate(uniform_policy(4)).value == pytest.approx(10, rel=0.005)
    result = train(toy, iterations=6, batch_steps=500)
    assert result.value == pytest.approx(8, rel=1e-3) and result.act([0]).tolist() == [2]
    assert result.act([0], mask=[[0, 0, 0, 1]]).tolist() == [3]
    toy.action_mask = lambda x: torch.zeros(len(x), 4).bool()
    with pytest.raises(InputError, match="mask"):
        train(toy)


@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_durations_change_the_best_action():
    toy = Toy(lambda x, u, z: (x, 1 + u), num_actions=2, duration=lambda x, u, z: 1 + 3 * u)
    assert train(toy, iterations=4).value == pytest.approx(0.5)


@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_each_period_gets_its_own_decision(tmp_path):
    wanted = torch.randint(5, (30,), generator=torch.Generator().manual_seed(0))

    class Seasons(Toy):
        def reset(self, n, generator):
            return torch.zeros(n, 3)

    def step(x, u, z):
        total, period, constant = x.T
        cost = (u - wanted[period.long()]).abs()
        return torch.stack([total + u, period + 1, constant], 1), cost

    toy = Seasons(step, num_actions=5, time_limit=30, discount=1)
    assert train(toy, iterations=10, logdir=tmp_path).value == 0
    saved = load(tmp_path / "policy.pt")
    assert saved.init_arguments()["calendars"] == [[1, 0, 29]]
    assert Simulation(toy).evaluate(saved, runs=2).value == 0


@pytest.mark.usefixtures("rough_scores", "few_phantoms")
@pytest.mark.slow
def test_a_long_delay_is_found():
    """Action 1 costs 1 now, and brings 3 after 20 steps."""

    class Pipeline(Toy):
        def reset(self, n, generator):
            return torch.zeros(n, 20)

    def step(x, u, z):
        return torch.cat([x[:, 1:], u[:, None]], 1), u - 3 * x[:, 0]

    result = train(Pipeline(step, num_actions=2), iterations=45)
    assert result.value == pytest.approx(-2, abs=0.02)


@pytest.mark.usefixtures("rough_scores", "few_phantoms")
@pytest.mark.slow
def test_a_million_combinations():
    wanted = torch.tensor([10, 50, 87])
    toy = Toy(lambda x, u, z: (x, (u - wanted).abs().sum(1)), num_actions=(100,) * 3, discount=0)
    policy = DecisionPolicy(1, toy.num_actions, hidden=[8], seed=0)
    assert (train(toy, policy, iterations=50).act([0])[0] - wanted).abs().max() <= 3


@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_hidden_state_keeps_the_randomness_that_it_needs():
    """Only the action that matches the hidden state pays, and it flips that state."""
    toy = Toy(lambda x, u, z: (torch.where(u == x, 1 - x, x), 1.0 * (u != x)), num_actions=2)
    toy.observe = torch.zeros_like
    result = train(toy, iterations=10)
    assert result.value == pytest.approx(0.5, abs=0.02)
    assert result.act(torch.zeros(2000)).float().mean() == pytest.approx(0.5, abs=0.15)


def test_seconds_is_a_budget_that_can_grow(cli):
    first = cli.json("train", "five-periods", "--seconds", 0.3, "--logdir", "run")
    second = cli.json(
        "train", "five-periods", "--seconds", first["seconds"] + 0.3, "--logdir", "run", "--resume"
    )
    assert first["stopped"] == "seconds" and second["iterations"] > first["iterations"]
    assert (second["rule_cost"], second["reference"]) == (1558.88, 1558.88)
    assert (1 + second["gap"]) * 1558.88 == pytest.approx(second["value"], rel=0.02)


def test_a_choice_that_is_about_to_change_has_not_converged():
    policy = TabularPolicy(1, 2)
    actions, costs = torch.tensor([[0, 1]] * 9), torch.zeros(1, 9, 2)
    advantages = Advantages(torch.zeros(9).long(), None, actions, costs, Numbered(2), 0)

    def converges(margins):
        convergence = Convergence(policy, Ranks())
        for margin in margins:
            policy.weight.data[0, 0] = margin
            convergence.check(policy, advantages)
        return convergence.reached

    assert converges([5, 6, 7]) and not converges([7, 6, 5])
    costs[..., 1] = -1
    assert not converges([5, 6, 7])


@pytest.mark.parametrize("name", ["several, masked and timed", "limits"])
@pytest.mark.filterwarnings("ignore:constraint 0")
@pytest.mark.usefixtures("rough_scores", "few_phantoms")
@pytest.mark.slow
def test_resumes_bit_identical(name, tmp_path):
    def make():
        if name == "limits":
            return Toy(
                lambda x, u, z: (z, torch.stack([x - u, u], 1)),
                num_actions=2,
                limits=[0.3],
                discount=0.5,
            )
        network = problems.SixClass()
        network.duration = lambda jobs, u, z: 1 + u[:, 0]
        return Simulation(network, discount=0.8)

    for folder, iterations, resume in ("a", 3, False), ("a", 6, True), ("b", 6, False):
        train(make(), iterations=iterations, logdir=tmp_path / folder, resume=resume)
    assert_same_state(*(checkpoint(tmp_path / folder)["state"] for folder in "ab"))


@pytest.mark.usefixtures("rough_scores", "few_phantoms")
def test_act_names_what_is_wrong():
    act = train(Shop(), iterations=1).act
    for observations, message in ([[1, 2]], "for one observation"), ([[np.nan]], "NaN"):
        with pytest.raises(InputError, match=message):
            act(observations)
    with pytest.raises(InputError, match="allows nothing"):
        act([[1]], mask=torch.zeros(1, 9))
