"""Limits that hold: verdicts, restoration, deterministic policies, and what is shown of them."""

import re
import warnings

import numpy as np
import pytest
import torch

from limited import LIMITED
from support import events
from torchsa.models import FunctionSimulator, load, problems
from torchsa.models.scores.limits import Verdict
from torchsa.models.scores.score import Score, limits_text
from torchsa.trainers import compare_policies, train, tune_rule


def either(state, action, rng):
    return state, (1.0 * action, 1.0 - action)


@pytest.mark.parametrize(
    ("verdict", "word"),
    [
        (Verdict("x", 1e-4, False, 2.2e-4, 2e-5), "BROKEN"),
        (Verdict("x", 1000.2, False, 1000.3, 0.01), "BROKEN"),
        (Verdict("x", 0.999, True, 0.995, 1e-4), "BROKEN"),
        (Verdict("x", 0.2, False, 0.21, 0.005), "within its error"),
        (Verdict("x", 0.1, False, float(np.float32(0.1)), 0), "kept"),
        (Verdict("x", 0.9, True, 0.95, 0), "kept"),
    ],
)
def test_a_verdict(verdict, word):
    assert str(verdict).endswith(word) and verdict.kept == (word != "BROKEN")
    assert limits_text(Score(0, 0, [], [], verdicts=(verdict,))).endswith(word)


@pytest.mark.usefixtures("few_phantoms")
@pytest.mark.filterwarnings("ignore::torchsa.models.problem.Unsettled")
@pytest.mark.slow
def test_a_limit_on_a_rare_event_is_not_passed_as_kept():
    def step(state, action, rng):
        return state, (1.0 * action, 1.0 * (rng.random() < 2e-4), 1.0, 1.0)

    problem = FunctionSimulator(step, 0, num_actions=2, limits=(1e-4, 2, 0.5))
    with pytest.warns(UserWarning, match=r"constraint 0 is 0\.000.*constraint 2 is 1, and must"):
        assert not train(problem, iterations=3).feasible


@pytest.mark.usefixtures("rough_scores")
def test_a_rule_that_breaks_a_limit_is_marked():
    problem = FunctionSimulator(either, 0, num_actions=2, limits=(0.2,))
    table = compare_policies(problem, {"safe": lambda s: 1, "cheap": lambda s: 0})
    assert table["safe"].feasible and not table["cheap"].feasible
    assert re.search(r"cheap .*-100.00% +1 of 1 BROKEN", str(table))


@pytest.mark.slow
def test_a_rule_is_tuned_along_its_limit():
    work = np.array([1.0, 4, 9, 16] * 3)

    def step(hour, agents, rng):
        return hour + 1, (1.0 * agents, work[hour] / max(agents, 1))

    day = FunctionSimulator(step, 0, num_actions=41, limits=(6.001,), time_limit=12, discount=1)
    best = tune_rule(day, lambda hour, x: x[hour], [20] * 12, bounds=(1, 40), integers=True)
    assert (
        best.feasible and best.value == 150 and "[5, 10, 15, 20, 5" in str(best).replace(".0", "")
    )


@pytest.mark.slow
def test_real_parameters_are_tuned_along_their_limit():
    """The least x + y + z with 1/x + 4/y + 9/z at most 1 is 36."""

    class Three:
        action_size, limits, time_limit, discount = 3, (1.0,), 1, 1

        def reset(self, n, generator):
            return torch.zeros(n, 1).double()

        noise = reset

        def step(self, state, x, noise):
            return state, torch.stack(
                [x.sum(1), (torch.tensor([1, 4, 9]) / x.clamp(min=1)).sum(1)], 1
            )

    best = tune_rule(Three(), lambda s, x: x.expand(len(s), 3), [30.0] * 3, bounds=(1, 40))
    assert best.feasible and best.value == pytest.approx(36, rel=0.003)


def test_a_time_limit_without_a_discount_warns():
    with pytest.warns(UserWarning, match="discount=1"):
        year = FunctionSimulator(lambda s, a, rng: (s, 100.0), 0, num_actions=2, time_limit=52)
    assert year.evaluate(lambda s: 0, runs=2).value == pytest.approx(4070, abs=1)


@pytest.mark.parametrize("deterministic", [False, True])
def test_a_finite_model_ends_exactly_within_its_limit(deterministic):
    mdp = problems.two_state(limit=0.5)
    result = train(mdp, iterations=200, batch_steps=2000, deterministic=deterministic)
    table = result.policy.probabilities()
    assert result.feasible and mdp.cost(table)[1] <= 0.5 + 1e-6
    if deterministic:
        assert table.amax(1).tolist() == [1, 1]
    else:
        assert result.value == pytest.approx(result.optimum, rel=0.02)


@pytest.mark.parametrize("name", ["rare", "twelve"])
@pytest.mark.filterwarnings("ignore::torchsa.models.problem.Unsettled")
@pytest.mark.slow
def test_a_random_policy_is_near_the_linear_programs(name):
    system = LIMITED[name]
    result = train(system.simulator(), iterations=60 if name == "twelve" else None)
    least, multipliers = system.optimum()
    cost, excess = system.exact(result.policy)
    assert result.feasible and cost < 1.01 * least and excess.max() < 0.01
    assert result.multipliers == pytest.approx(multipliers, rel=0.25)


@pytest.mark.usefixtures("few_phantoms", "rough_scores")
def test_a_deterministic_policy_takes_the_safe_side(tmp_path):
    """The best random policy takes action 0 seven times in ten."""
    problem = FunctionSimulator(either, 0, num_actions=2, limits=(0.7,))
    result = train(problem, iterations=15, deterministic=True, logdir=tmp_path / "run")
    assert result.feasible and result.value == 1 and result.act([0] * 500).tolist() == [1] * 500
    assert problem.controller(load(tmp_path / "run" / "policy.pt"))([0] * 500).all()


SHOP = """
from torchsa.models import FunctionSimulator

def step(stock, order, rng):
    demand = rng.poisson(2)
    held = min(stock + order, 12)
    sold = min(held, demand)
    return held - sold, 0.5 * (held - sold), {"<i>fill": (sold, demand), "stock": stock}

model = FunctionSimulator(step, 0, num_actions=9, limits={"<i>fill": (0.95, None)})
today = lambda stock: max(2 - stock, 0)
"""


@pytest.mark.usefixtures("few_phantoms", "rough_scores", "short_lessons")
@pytest.mark.slow
def test_the_command_shows_limits_and_metrics_everywhere(cli, tmp_path):
    (tmp_path / "limited_shop.py").write_text(SHOP)
    flags = "train", "limited_shop:model", "--rule", "limited_shop:today", "--logdir", "run"
    shown = cli(*flags, "--iterations", 30, "--deterministic").out
    assert re.search(r"<i>fill +at least 0.95 +0.9\d+ ± \S+ kept +0.7\d+ ± \S+ BROKEN +\d", shown)
    assert "stock, 95% quantile" in shown and "run/report.html" in shown
    data = cli.json(*flags, "--resume", "--iterations", 32)
    assert data["verdicts"][0]["kept"] and not data["start_score"]["feasible"]
    assert data["metrics"]["<i>fill"]["value"] == data["constraints"][0] > 0.94
    logged = events("run")
    assert logged.Scalars("final/stock")[-1].value == pytest.approx(
        data["metrics"]["stock"]["value"]
    )
    assert logged.Scalars("metrics/<i>fill")[-1].value > 0.85
    assert len(logged.Scalars("excess/<i>fill at least 0.95")) == 32
    page = (tmp_path / "run" / "report.html").read_text("utf-8")
    assert "&lt;i&gt;fill" in page and "<i>" not in page and "http" not in page
    assert "worse than your rule" in page and "The policy keeps every limit" in page
    assert "data:image/png" in page and len(re.search('points="(.*?)"', page)[1].split()) == 32


@pytest.mark.usefixtures("few_phantoms", "rough_scores")
def test_act_warns_once_far_from_what_training_met():
    act = train(problems.LostSales(), iterations=3).act
    with warnings.catch_warnings(action="error"):
        act([[0, 0], [20, 15]])
        with pytest.warns(
            UserWarning, match=r"due in 1 is 900, but training met it only from 0 to 15"
        ):
            act([[3, 3], [3, 900]])
        act([[9000, 900]])
