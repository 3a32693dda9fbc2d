"""Learning by perturbing weights: its gradient, and all that `train` offers round it."""

import sys
import warnings

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from systems import newsstands, newsstands_optimum, prizes
from torch.distributions import Normal

from support import assert_mean, assert_same_state, checkpoint, events
from torchsa import InputError, models
from torchsa.models import FunctionSimulator, Real, SharedPolicy
from torchsa.optim import SearchThenConvergeLR
from torchsa.trainers import (
    PerturbationLoss,
    PerturbationSettings,
    compare_policies,
    draw_policy,
    train,
    tune_rule,
)

pytestmark = pytest.mark.usefixtures("rough_scores")
MEANS = [2, 3, 4, 6, 8, 11]
LEVELS, OPTIMUM = newsstands_optimum(MEANS)
SMALL = PerturbationSettings(most_pairs=32, horizon=16, search_steps=50)


def best_rule(stock):
    return (LEVELS - stock).clip(0)


class Constant(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.amounts = torch.nn.Parameter(torch.tensor([1.0, -2.0]))

    def forward(self, observations):
        return Normal(self.amounts.expand(len(observations), -1), 1)


def lagging(level, push, rng):
    """What is pushed now is paid for a step later."""
    return push, (level[0] + rng.normal()) ** 2 + 3 * level[1] ** 2


@pytest.mark.parametrize(
    ("members", "weight"),
    [({}, 1), ({"discount": 0.5}, 1), ({"discount": 1.0, "time_limit": 4}, 3)],
    ids=["average", "discounted", "total"],
)
def test_the_gradient_is_that_of_the_cost(members, weight):
    model = FunctionSimulator(lagging, np.zeros(2), actions=Real(None, None, shape=2), **members)
    policy = Constant()
    settings = PerturbationSettings(least_pairs=512, most_pairs=512, horizon=16)
    loss = PerturbationLoss(model, settings, seed=0)
    samples = [torch.autograd.grad(loss(policy), policy.amounts)[0] for _ in range(30)]
    exact = weight * torch.tensor([2.0, -12.0])
    assert_mean(torch.stack(samples), exact, bias=0.003, resolution=0.07)


@pytest.mark.slow
def test_it_learns_each_stand_its_own_level_from_a_far_bound():
    model = newsstands(MEANS)
    result = train(model, settings=SMALL, iterations=1000)
    scores = compare_policies(model, {"best": best_rule, "learned": result})
    assert scores["best"].value == pytest.approx(OPTIMUM, abs=4 * scores["best"].standard_error)
    assert scores["learned"].difference < 0.02 * OPTIMUM
    assert np.abs(result.act([LEVELS // 3])[0] + LEVELS // 3 - LEVELS).max() <= 1


def test_it_learns_episodes_with_a_mask_and_rewards():
    result = train(prizes(), settings=SMALL, iterations=60)
    assert result.value == pytest.approx((8 + 7 + 6) / 9, abs=4 * result.standard_error)
    state = {"worth": np.arange(8) / 8, "free": np.array([1] * 7 + [0])}
    assert result.act([state]) == [6]


@pytest.mark.slow
def test_a_loop_of_public_names_equals_train():
    model = newsstands(MEANS)
    policy = SharedPolicy(model, seed=3)
    loss = PerturbationLoss(model, SMALL, seed=3)
    optimizer = torch.optim.AdamW(policy.parameter_groups(), 0.02, (0.9, 0.95), 1e-15, fused=True)
    scheduler = SearchThenConvergeLR(optimizer, 50)
    for _ in range(10):
        optimizer.zero_grad()
        loss(policy).backward()
        optimizer.step()
        scheduler.step()
    seen = []

    def keep(progress):
        seen.append({name: each.clone() for name, each in progress.policy.state_dict().items()})

    train(model, settings=SMALL, iterations=10, seed=3, callback=keep)
    assert_same_state(seen[-1], dict(policy.state_dict()))


@pytest.mark.parametrize("build", [lambda: newsstands(MEANS, True, limits=[2]), prizes])
@pytest.mark.filterwarnings("ignore:constraint 0")
@pytest.mark.slow
def test_a_resumed_run_equals_one_that_never_stopped(build, tmp_path, no_pictures):
    whole = train(build(), settings=SMALL, iterations=12, logdir=tmp_path / "whole")
    train(build(), settings=SMALL, iterations=5, logdir=tmp_path / "parts")
    rest = train(build(), settings=SMALL, iterations=12, logdir=tmp_path / "parts", resume=True)
    assert (rest.value, rest.steps) == (whole.value, whole.steps)
    assert_same_state(*(checkpoint(tmp_path / name)["state"] for name in ("whole", "parts")))
    assert build().evaluate(models.load(tmp_path / "parts" / "policy.pt")).value == pytest.approx(
        build().evaluate(whole).value
    )
    assert {"train/loss", "gradient/norm"} <= set(events(tmp_path / "whole").Tags()["scalars"])


@pytest.mark.filterwarnings("ignore:the simulator has changed")
def test_a_run_is_not_resumed_on_other_parts(tmp_path, no_pictures):
    train(newsstands(MEANS), settings=SMALL, iterations=1, logdir=tmp_path)
    with pytest.raises(InputError, match="other states"):
        train(newsstands([2, 3, 4]), settings=SMALL, iterations=2, logdir=tmp_path, resume=True)


@pytest.mark.slow
def test_it_starts_from_a_rule_and_reports_the_saving():
    def generous(stock):
        return (LEVELS + 3 - stock).clip(0)

    first = []
    result = train(
        newsstands(MEANS),
        start=generous,
        settings=SMALL,
        iterations=150,
        until=lambda policy: first.append(policy),
    )
    imitated = newsstands(MEANS).controller(first[0])([LEVELS - 1])[0]
    assert np.abs(imitated - 4).max() <= 1
    assert result.saving > 0.9 * (result.start_value - OPTIMUM) > 10 * result.saving_error


@pytest.mark.slow
def test_a_rule_is_imitated_under_a_budget_that_follows_the_state():
    def step(state, sent, rng):
        stock, depot = state
        net = stock + sent - rng.uniform(1, 3, 3)
        return (np.maximum(net, 0), depot - sent.sum() + 6.0), np.abs(net).sum()

    def rule(state):
        short = np.maximum(2 - state[0], 0)
        return short * min(1, state[1] / (short.sum() + 1e-9))

    actions = Real(0, 9, shape=3, max_sum=lambda state: state[1])
    model = FunctionSimulator(
        step, (np.zeros(3), 6.0), actions=actions, parts=3, time_limit=10, discount=1
    )
    seen = []
    train(model, start=rule, iterations=1, until=lambda policy: seen.append(policy) or True)
    state = np.array([0.0, 0.5, 1.0]), 6.0
    assert model.controller(seen[0])([state])[0] == pytest.approx(rule(state), abs=0.25)


@pytest.mark.slow
def test_a_rule_for_parts_is_tuned():
    def rule(stock, x):
        return (LEVELS + x["more"] - stock).clip(0)

    tuned = tune_rule(newsstands(MEANS), rule, {"more": 3}, integers=True, seconds=3)
    assert tuned.x == {"more": 0}


@pytest.mark.slow
def test_a_limit_is_kept_at_the_least_cost():
    """With normal demand, the least stock that loses 0.6 a day is one common quantile."""
    means = np.array([20.0, 30, 40, 50])

    def step(stock, orders, rng):
        net = stock + orders - rng.normal(means, means / 10)
        return np.maximum(net, 0), (np.maximum(net, 0).sum(), np.maximum(-net, 0).sum())

    def lost(z):
        return 14 * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    z = optimize.brentq(lambda z: lost(z) - 0.6, -3, 5)
    members = {"parts": 4, "static_features": {"mean": means}, "limits": [0.6]}
    model = FunctionSimulator(step, np.zeros(4), actions=Real(0, 200, shape=4), **members)
    result = train(model, settings=PerturbationSettings(most_pairs=64, horizon=16), iterations=2000)
    assert result.feasible and result.constraints[0] == pytest.approx(0.595, rel=0.02)
    assert result.value == pytest.approx(14 * z + 0.6, rel=0.04)  # seeds end 2.4% to 3.4% above
    price = stats.norm.cdf(z) / stats.norm.sf(z)  # perturbed weights blur it, as more noise would
    assert result.multipliers[0] == pytest.approx(price, rel=0.25)


class Attention(torch.nn.Module):
    def __init__(self, parts):
        super().__init__()
        self.embed = torch.nn.Linear(parts.inputs[0], 8)
        self.attend = torch.nn.MultiheadAttention(8, 2, batch_first=True)
        self.head = torch.nn.Linear(8, parts.part_channels)

    def forward(self, own, common):
        tokens = self.embed(own)
        return self.head(tokens + self.attend(tokens, tokens, tokens)[0]), common


@pytest.mark.parametrize(("low", "is_stalled"), [(-10, False), (5, True)])
def test_amounts_that_are_all_past_a_bound_are_called_stalled(low, is_stalled):
    model = FunctionSimulator(lagging, np.zeros(2), actions=Real(low, 10, shape=2))
    with warnings.catch_warnings(record=True, action="always") as caught:
        train(model, Constant(), settings=SMALL, iterations=2)
    assert any("has stalled" in str(each.message) for each in caught) == is_stalled


def test_a_network_with_attention_takes_the_place_of_ours():
    model = prizes()
    torch.manual_seed(1)
    policy = SharedPolicy(model, network=Attention(model.parts))
    policy.network.embed.weight.data[:, 0] = 0  # it begins blind to what a prize is worth
    result = train(model, policy, settings=SMALL, iterations=60)
    assert result.policy is policy and result.value > 0.99 * 21 / 9


@pytest.mark.slow
def test_the_command_trains_and_draws_a_part_against_its_own_state(cli, tmp_path, monkeypatch):
    source = "from systems import yard\nmodel = yard([2, 3, 4, 5, 7])\n"
    (tmp_path / "depot.py").write_text(source)
    monkeypatch.setattr(sys, "path", list(sys.path))
    report = cli.json("train", "depot:model", "--iterations=2", "--logdir=run")
    assert report["method"].startswith("SharedPolicy, perturbed weights")
    assert (tmp_path / "run" / "policy.png").exists()
    header, row, *_ = (tmp_path / "run" / "decisions.csv").read_text().splitlines()
    assert header.startswith("stock,coming[0],coming[1],mean,total stock,")
    assert row.split(",")[-2] in ("plain", "rush")

    (panel,) = draw_policy(newsstands(MEANS), best_rule).subfigs
    assert panel.get_suptitle() == "orders, of a part"
    assert panel.axes[0].get_xlabel() == "stock"
