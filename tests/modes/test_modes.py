"""The battery under each of torch's modes, against its results in plain float32."""

import functools

import pytest
import torch

from battery import (
    ESTIMATORS,
    HOOKS,
    Policy,
    Setting,
    assert_near,
    descend,
    estimate,
    flat,
    looked_ahead,
)
from support import gradient, seeded
from torchsa import InputError, Lookahead, expectation, models

pytestmark = pytest.mark.filterwarnings("error::UserWarning:torchsa", "ignore:.*never met")
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)
each_hook = pytest.mark.parametrize("name", HOOKS)
plain = functools.cache(estimate)


def autocast(dtype=torch.bfloat16):
    return torch.autocast("cpu", dtype)


@each_estimator
def test_float64(name):
    """Its random numbers may be others, so the results agree only to their noise."""
    assert_near(estimate(name, Setting(torch.float64)), plain(name), 0.35)


@each_estimator
def test_bfloat16(name):
    assert_near(estimate(name, Setting(torch.bfloat16)), plain(name), 0.15)


@each_estimator
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(name, dtype):
    assert_near(estimate(name, wrap=autocast(dtype)), plain(name), 0.1)


@each_estimator
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_value_needs_no_gradient(name, mode):
    with mode():
        module, loss = ESTIMATORS[name](Setting())
        value = loss(module)
    assert not value.requires_grad
    assert value.item() == pytest.approx(plain(name)[0].item(), rel=0.05)


@pytest.mark.parametrize("name", ["ScoreFunction, critic", "coupled", "pooled", "Pathwise"])
def test_a_path_from_inference_mode_has_a_gradient(name):
    assert_near(estimate(name, Setting(samples_in_inference_mode=True)), plain(name), 1e-5)


@pytest.mark.slow
@each_estimator
@pytest.mark.parametrize("part", ["network", "loss"])
def test_compiled(name, part):
    torch.compiler.reset()
    compiled = functools.partial(torch.compile, backend="aot_eager")
    wrap = compiled if part == "loss" else lambda loss: lambda module: loss(compiled(module))
    assert_near(estimate(name, wrap=wrap), plain(name), 1e-4)


@pytest.mark.slow
def test_a_compiled_cost_keeps_its_slopes():
    """Once it has had a plain backward pass, a compiled graph refuses a retained one."""
    torch.compiler.reset()
    layers = Setting().layer(9, 8), torch.nn.LayerNorm(8), torch.nn.Tanh(), Setting().layer(8, 1)
    network, logits = torch.nn.Sequential(*layers), torch.zeros(9, requires_grad=True)
    compiled = torch.compile(network, backend="aot_eager", dynamic=True)
    compiled(torch.rand(4, 9, requires_grad=True)).sum().backward()
    law = torch.distributions.Bernoulli(logits=logits)
    losses = [
        expectation(cost, law, generator=seeded(), evaluations=8) for cost in (network, compiled)
    ]
    torch.testing.assert_close(*(gradient(loss.sum(), [logits]) for loss in losses))


@each_estimator
def test_func_grad(name):
    module, loss = ESTIMATORS[name](Setting())

    def of_parameters(params):
        return loss(lambda x: torch.func.functional_call(module, params, (x,)))

    params = {key: param.detach() for key, param in module.named_parameters()}
    if "critic" in name or name in ("SPSA", "KieferWolfowitz"):
        with pytest.raises(InputError, match="cannot run under torch.func"):
            torch.func.grad(of_parameters)(params)
        return
    grads, value = torch.func.grad_and_value(of_parameters)(params)
    assert_near(flat(value, grads.values()), plain(name), 1e-4)


@pytest.mark.parametrize(
    ("setting", "mode"),
    [
        (Setting(torch.float64), torch.enable_grad()),
        (Setting(torch.bfloat16), torch.enable_grad()),
        (Setting(), autocast()),
    ],
)
def test_lookahead(setting, mode):
    with mode:
        moved = looked_ahead(setting)
    expected = looked_ahead(Setting())
    assert (moved - expected).norm() < 0.1 * expected.norm()


def test_lookahead_learns_its_values_in_inference_mode():
    def advantages():
        policy, lookahead = Policy(Setting().layer(6, 6)), Lookahead(5000)
        sampler = models.Simulation(models.problems.QueueingNetwork()).sampler(
            policy, seed=0, chains=32
        )
        return [lookahead(policy, sampler.sample(20)).costs for _ in range(2)]

    torch.testing.assert_close(torch.inference_mode()(advantages)(), advantages())


@each_hook
@pytest.mark.parametrize(
    ("setting", "wrap", "error"),
    [
        (Setting(torch.float64), lambda step: step, 1e-6),
        (Setting(torch.bfloat16), lambda step: step, 0.02),
        (Setting(), autocast(), 0),
        (Setting(), torch.inference_mode(), 0),
        pytest.param(
            Setting(), lambda f: torch.compile(f, backend="aot_eager"), 1e-6, marks=pytest.mark.slow
        ),
    ],
    ids=["float64", "bfloat16", "autocast", "inference", "compiled"],
)
def test_hooks(name, setting, wrap, error):
    torch.compiler.reset()
    torch.testing.assert_close(descend(name, setting, wrap), descend(name), atol=error, rtol=0)
