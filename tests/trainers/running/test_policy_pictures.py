"""The picture of a policy, and its list of decisions."""

import csv
import io
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
import torch
from matplotlib.text import Text
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchsa import InputError, models
from torchsa.models import problems
from torchsa.trainers import draw_policy, train
from torchsa.trainers.running.policies import drawing, reporting, walking
from torchsa.trainers.running.policies.axes import Fit, best_axes
from torchsa.trainers.running.policies.grids import Grid
from torchsa.trainers.running.policies.tables import decisions_csv
from torchsa.trainers.running.policies.visits import Visits


class Shop:
    """It starts far from its usual stocks, to which the rule never returns."""

    num_actions = 31
    discount = 0.5
    observation_names = ("=stock $a_$",)
    action_names = ("_order $^$",)

    def reset(self, n, generator):
        return torch.full((n, 1), 100.0)

    def noise(self, n, generator):
        return torch.randint(1, 5, (n, 1), generator=generator)

    def step(self, stock, order, demand):
        return stock + order[:, None] - demand, stock[:, 0].abs()

    def rule(self, stock):
        return torch.where(stock[:, 0] <= 4, 22 - stock[:, 0], 0)


def named(simulator):
    problem = models.Simulation(simulator)
    problem.observation_names = list(simulator.observation_names)
    problem.action_names = list(simulator.action_names)
    return problem


def grid_of(problem, policy):
    visits = Visits(problem, policy, 0)
    return Grid(visits, visits.decisions[0], best_axes(visits, visits.decisions[0]))


def texts(figure):
    return {text.get_text() for text in figure.findobj(Text)}


def images(folder):
    return EventAccumulator(str(folder)).Reload().Images("policy")


@pytest.fixture(autouse=True)
def short_walks(monkeypatch):
    monkeypatch.setattr(walking, "_MOST_STEPS", 512)


def test_the_reorder_point_shows_and_names_stay_text(tmp_path):
    figure = draw_policy(named(Shop()), Shop().rule, tmp_path / "shop.png")
    assert (tmp_path / "shop.png").read_bytes().startswith(b"\x89PNG")
    assert {"=stock $a_$", "_order $^$", "in visited states: action 0 from 5 on"} <= texts(figure)


def test_decisions_are_those_of_the_usual_running():
    header, *rows = csv.reader(io.StringIO(decisions_csv(Visits(named(Shop()), Shop().rule, 0))))
    assert header == ["'=stock $a_$", "_order $^$", "share of visits"]
    stocks, orders, shares = np.array(rows, float).T
    assert sorted(stocks) == list(range(1, 22))
    assert (orders == np.where(stocks <= 4, 22 - stocks, 0)).all()
    assert (np.diff(shares) <= 0).all() and shares.sum() == pytest.approx(1, abs=1e-4)


def test_a_rule_may_refuse_states_that_never_occur():
    def strict(stock):
        if (stock <= 0).any():
            raise KeyError("no such stock")
        return Shop().rule(stock)

    grid = grid_of(named(Shop()), strict)
    assert grid.scales[0].first == 1 and grid.zero_from(0) == 5


def test_the_switching_curve_shows_and_keeps_to_the_mask():
    network = problems.CrissCross(0.9, 1.0, safety_stock=6)
    visits = Visits(named(network), network.rule, 0)
    assert best_axes(visits, visits.decisions[0])[0] == (1,)
    grid = Grid(visits, visits.decisions[0], [(1,), (2,)])
    feeding, waiting = np.meshgrid(*(scale.centres for scale in grid.scales), indexing="ij")
    chosen = (grid.shares > 0) & ~grid.forced
    assert (grid.typical[chosen] == (feeding[chosen] >= 6)).all()
    assert not (grid.typical[waiting == 0] == 1).any() and not grid.asked[waiting == 0].any()


class Link:
    """A queue, the chance of a bad channel, and the channel's age. The hour goes round."""

    num_actions = 12

    def reset(self, n, generator):
        return torch.zeros(n, 3)

    def noise(self, n, generator):
        return torch.rand(n, 3, generator=generator)

    def step(self, state, action, noise):
        queue, age = (10 * noise[:, ::2]).floor().T
        return torch.stack([queue, noise[:, 1], age], 1), 0 * queue


def test_a_count_and_a_probability_are_not_added():
    grid = grid_of(models.Simulation(Link()), lambda s: (s[:, 0] + 2 * s[:, 1]).floor())
    assert sorted(grid.axes) in ([(0,)], [(0,), (1,)])


def test_a_roster_is_drawn_against_the_hour_alone_with_its_numbers():
    class Day(Link):
        def step(self, state, action, noise):
            hour = (state[:, 0] + 1) % 12
            return torch.stack([hour, (5 * noise[:, 0]).floor(), 0 * hour], 1), hour

    roster = torch.tensor([3, 5, 9, 11, 8, 6, 7, 10, 4, 2, 1, 1])
    figure = draw_policy(Day(), lambda state: roster[state[:, 0].long()])
    plot = figure.subfigs[0].axes[0]
    assert [int(text.get_text()) for text in plot.texts] == roster.tolist()


def test_a_base_stock_rule_is_drawn_against_the_position():
    shop = problems.LostSales(3, base_stock=20, cap=9)
    assert "stock + due in 1 + due in 2" in texts(draw_policy(named(shop), shop.rule))
    plot = draw_policy(named(shop), shop.rule, axes=["due in 2", 0]).axes[0]
    assert (plot.get_xlabel(), plot.get_ylabel()) == ("due in 2", "stock")


@pytest.mark.parametrize("axes", ["price", [1], [0, 0], [0, 0, 0], [], 0.5])
def test_wrong_axes_are_refused(axes):
    with pytest.raises(InputError, match="axes"):
        draw_policy(Shop(), Shop().rule, axes=axes)


def test_few_states_get_a_table_with_chances_and_true_shares():
    problem = problems.two_state()
    policy = models.TabularPolicy.from_probabilities([[0.25, 0.75, 0], [1, 0, 0]])
    table = draw_policy(problem, policy).axes[0].tables[0]
    assert [table[row, 1].get_text().get_text() for row in (1, 2)] == ["1 (75%), 0 (25%)", "0"]
    visits = Visits(problem, policy, 0)
    exact = problem.stationary_distribution(policy).detach().numpy()
    assert visits.shares == pytest.approx(exact[visits.states[:, 0].astype(int)], abs=0.02)


def test_a_live_environment_with_images_takes_few_steps():
    class Camera(gymnasium.Env):
        observation_space = gymnasium.spaces.Box(0, 1, (84, 84, 3))
        action_space = gymnasium.spaces.Discrete(2)
        steps = 0

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            return self.np_random.random((84, 84, 3), np.float32), {}

        def step(self, action):
            self.steps += 1
            return self.reset()[0], 0.0, False, False, {}

    camera = Camera()
    figure = draw_policy(camera, lambda images: (images[:, 0, 2, 1] > 0.5).long())
    assert figure.axes[0].get_xlabel() == "observation[7]"
    assert camera.steps < 200


def test_train_draws_the_rule_that_it_returns(tmp_path, monkeypatch):
    monkeypatch.setattr("torchsa.trainers.control.training.imitate", lambda job, rule: None)
    queue = problems.queue()
    best = queue.solve().policy.argmax(1)
    result = train(
        queue, start=lambda jobs: best[jobs], iterations=1, batch_steps=9, logdir=tmp_path
    )
    rows = torch.tensor(np.loadtxt(tmp_path / "decisions.csv", delimiter=",", skiprows=1))
    assert result.method == "the rule that was given as start"
    assert rows[:, 1].long().equal(best[rows[:, 0].long()])
    (image,) = images(tmp_path)
    assert image.encoded_image_string == (tmp_path / "policy.png").read_bytes()


def test_drawing_leaves_the_training_alone(tmp_path, monkeypatch):
    monkeypatch.setattr(reporting, "_PREVIEW_SECONDS", (1e-9,))
    monkeypatch.setattr("torchsa.trainers.Run.seconds", property(lambda run: run.step))
    options = {"iterations": 3, "batch_steps": 200}
    plain = train(problems.two_state(), **options)
    drawn = train(problems.two_state(), logdir=tmp_path, **options)
    assert drawn.policy.weight.equal(plain.policy.weight)
    assert [image.step for image in images(tmp_path)] == [2, 3]


def test_a_failed_picture_does_not_lose_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr(drawing, "policy_figure", lambda visits: 1 / 0)
    with pytest.warns(UserWarning, match="could not be drawn"):
        train(problems.two_state(), iterations=1, batch_steps=200, logdir=tmp_path)
    assert (tmp_path / "policy.pt").exists() and not (tmp_path / "policy.png").exists()


def test_the_command_says_where_the_picture_is(cli):
    assert "here/policy.png" in cli("train", "two-state", "--iterations=1", "--logdir=here").out


def test_an_axis_does_not_explain_a_decision_by_telling_repeated_states_apart():
    """Recorded data bring the same few states again. The action here ignores the first entry."""
    states = np.random.default_rng(0).random((400, 2))
    shares, free = np.full(400, 1 / 400), np.ones((400, 1), bool)
    visits = SimpleNamespace(
        states=states, actions=states[:, 1:], shares=shares, free=free, steps=8000
    )
    fit = Fit(visits, SimpleNamespace(column=0, few=False, entries=None))
    assert fit.explained([(0,)]) < 0.25 and fit.explained([(1,)]) > 0.99
