"""The rollout against exact values, and its compiled back end against the torch one."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch import distributions as d

from support import assert_mean, seeded, uniform_policy
from torchsa import Lookahead
from torchsa.actions import Randomness, Real
from torchsa.core.path import Plan
from torchsa.core.policy import Likeliest
from torchsa.estimators.phantoms.values import RelativeValues
from torchsa.models import DecisionPolicy, FunctionSimulator, Simulation
from torchsa.models.rollout.accounts import Task
from torchsa.models.rollout.acting import Actor
from torchsa.models.rollout.control_variate import ControlVariate
from torchsa.models.rollout.memo import Memo
from torchsa.models.rollout.noise import Noise
from torchsa.models.rollout.rollout import Rollout
from torchsa.models.rollout.stepwise import run_stepwise
from torchsa.numerics.hashing import RowTable

STATES = 6
RANDOM = np.random.default_rng(0)
NEXT = RANDOM.integers(STATES, size=(STATES, 3, 4))
COSTS = RANDOM.normal(2, 3, NEXT.shape)
TIMES = RANDOM.integers(1, 4, NEXT.shape).astype(float)
ENDS = RANDOM.random(NEXT.shape) < 0.15
RULE = Likeliest(lambda states: states[:, 0].long() % 3)


class Batched:
    """A random table of four outcomes for each state and action, in rewards."""

    num_actions, maximize = 3, True

    def __init__(self, timed, ends, **members):
        self.ends = ends
        self.duration = (lambda *pair: self._read(TIMES, *pair)) if timed else None
        vars(self).update(members)

    def reset(self, n, generator):
        return torch.zeros(n, 1)

    def noise(self, n, generator):
        return torch.randint(4, (n,), generator=generator)

    def _read(self, table, state, action, outcome):
        return torch.tensor(table)[state[:, 0].long(), action, outcome]

    def step(self, *pair):
        result = self._read(NEXT, *pair)[:, None].float(), -self._read(COSTS, *pair)
        return (*result, self._read(ENDS, *pair)) if self.ends else result


def endless(state, action, rng):
    where = state, action, rng.integers(4)
    return NEXT[where], -COSTS[where]


def ending(state, action, rng):
    where = state, action, rng.integers(4)
    return NEXT[where], -COSTS[where], ENDS[where]


def duration(state, action, rng):
    return TIMES[state, action, rng.integers(4)]


def plain(timed, ends, **members):
    timing = duration if timed else None
    step = ending if ends else endless
    return FunctionSimulator(step, 0, num_actions=3, maximize=True, duration=timing, **members)


def batched(timed, ends, **members):
    return Simulation(Batched(timed, ends, **members))


def exact_costs(steps, timed, ends, discount=None, time_limit=None):
    """Of each first action in state 0, by backward induction."""
    survival = (discount or 1) ** (TIMES if timed else 1) * ~(ENDS & ends)
    values = np.zeros(STATES)
    for _ in range(min(steps, time_limit or steps)):
        q = (COSTS + survival * values[NEXT]).mean(2)
        values = q[range(STATES), np.arange(STATES) % 3]
    return q[0]


def is_compiled(found):
    """The torch back end counts each step in full."""
    return found.work != found.steps


def beyond_first(values):
    return values - values[:, :1]


CASES = [
    {"timed": False, "ends": False},
    {"timed": True, "ends": True, "discount": 0.9},
    {"timed": False, "ends": False, "discount": 1.0, "time_limit": 3},
]


@pytest.mark.parametrize("make", [plain, batched])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow
def test_phantoms_have_the_exact_differences_on_any_number_of_threads(make, case, many_pieces):
    def phantoms():
        path = make(**case).sampler(RULE, seed=0).sample(1)
        plan = Plan(repeats=120_000, horizon=6, pause=2, watched=80_000)
        return path.branch.look_ahead(torch.tensor([0]), torch.arange(3)[None], plan, True)

    both = phantoms()
    for steps, found in zip((2, 6), both, strict=True):
        assert is_compiled(found)
        truth = exact_costs(steps, **case)
        assert_mean(
            (found.costs[0] - found.costs[0, :, :1]).view(100, -1, 3).mean(1), truth - truth[0]
        )
    with many_pieces():
        assert phantoms()[1].costs.equal(both[1].costs)


@pytest.mark.parametrize(("make", "timed"), [(batched, False), (batched, True), (plain, True)])
def test_the_control_variate_has_mean_0_and_is_all_the_noise_if_the_values_are_exact(make, timed):
    case = {"timed": timed, "ends": True, "discount": 0.9}
    survival = 0.9 ** (TIMES if timed else 1) * ~ENDS
    values = np.zeros(STATES)
    for _ in range(300):
        q = (COSTS + survival * values[NEXT]).mean(2)
        values = q[range(STATES), np.arange(STATES) % 3]

    def estimates(guess):
        branch = make(**case).sampler(RULE, seed=0).sample(1).branch
        plan = Plan(130_000, 200, 16, 1, lambda states: torch.tensor(guess)[states[:, 0].long()])
        found = branch.look_ahead(torch.tensor([0]), torch.arange(3)[None], plan, True)[1]
        raw = found.costs[0] - found.costs[0, :, :1]
        return raw, raw - beyond_first(found.controls)

    raw, exact = estimates(values)
    assert exact.std(0).max() < 0.02 * raw.std(0).max()
    assert exact.mean(0).numpy() == pytest.approx(q[0] - q[0, 0], abs=0.1)
    assert_mean(
        estimates(values / 3 + np.arange(STATES) % 2)[1].view(100, -1, 3).mean(1), q[0] - q[0, 0]
    )


def test_seeds_that_only_seem_alike_bias_no_control_variate():
    """The coin shows only beyond the roots."""

    def step(place, action, rng):
        moves, coin = rng.random() < 0.5, rng.random() < 0.2
        return (place + action + 7 * moves) % 30, place * (1 + 9 * coin) + action

    law = np.eye(30)[[0, 1]]  # of the place, after each first action
    truth, costs = np.array([0.0, 1.0]), 2.8 * np.arange(30)
    for _ in range(31):
        law = (law + np.roll(law, 7, 1)) / 2
        truth += law @ costs
    rule = Likeliest(lambda states: 0 * states[:, 0])
    branch = FunctionSimulator(step, 0, num_actions=2).sampler(rule, seed=0).sample(1).branch
    plan = Plan(20_000, 32, 16, 1, lambda states: 5 * states[:, 0].double())
    found = branch.look_ahead(torch.tensor([0]), torch.arange(2)[None], plan, True)[1]
    assert found.controls.any()
    estimates = found.costs[0] - found.costs[0, :, :1] - beyond_first(found.controls)
    assert_mean(estimates.view(100, -1, 2).mean(1), truth - truth[0], resolution=0.5)


def test_a_control_variate_from_wild_values_adds_no_noise(monkeypatch):
    path = batched(timed=False, ends=True, discount=0.9).sampler(RULE, seed=0).sample(1)

    def noise(guess):
        monkeypatch.setattr(RelativeValues, "of_cost", lambda _, states: guess * states[:, 0])
        lookahead = Lookahead(50_000, horizon=20)
        costs = lookahead(uniform_policy(3), path).costs[0, :, 1:]
        return costs.sort(1).values.std(0).max()

    assert noise(1000) < 1.5 * noise(0)


def test_the_control_variate_is_the_same_when_its_table_of_states_fills():
    problem, states = plain(timed=False, ends=False), torch.arange(6.0).double()[:, None]
    tables = []
    for capacity in 6, 100:
        reached = RowTable(states, capacity)
        control = ControlVariate(
            problem, reached, lambda x: x[:, 0] ** 2, np.arange(5), torch.arange(5)
        )
        control.simulate(np.arange(6), states, RULE.policy(states))
        tables.append(control.terms[:6])
    assert tables[0].any() and np.array_equal(*tables)


@pytest.mark.parametrize("make", [plain, batched])
@pytest.mark.parametrize("case", [*CASES, {"timed": True, "ends": False}])
@pytest.mark.usefixtures("rough_scores")
def test_scores_are_those_of_single_steps(make, case, monkeypatch):
    problem = make(**case)
    quick = problem.replicate(RULE, 0, 20).costs
    monkeypatch.setattr(Rollout, "_suits_graph", lambda *_: False)
    torch.testing.assert_close(quick, problem.replicate(RULE, 0, 20).costs)


def test_a_graph_that_fills_up_changes_no_score(monkeypatch):
    def wander(place, action, rng):
        return (place + rng.integers(3)) % 5000, place

    problem = FunctionSimulator(wander, 0, num_actions=3, time_limit=300, discount=1)
    roomy = problem.replicate(RULE, 0, 10).costs
    monkeypatch.setattr("torchsa.models.rollout.memo._MOST_STATES", 64)
    assert problem.replicate(RULE, 0, 10).costs.equal(roomy) and roomy.std() > 0


def test_states_that_never_repeat_go_to_the_torch_back_end():
    def work_a_step(step):
        problem = FunctionSimulator(step, 0.0, num_actions=3)
        branch = problem.sampler(RULE, seed=0, chains=50).sample(1).branch
        plan = Plan(100, 8, 4, 1)
        found = branch.look_ahead(torch.arange(50), torch.arange(3).expand(50, 3), plan, True)[1]
        return found.work / found.steps

    assert work_a_step(lambda x, u, rng: (x + u + rng.random(), x)) == 1
    assert work_a_step(lambda x, u, rng: (x + u + rng.integers(9), x)) < 0.2


@pytest.mark.parametrize("make", [plain, batched])
@pytest.mark.parametrize("case", [*CASES, {"timed": True, "ends": False}])
def test_both_back_ends_give_the_same_phantoms_on_the_same_noise(make, case):
    problem = make(**case)
    states = torch.arange(6.0)[:, None].to(problem.reset(1, seeded()))
    left = torch.tensor([1, 2, 3, 3, 2, 1]) if problem.time_limit else None
    noise = Noise(problem.noise(256, seeded()), key=5)
    task = Task(states, [(2, 12), (9, 60)], 0, torch.arange(3).expand(6, 3), left=left, noise=noise)
    actor = Actor(problem, RULE)
    for quick, plain_steps in zip(
        Rollout(actor)(task), run_stepwise(actor, task, False), strict=True
    ):
        assert is_compiled(quick) and not is_compiled(plain_steps)
        torch.testing.assert_close(quick.totals, plain_steps.totals)
        torch.testing.assert_close(quick.weights, plain_steps.weights)
        running = quick.weights > 0
        assert quick.states[quick.rows[running]].equal(
            plain_steps.states[plain_steps.rows[running]]
        )


def test_a_branch_that_is_cut_has_paid_for_the_step_that_led_somewhere_new():
    """One step in a hundred costs 100, and leads to a state that nothing has seen."""

    def step(state, action, rng):
        place, side = state
        side = max(side, action)
        if side and rng.random() < 0.01:
            return (rng.random(), side), 100.0
        return (place, side), 0.0

    problem = FunctionSimulator(step, (0.0, 0), num_actions=2)
    rule = Likeliest(lambda states: 0 * states[:, 0])
    task = Task(problem.reset(1, seeded()), [(30, 20_000)], 0, torch.arange(2)[None])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchsa.models.rollout.compiled._PATIENCE", 1)
        patch.setattr("torchsa.models.rollout.compiled._STRAGGLERS", 0.5)
        (report,) = Rollout(Actor(problem, rule))(task._replace(values=lambda x: 0 * x[:, 0]))
    costs, steps, _ = report.totals[:, 1].T
    assert steps.min() < 30
    assert_mean(costs / steps.mean(), 1, resolution=0.1)  # Wald's identity for a stopping time


def test_real_states_give_the_same_phantoms_on_any_number_of_threads(monkeypatch):
    problem = FunctionSimulator(lambda x, u, rng: (x / 2 + u + rng.random(), x), 0.0, action_size=1)
    policy = DecisionPolicy(1, action_size=1, seed=0)
    path = problem.sampler(policy, seed=0, chains=50).sample(4)
    alone = Lookahead(300_000)(policy, path).costs
    monkeypatch.setattr("torch.get_num_threads", lambda: 3)
    assert Lookahead(300_000)(policy, path).costs.equal(alone)


def test_a_sampler_follows_a_rule_whose_parameters_change():
    chosen = [0]
    rule = Likeliest(lambda states: 0 * states[:, 0] + chosen[0])
    sampler = plain(timed=False, ends=False).sampler(rule, seed=0, chains=8)
    assert sampler.sample(20).actions.unique().tolist() == [0]
    chosen[0] = 2
    assert sampler.sample(20).actions.unique().tolist() == [2]


@given(st.lists(st.integers(1, 40), min_size=1, max_size=12), st.integers(0, 99))
def test_the_memo_gives_what_the_policy_would(sizes, seed):
    actor, generator = Actor(batched(timed=False, ends=False), RULE), seeded(seed)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("torchsa.models.rollout.memo._MOST_STATES", 48)
        memo = Memo(actor, torch.zeros(1, 1))
        for size in sizes:
            states = torch.randint(60, (size, 1), generator=generator).float()
            assert memo(states, None, None)[0].equal(states[:, 0].long() % 3)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: d.Gamma(x + 2, 3.0),
        lambda x: d.Beta(x + 2, 3.0),
        lambda x: d.Laplace(x, 1.0),
        lambda x: d.TransformedDistribution(d.Normal(x + 0.5, 1.0), d.SigmoidTransform()),
    ],
)
def test_real_actions_of_one_group_share_their_draws(law):
    groups = torch.arange(4000).repeat_interleave(2)
    drawn = Real(None, None, 1).draw(law(torch.zeros(8000, 1)), Randomness(seeded(), groups, 4000))
    assert drawn[::2].equal(drawn[1::2])
    with torch.random.fork_rng():
        torch.manual_seed(0)
        reference = law(torch.zeros(4000)).sample()
    assert stats.ks_2samp(drawn[::2, 0], reference).pvalue > 0.001


@given(
    st.integers(0, 99),
    st.integers(1, 5),
    st.sampled_from([torch.uint8, torch.float32, torch.int64]),
)
def test_a_table_numbers_rows_as_a_dict_does(seed, width, dtype):
    generator = torch.Generator().manual_seed(seed)
    rows = torch.randint(9, (3000, width), generator=generator).to(dtype)
    table, numbers = RowTable(rows, 3000), {}
    places = np.concatenate([table.add(part) for part in rows.split(700)])
    assert places.tolist() == [
        numbers.setdefault(tuple(row), len(numbers)) for row in rows.tolist()
    ]
    assert table.rows(places).equal(rows)
