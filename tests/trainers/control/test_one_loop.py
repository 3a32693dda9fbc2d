"""`train` is a loss, an optimizer and a scheduler, each of which a caller can bring."""

import dataclasses
import functools
import re

import pytest
import torch
from tensorboard.plugins.hparams import metadata
from torch import distributions as d
from torch import nn
from torch.optim import lr_scheduler

from support import ROOT, Toy, assert_same_state, checkpoint, events
from torchsa import InputError, ModuleCritic, ScoreFunction, WeakDerivative, models
from torchsa.models import problems
from torchsa.numerics.threads import small_operations
from torchsa.optim import KestenLR
from torchsa.trainers import LookaheadSettings, ProximalSettings, train

pytestmark = pytest.mark.usefixtures("no_pictures", "rough_scores", "few_phantoms")


def guess():
    """Naming the bit that is seen costs 0, and otherwise 1."""
    return Toy(lambda x, u, z: (z.round(), (u - x).abs()), num_actions=2, discount=0.5)


KINDS = {
    "simulator": (guess, lambda: models.MLPPolicy(1, 2, seed=0)),
    "live": (lambda: "CartPole-v1", lambda: models.MLPPolicy(4, 2, seed=0)),
    "table": (problems.two_state, lambda: models.TabularPolicy(2, 3)),
    "limits": (lambda: problems.two_state(limit=0.9), lambda: models.MLPPolicy(2, 3, seed=0)),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def test_the_manuals_loop_is_train_bit_for_bit(monkeypatch):
    monkeypatch.setattr(
        "torchsa.trainers.control.recipes.policy_iteration.LookaheadSettings", LookaheadSettings
    )
    code = re.search(r"```python\n(.*?)```", (ROOT / "docs/learner.md").read_text(), re.S)[1]
    assert len(code.splitlines()) <= 40 and not re.search(r"torchsa\.\w+\.\w+\.|\._", code)
    names = {}
    with small_operations():
        exec(code, names)
    result = train(problems.LostSales(), iterations=names["batches"], seed=0)
    ours, theirs = result.policy.state_dict(), names["policy"].state_dict()
    for name in "head.sharpness", "normalizer.variance":  # neither changes the likeliest action
        del ours[name], theirs[name]
    assert_same_state(ours, theirs)


def test_the_simulator_learner_has_few_settings_and_checks_them():
    assert len(dataclasses.fields(LookaheadSettings)) <= 30
    for wrong in {"lr": 0}, {"chains": 2.5}, {"horizon": 0}, {"exploration": -1}:
        with pytest.raises(InputError, match=next(iter(wrong))):
            LookaheadSettings(**wrong)
    seen = []
    settings = LookaheadSettings(batches=2, steps=2000, horizon=3, lr=0.25)
    assert train(guess(), settings=settings, callback=seen.append).iterations == 2
    assert (seen[0].scalars["gradient/horizon"], seen[0].scalars["train/step_size"]) == (3, 0.25)


@each_kind
@pytest.mark.filterwarnings("ignore:constraint 0")
def test_the_callers_optimizer_alone_moves_the_policy(kind):
    problem, make = KINDS[kind]
    for rate in 0.0, 0.01:
        policy, seen = make(), []
        before = nn.utils.parameters_to_vector(policy.parameters()).clone()
        optimizer = torch.optim.SGD(policy.parameters(), lr=rate)
        scheduler = lr_scheduler.ExponentialLR(optimizer, 0.5)

        def note(progress, seen=seen):
            weights = nn.utils.parameters_to_vector(progress.policy.parameters()).clone()
            seen.append((progress.iteration, progress.scalars["train/step_size"], weights))

        train(problem(), policy, scheduler=scheduler, callback=note, iterations=3, batch_steps=128)
        assert [each[:2] for each in seen] == [(1, rate), (2, rate / 2), (3, rate / 4)]
        assert seen[-1][2].equal(before) == (rate == 0) and scheduler.last_epoch == 3


SCHEDULERS = {
    "simulator": lambda optimizer: lr_scheduler.MultiStepLR(optimizer, [1, 3]),
    "live": lambda optimizer: lr_scheduler.ReduceLROnPlateau(optimizer, patience=0),
    "table": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, 0.1, total_steps=9),
    "limits": lambda optimizer: KestenLR(optimizer, 5),
}


@each_kind
@pytest.mark.filterwarnings("ignore:constraint 0")
def test_the_callers_optimizer_and_scheduler_resume(kind, tmp_path):
    problem, make = KINDS[kind]
    for folder, iterations, resume in ("a", 2, False), ("a", 4, True), ("b", 4, False):
        policy = make()
        optimizer = torch.optim.AdamW(policy.parameters(), lr=0.01)
        own = {"optimizer": optimizer, "scheduler": SCHEDULERS[kind](optimizer)}
        run = {"iterations": iterations, "logdir": tmp_path / folder, "resume": resume}
        train(problem(), policy, batch_steps=128, **own, **run)
    assert_same_state(*(checkpoint(tmp_path / folder)["state"] for folder in "ab"))
    with pytest.raises(InputError, match="optimizer"):
        train(problem(), make(), batch_steps=128, logdir=tmp_path / "a", resume=True)


def test_parts_that_do_not_belong_together_are_refused():
    policy, other = (models.MLPPolicy(1, 2) for _ in range(2))
    ours, theirs = (torch.optim.Adam(each.parameters()) for each in (policy, other))
    for options, message in [
        ({"optimizer": theirs}, "no parameter of the policy"),
        ({"optimizer": ours, "critic": nn.Linear(1, 1)}, "no parameter of the critic"),
        ({"optimizer": ours, "scheduler": lr_scheduler.StepLR(theirs, 1)}, "another optimizer"),
        ({"optimizer": torch.optim.Adam}, "built on the parameters"),
        ({"optimizer": torch.optim.LBFGS(policy.parameters())}, "LBFGS"),
        ({"algorithm": "spsa", "settings": LookaheadSettings()}, "no such settings"),
        ({"algorithm": "spsa", "critic": nn.Linear(1, 1)}, "no such critic"),
        ({"callback": 3}, "callback"),
    ]:
        with pytest.raises(InputError, match=message):
            train(guess(), policy, iterations=1, **options)


class Head(nn.Sequential):
    def forward(self, x):
        return d.Categorical(logits=super().forward(x.view(len(x), -1)))


def actor_and_critic():
    torch.manual_seed(0)
    body = nn.Sequential(nn.Linear(1, 8), nn.Tanh())
    return Head(body, nn.Linear(8, 2)), nn.Sequential(
        nn.Unflatten(0, (-1, 1)), body, nn.Linear(8, 1)
    )


def test_a_critic_that_shares_layers_learns_and_resumes(tmp_path):
    """The bit that is seen also costs 3, whatever is done."""
    toy = Toy(lambda x, u, z: (z.round(), (u - x).abs() + 3 * x), num_actions=2, discount=0.5)
    for folder, iterations, resume in ("a", 3, False), ("a", 6, True), ("b", 6, False):
        policy, critic = actor_and_critic()
        run = {"iterations": iterations, "logdir": tmp_path / folder, "resume": resume}
        result = train(
            toy, policy, critic=critic, settings=ProximalSettings(lr=0.02), batch_steps=1024, **run
        )
    assert_same_state(*(checkpoint(tmp_path / folder)["state"] for folder in "ab"))
    assert result.act([0, 1]).tolist() == [0, 1]
    assert critic(torch.tensor([0.0, 1.0])).diff(dim=0).item() > 1  # in deviations of the returns


def test_a_module_critic_learns_through_an_estimators_loss():
    toy = Toy(lambda x, u, z: (z.round(), 3 * x), num_actions=2, discount=0.5)
    policy, network = actor_and_critic()
    critic = ModuleCritic(network)
    estimator, sampler = (
        ScoreFunction(critic=critic),
        models.Simulation(toy).sampler(policy, seed=0, chains=64),
    )
    optimizer = torch.optim.Adam(nn.ModuleList([policy, network]).parameters(), lr=0.03)
    for _ in range(100):
        path = sampler.sample(8)
        loss = estimator(policy, path)
        assert loss.item() == pytest.approx(path.mean_costs().item())
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
    assert critic.values(torch.tensor([[0.0, 1.0]])).flatten().tolist() == pytest.approx(
        [1.5, 4.5], abs=0.3
    )


@each_kind
@pytest.mark.filterwarnings("ignore:constraint 0")
def test_tensorboard_has_what_a_deep_learning_user_expects(kind, tmp_path):
    problem, make = KINDS[kind]
    result = train(problem(), make(), iterations=3, batch_steps=512, logdir=tmp_path)
    board = events(tmp_path)
    tags = board.Tags()["scalars"]
    usual = {"train/loss", "gradient/norm", "train/step_size", "train/entropy"}
    assert usual | ({"critic/loss"} if kind in ("live", "simulator") else set()) < set(tags)
    assert min(tags) == "0_cost/train"
    assert board.Scalars("train/simulated_steps")[-1].value == result.simulated_steps
    assert board.Scalars("final/value")[-1].value == pytest.approx(result.value)
    assert len(board.Tags()["histograms"]) == len(list(result.policy.parameters()))
    content = board.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    used = metadata.parse_session_start_info_plugin_data(content).hparams
    assert used["lr"].number_value == pytest.approx(board.Scalars("train/step_size")[0].value)
    assert used["batch_steps"].number_value == 512 and used["method"].string_value == result.method


def test_the_clock_does_not_stop_a_run_without_seconds(monkeypatch):
    monkeypatch.setattr("torchsa.trainers.Run.seconds", 1e6)
    result = train(guess(), settings=LookaheadSettings(batches=3, steps=2000))
    assert (result.stopped, result.iterations) == ("iterations", 3)


def test_the_schedule_does_not_depend_on_the_back_end():
    def step(x, u, rng):
        return rng.integers(2), abs(u - x)

    rates = []
    for problem in guess(), models.FunctionSimulator(step, 0, num_actions=2, discount=0.5):
        train(problem, iterations=4, callback=lambda p: rates.append(p.scalars["train/step_size"]))
    assert rates[:4] == rates[4:]


def test_kestens_rate_grows_only_while_the_moves_agree():
    rates = []
    for signs in [1] * 12, [1, -1] * 6:
        x = torch.zeros(1, requires_grad=True)
        optimizer = torch.optim.SGD([x], lr=1.0)
        scheduler = KestenLR(optimizer, search_steps=12)
        for sign in signs:
            x.grad = torch.tensor([float(sign)])
            optimizer.step()
            scheduler.step()
        rates += scheduler.get_last_lr()
    assert rates == pytest.approx([torch.e ** (11 * 0.35) / 2, 1 / 2])


def test_a_confident_network_is_not_wiped():
    policy = Head(nn.Linear(1, 2))
    policy[0].weight.data, policy[0].bias.data = (
        torch.tensor([[0.0], [40.0]]),
        torch.tensor([0.0, -20]),
    )
    seen = []
    train(
        guess(), policy, iterations=1, callback=lambda p: seen.append(p.policy[0].weight[1].item())
    )
    assert seen == pytest.approx([40], abs=1)


def test_a_resumed_run_counts_its_earlier_phantoms(tmp_path):
    run = functools.partial(train, guess(), batch_steps=128)
    run(algorithm=WeakDerivative("coupled"), iterations=1, logdir=tmp_path)
    resumed = run(algorithm=WeakDerivative("coupled"), iterations=2, logdir=tmp_path, resume=True)
    assert (
        resumed.simulated_steps
        == run(algorithm=WeakDerivative("coupled"), iterations=2).simulated_steps
    )


@pytest.mark.parametrize("flag", ["live", "can_look_ahead"])
def test_a_subclass_of_problem_may_set_its_flags(flag):
    class Wrapped(models.Problem):
        observation_size, num_actions = 1, 2

        def sampler(self, policy, *, seed=None, chains=1):
            return models.Simulation(guess()).sampler(policy, seed=seed, chains=chains)

        def evaluate(self, policy, *, seed=0, runs=None):
            return models.Simulation(guess()).evaluate(policy, seed=seed, runs=runs)

    setattr(Wrapped, flag, True)
    assert train(Wrapped(discount=0.5), iterations=4, batch_steps=1024).value < 0.1


def test_proximal_settings_pick_their_loss():
    result = train(guess(), settings=ProximalSettings(epochs=2), iterations=4)
    assert "PPO" in result.method and result.value < 0.1
