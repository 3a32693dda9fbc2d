"""The battery and the trainers on a second device: CUDA where there is one, and always a mock.

The mock changes its whole process, so its tests run in another, which `test_on_the_mock` starts.
"""

import os
import subprocess
import sys
from dataclasses import replace
from functools import partial

import pytest
import torch

import battery
import mock_device
from battery import ESTIMATORS, HOOKS, Policy, Setting, assert_near, descend, estimate
from support import ROOT, checkpoint, tiny_hmm
from torchsa import Critic, InputError, ScoreFunction, WeakDerivative, models
from torchsa.models.adapting import as_problem
from torchsa.trainers import RecursiveMLE, fit_hmm, train

IS_MOCKED = "TORCHSA_TEST_MOCK" in os.environ
if IS_MOCKED:
    mock_device.install()
DEVICE = f"{mock_device.NAME}:0" if IS_MOCKED else "cuda:0"
THERE = Setting(device=DEVICE)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("rough_scores", "short_lessons"),
]
on_device = pytest.mark.skipif(not (IS_MOCKED or torch.cuda.is_available()), reason="needs CUDA")


@pytest.mark.skipif(IS_MOCKED or not mock_device.AVAILABLE, reason="needs torch's Python back ends")
def test_on_the_mock():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", __file__]
    environment = {key: value for key, value in os.environ.items() if "XDIST" not in key}
    environment["TORCHSA_TEST_MOCK"] = "1"
    ran = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True)
    assert ran.returncode == 0 and " passed, 1 skipped" in ran.stdout, ran.stdout + ran.stderr


@on_device
def test_the_device_refuses_what_cuda_does():
    x = torch.ones(2, device=DEVICE)
    with pytest.raises(RuntimeError, match="same device"):
        x + torch.ones(2)
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(2, device=DEVICE, generator=torch.Generator())
    with pytest.raises(TypeError):
        x.numpy()


@on_device
@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators(name):
    """A real device has random numbers of its own, and on any the slopes' costs are seeded."""
    assert_near(
        estimate(name, THERE), estimate(name), 1e-4 if IS_MOCKED and "slopes" not in name else 0.35
    )


@on_device
@pytest.mark.parametrize("name", HOOKS)
def test_hooks(name):
    torch.testing.assert_close(descend(name, THERE), descend(name), atol=1e-6, rtol=0)


@on_device
def test_lookahead():
    torch.testing.assert_close(
        battery.looked_ahead(THERE), battery.looked_ahead(Setting()), atol=1e-4, rtol=0
    )


class Shop(battery.Shop):
    """All on the device, where it also draws."""

    def __init__(self, **members):
        vars(self).update(members)

    def reset(self, n, generator):
        return torch.zeros(n, 1, device=DEVICE)

    def noise(self, n, generator):
        return (3 * torch.rand(n, 1, generator=generator, device=DEVICE)).floor()


class Closing(Shop):
    discount = 0.9

    def step(self, stock, order, demand):
        return *super().step(stock, order, demand), stock[:, 0] == 3

    def action_mask(self, stock):
        return stock + torch.arange(3, device=DEVICE) <= 4

    def duration(self, stock, order, demand):
        return 1 + demand[:, 0]


class DrawsOnTheHost(Shop):
    def noise(self, n, generator):
        return battery.Shop.noise(self, n, generator).to(DEVICE)


SIMULATORS = [Shop, Closing, DrawsOnTheHost, lambda: Shop(time_limit=5)]


@on_device
@pytest.mark.parametrize("simulator", SIMULATORS)
def test_a_simulator_on_the_device_repeats_and_resumes(simulator):
    problem, policy = models.Simulation(simulator()), Policy(THERE.layer(1, 3))
    first, second = (problem.sampler(policy, seed=0, chains=16) for _ in range(2))
    early = first.sample(20)
    second.load_state_dict(first.state_dict())
    late = first.sample(20)
    assert late.costs.equal(second.sample(20).costs) and not late.costs.equal(early.costs)
    if problem.time_limit:
        assert early.ages[0].tolist() == [0, 1, 2, 3, 4] * 4
        assert not early.observations[:, ::5].any()


@pytest.mark.skipif(not IS_MOCKED, reason="only the mock counts")
@pytest.mark.parametrize("simulator", SIMULATORS)
@pytest.mark.parametrize("exploration", [1, 0])
def test_no_step_waits_for_the_host(simulator, exploration):
    policy = Policy(THERE.layer(1, 3))
    sampler = models.Simulation(simulator()).sampler(policy, chains=16, exploration=exploration)
    waits = []
    for steps in 5, 50:
        mock_device.WAITS.clear()
        sampler.sample(steps)
        waits.append(mock_device.WAITS.total())
    assert waits[0] == waits[1] > 0


@on_device
def test_a_fault_in_a_step_is_still_refused():
    policy = Policy(THERE.layer(1, 3))
    policy[0].bias.data.fill_(torch.nan)
    with pytest.raises(InputError, match="NaN"):
        models.Simulation(Shop()).sampler(policy, chains=4).sample(3)


@on_device
@pytest.mark.parametrize("kind", [ScoreFunction, WeakDerivative])
def test_a_path_on_the_device(kind):
    policy = Policy(THERE.layer(1, 3))
    path = models.Simulation(battery.Shop()).sampler(policy, seed=0, chains=16).sample(8)
    names = "observations", "actions", "costs", "next_observations", "terminated", "truncated"
    moved = replace(path, **{name: getattr(path, name).to(DEVICE) for name in names})
    losses = [kind(critic=Critic([8]))(policy, each) for each in (path, moved)]
    grads = [torch.autograd.grad(loss, policy[0].weight)[0] for loss in losses]
    assert losses[1].device == torch.device(DEVICE) and torch.allclose(*grads)


@on_device
@pytest.mark.parametrize(
    ("problem", "policy", "options"),
    [
        ("CartPole-v1", lambda: models.MLPPolicy(4, 2, seed=0), {"batch_steps": 1024}),
        ("Pendulum-v1", lambda: models.GaussianPolicy(3, 1, seed=0), {"batch_steps": 1024}),
        (Shop, lambda: Policy(THERE.layer(1, 3)), {}),
        (Closing, lambda: Policy(THERE.layer(1, 3)), {}),
        (Shop, lambda: Policy(THERE.layer(1, 3)), {"algorithm": "score-function"}),
        (Shop, lambda: Policy(THERE.layer(1, 3)), {"algorithm": "spsa", "batch_steps": 256}),
        (battery.Shop, lambda: models.DecisionPolicy(1, 3, seed=0), {}),
        (battery.Heater, lambda: models.GaussianPolicy(1, 1, seed=0), {}),
        (models.problems.DualSourcing, None, {}),
        (models.problems.two_state, lambda: models.TabularPolicy(2, 3), {"batch_steps": 500}),
        (models.problems.transmission, None, {"batch_steps": 500}),
    ],
)
@pytest.mark.filterwarnings("ignore")
def test_train(problem, policy, options, tmp_path, few_phantoms):
    problem = as_problem(problem if isinstance(problem, str) else problem())
    if policy is None:
        policy = partial(models.DecisionPolicy, problem.observation_size, problem.num_actions)
        if problem.tabular:
            policy = partial(models.MLPPolicy, *problem.mask.shape, mask=problem.mask)
    module = policy().to(DEVICE)
    options = {"batch_steps": 1024} | options
    before = [param.detach().clone() for param in module.parameters()]
    train(problem, module, iterations=2, logdir=tmp_path, **options)
    result = train(problem, module, iterations=3, logdir=tmp_path, resume=True, **options)
    after = list(result.policy.parameters())
    assert checkpoint(tmp_path)["step"] == 3 and after[0].device == torch.device(DEVICE)
    assert not all(old.equal(new) for old, new in zip(before, after, strict=True))


@on_device
@pytest.mark.parametrize("family", ["scalar", "full", "poisson", "categorical"])
def test_an_hmm_gives_its_results_on_the_inputs_device(family):
    hmm = tiny_hmm(family)
    y, _ = hmm.sample(60, seed=0)
    for method in "filter", "smooth", "viterbi", "forecast", "log_prob":
        expected = getattr(hmm, method)(y)
        found = getattr(tiny_hmm(family).to(DEVICE), method)(y.to(DEVICE))
        assert found.device == torch.device(DEVICE)
        torch.testing.assert_close(found.cpu(), expected)
    assert tiny_hmm(family).to(DEVICE).sample(60, seed=0)[0].cpu().allclose(y)


@on_device
@pytest.mark.parametrize("options", [{}, {"lags": 1, "stationary": True}])
def test_fit_hmm(options):
    y, _ = tiny_hmm("scalar").sample(200, seed=0)
    expected = fit_hmm([y, y[:50]], 2, restarts=2, **options)
    fit = fit_hmm([y.to(DEVICE), y[:50].to(DEVICE)], 2, restarts=2, **options)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    assert fit.hmm.transition.device == fit.hmm.smooth(fit.data)[0].device == torch.device(DEVICE)
    assert fit.standard_errors == expected.standard_errors
    assert fit_hmm(y.to(DEVICE), fit.hmm).hmm.transition.device == torch.device(DEVICE)
    assert RecursiveMLE(fit.hmm).update(y.to(DEVICE)).device == torch.device(DEVICE)
