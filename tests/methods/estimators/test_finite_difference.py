import copy
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import assert_mean, gradient, seeded, tensor
from torchsa import SPSA, InputError, KieferWolfowitz, optim

each_kind = pytest.mark.parametrize("kind", [SPSA, KieferWolfowitz])


def bowl(a, b):
    return (a * a).sum((-1, -2)) * b + 3 * a[..., 0, 1] + b * b


@pytest.mark.parametrize("distribution", ["bernoulli", "segmented-uniform", "u-shaped"])
@pytest.mark.slow
def test_spsa_averages_to_the_gradient(distribution):
    def cost(a, b):
        return a.prod(-1) * b + 2 * b * b

    params = [tensor([1.0, -1], grad=True), tensor(1.5, grad=True)]
    options = {"distribution": distribution, "perturbation": 0.01, "batched": True}
    estimator = SPSA(params, directions=20, seed=0, **options)
    assert_mean((gradient(estimator(cost), params) for _ in range(120)), [-1.5, 1.5, 5])


def test_kiefer_wolfowitz_by_hand_with_its_schedule():
    x = tensor([1.0, -2.0], grad=True)
    estimator = KieferWolfowitz([x], perturbation=0.5, exponent=1 / 6)
    for n in range(3):
        size = 0.5 / (n + 1) ** (1 / 6)
        torch.testing.assert_close(
            gradient(estimator(lambda: (x**3).sum()), [x]), 3 * x**2 + size**2
        )


@each_kind
def test_batched_evaluation_gives_the_same(kind):
    params = [tensor([[1.0, 2], [-1, 0.5]]).T.requires_grad_(), tensor(1.5, grad=True)]
    options = {"directions": 3} if kind is SPSA else {}
    one = kind(params, seed=3, **options)(lambda: bowl(*params))
    many = kind(params, seed=3, batched=True, **options)(bowl)
    torch.testing.assert_close(gradient(one, params), gradient(many, params))
    if kind is KieferWolfowitz:
        torch.testing.assert_close(gradient(one, params), gradient(bowl(*params), params))


@each_kind
def test_common_random_numbers_cancel_the_noise(kind):
    x, seeds = tensor([2.0], grad=True), []
    estimator = kind([x], common_random_numbers=True, seed=0)

    def closure(seed):
        seeds.append(seed)
        return x.square().sum() + 100 * torch.randn((), generator=seeded(seed))

    assert [gradient(estimator(closure), [x]).item() for _ in range(2)] == pytest.approx([4, 4])
    assert len(set(seeds)) == 2


@each_kind
def test_probes_and_iterates_stay_in_bounds(kind):
    x, bounds, seen = tensor([0.01, 0.5], grad=True), ([0, 0.5], [1, 0.5]), []
    estimator, optimizer = kind([x], bounds=bounds, seed=0), torch.optim.SGD([x], lr=0.1)
    optim.project_on_box(optimizer, bounds)
    for _ in range(5):
        optimizer.zero_grad()
        estimator(lambda: seen.append(x.tolist()) or x.sqrt().sum()).backward()
        optimizer.step()
    assert x.tolist() == [0, 0.5] and x.grad[1] == 0
    assert all(0 <= a <= 1 and b == 0.5 for a, b in seen)


@each_kind
@pytest.mark.parametrize(
    ("second", "error"), [(lambda: torch.nan, InputError), (lambda: 1 / 0, ZeroDivisionError)]
)
def test_a_failure_restores_the_parameters_bit_for_bit(kind, second, error):
    x = torch.tensor([1e-9, 0.3], requires_grad=True)
    before, calls = x.detach().clone(), iter([lambda: 1.0, second])
    with pytest.raises(error):
        kind([x], seed=0)(lambda: next(calls)())
    assert torch.equal(x, before)


def test_a_perturbation_lost_in_rounding_is_refused():
    x = torch.tensor([1e9], requires_grad=True)
    with pytest.raises(InputError, match="rounding"):
        SPSA([x])(x.sum)


def test_saved_state_carries_on_identically():
    x = tensor([1.0, 2, 3], grad=True)
    first, second = SPSA([x], seed=0), SPSA([x], seed=1)
    for _ in range(4):
        first(x.prod)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    assert torch.equal(gradient(first(x.prod), [x]), gradient(second(x.prod), [x]))


def test_vector_of_costs():
    x = tensor([1.0], grad=True)
    loss = SPSA([x])(lambda: torch.cat([2 * x, -5 * x]))
    assert [gradient(part, [x]).item() for part in loss] == pytest.approx([2, -5])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_ten_million_parameters_need_at_most_two_copies():
    code = """
import torch, torchsa
def peak():
    return int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) * 1024
def steps(x):
    estimator = torchsa.SPSA([x], bounds=(-9, 9))
    for _ in range(2):
        loss = estimator(x.sum)
        x.grad = None
        loss.backward()
steps(torch.zeros(100_000, requires_grad=True))
x = torch.ones(10_000_000, requires_grad=True)
before = peak()
steps(x)
print((peak() - before) / 4e7)
"""
    assert float(subprocess.check_output([sys.executable, "-c", code])) < 2.1


@given(st.lists(st.floats(-50, 50), min_size=1, max_size=6))
def test_simplex_projection_is_the_nearest_distribution(values):
    x = tensor([0.0] * len(values), grad=True)
    optimizer = torch.optim.SGD([x], lr=1)
    optim.project_on_simplex(optimizer)
    x.grad = x.detach() - tensor(values)
    optimizer.step()
    assert x.min() >= 0 and x.sum().item() == pytest.approx(1)
    assert ((torch.eye(len(x)) - x) @ (tensor(values) - x) <= 1e-9).all()  # no vertex is nearer
