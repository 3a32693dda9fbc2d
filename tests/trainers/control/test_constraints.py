import numpy as np
import pytest
import torch

from support import Regulator, dense_cost, dense_model, events, gradient, tensor
from torchsa import InputError
from torchsa.io.ranks import Ranks
from torchsa.models import FiniteMDP, Simulation, problems
from torchsa.optim import PrimalDual
from torchsa.trainers import train
from torchsa.trainers.control.losses.prices import Prices


def test_steps_by_hand():
    dual, surrogates = PrimalDual([1, 5], penalty=2, step_size=0.25), tensor([7.0, 3, 4], grad=True)
    dual.multipliers += tensor([0.5, 1])
    assert gradient(dual(surrogates), [surrogates]).tolist() == [1, 0.5 + 2 * 2, 0]
    assert dual.multipliers.tolist() == [0.5 + 0.25 * 2, (1 - 0.25 / 2) * 1]
    dual(tensor([7.0, 1, 8]))
    assert dual.estimates.tolist() == [2, 6]  # √0.25 of the way


def test_no_penalty_is_the_plain_lagrangian_and_a_zero_limit_is_finite():
    dual, surrogates = PrimalDual([0], penalty=0, step_size=0.5), tensor([7.0, 3], grad=True)
    assert dual(surrogates).item() == 7
    assert gradient(dual(surrogates), [surrogates]).tolist() == [1, 1.5]


def test_exact_optimum_of_the_two_state_problem():
    solution = problems.two_state(limit=0.5).solve()
    assert (solution.value, solution.multipliers.item()) == pytest.approx((-243.461538, 236.1538))
    assert solution.policy.flatten().tolist() == pytest.approx([0, 1 / 14, 13 / 14, 0, 1, 0])


@pytest.mark.usefixtures("no_pictures")
@pytest.mark.slow
def test_defaults_on_the_two_state_problem(cli):
    flags = "--logdir", "run", "--batch-steps", 10_000, "--iterations", 400
    data = cli.json("train", "two-state-constrained", *flags)
    assert data["value"] == pytest.approx(-243.461538, rel=0.01)
    assert data["constraints"] == pytest.approx([0.5], abs=0.01)
    assert data["multipliers"] == pytest.approx([236.15], rel=0.05)
    assert events("run").Scalars("constraint_0/limit")[-1].value == 0.5
    assert events("run").Scalars("constraint_0/multiplier")[-1].value == pytest.approx(236, rel=0.1)


@pytest.mark.parametrize(("count", "cost_unit", "limit_unit"), [(2, 1e-3, 1e3), (3, 1e4, 1e-2)])
@pytest.mark.slow
def test_random_problems_in_any_unit(count, cost_unit, limit_unit):
    transitions, costs = dense_model(count, 8, 4)
    extra = limit_unit * np.random.default_rng(count).random((count, 8, 4))
    low = np.array([FiniteMDP(transitions, table).solve().value for table in extra])
    span = np.array([FiniteMDP(transitions, rewards=table).solve().value for table in extra]) - low
    limits = low + span * [0.35, 2, 0.4][:count]  # the second is slack
    mdp = FiniteMDP(transitions, cost_unit * (costs + 5), constraint_costs=extra, limits=limits)
    result = train(mdp, iterations=300, batch_steps=10_000)
    assert result.value == pytest.approx(result.optimum, rel=0.01) and result.feasible
    assert (result.constraints <= limits + 1e-5 * span).all()
    assert result.multipliers[1] < 1e-4 * result.multipliers[0]


class Effort(Regulator):
    discount, limits = 0.8, (1.0,)

    def step(self, x, u, w):
        after, _ = super().step(x, u, w)
        return after, torch.stack([x.square().sum(1), u.square().sum(1)], 1)


@pytest.mark.usefixtures("few_phantoms", "rough_scores")
@pytest.mark.slow
def test_network_meets_a_limit_on_continuous_states():
    trained = train(Effort(), iterations=50, batch_steps=2048)
    result = Simulation(Effort()).evaluate(trained.policy, runs=5000)
    idle = 2 * (1 + 0.8 * 5 * 0.09) / (1 - 0.8 * 0.81)
    assert trained.feasible and result.constraints == pytest.approx([1], abs=0.06)
    assert result.value < 0.7 * idle


class Shop:
    """Lost sales are rare at the limit. The optimum mixes stocks of 4 and 5, and costs 0.506."""

    num_actions, limits = 6, (0.05,)

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    def noise(self, n, generator):
        return torch.poisson(torch.full((n, 1), 2.0), generator)

    def step(self, stock, order, demand):
        left = stock + order[:, None] - demand
        return left.clamp(min=0), torch.cat([0.2 * left.clamp(min=0), -left.clamp(max=0)], 1)


def shop_costs(policy):
    """The exact holding cost and lost sales, with the stock cut at 29."""
    stock, order, demand = torch.meshgrid(*map(torch.arange, (30, 6, 30)), indexing="ij")
    left = stock + order - demand
    chances = torch.distributions.Poisson(tensor(2.0)).log_prob(demand.double()).exp()
    moves = torch.zeros_like(chances).scatter_add(2, left.clamp(0, 29), chances).transpose(0, 1)
    table = policy(torch.arange(30.0)[:, None]).probs.double()
    costs = 0.2 * left.clamp(min=0), -left.clamp(max=0)
    return [dense_cost(moves, (cost * chances).sum(2), table).item() for cost in costs]


@pytest.mark.usefixtures("few_phantoms", "rough_scores")
@pytest.mark.slow
def test_network_meets_a_limit_on_a_rare_event():
    holding, lost = shop_costs(train(Shop(), iterations=60).policy)
    assert lost == pytest.approx(0.05, abs=0.004)  # seeds differ by 0.0015
    assert holding == pytest.approx(0.506, rel=0.02)


@pytest.mark.usefixtures("rough_scores")
def test_infeasible_limits_do_not_pass(cli):
    with pytest.raises(InputError, match="infeasible.*at least 0"):
        train(problems.two_state(limit=-0.1))
    with pytest.warns(UserWarning, match="infeasible"):
        assert not train(Simulation(Effort(), limits=[-1]), iterations=3).feasible


def test_a_price_does_not_fall_while_its_limit_is_broken():
    """An empty shop pays nothing to hold stock, so the cost is nearly flat there."""
    prices = Prices(torch.ones(1), Ranks(False), search_steps=30)
    broken = torch.tensor([5.0]).double()
    prices.follow(broken, torch.tensor([2.0, 1.0]).double())
    before = prices.multipliers.item()
    prices.follow(broken, torch.tensor([1e-9, 1.0]).double())
    assert prices.multipliers.item() >= before > 1


def test_transmission_trades_power_for_delay():
    tight, loose = (problems.transmission(delay_limit=limit).solve() for limit in (2, 6))
    assert loose.value < tight.value
    assert (tight.constraints.item(), loose.constraints.item()) == pytest.approx((2, 6))
