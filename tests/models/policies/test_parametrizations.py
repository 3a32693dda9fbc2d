import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.utils import parametrize

from support import gradient, random_table, tensor
from torchsa import InputError
from torchsa.models import Exponential, Spherical, TabularPolicy

each_kind = pytest.mark.parametrize("kind", [Exponential, Spherical])
weights = st.lists(st.just(0.0) | st.floats(1e-9, 1), min_size=1, max_size=6).filter(any)


@each_kind
@given(weights=weights, masked=st.booleans())
def test_inverse_round_trip_keeps_zeros(kind, weights, masked):
    row = tensor(weights) / sum(weights)
    module = kind(row > 0 if masked else None)
    free = module.right_inverse(row).requires_grad_()
    torch.testing.assert_close(module(free), row)
    assert gradient(module(free).square().sum(), [free]).isfinite().all()
    if masked:
        moved = module(free + torch.linspace(0, 1, len(free)))
        assert (moved[row == 0] == 0).all() and moved.sum().item() == pytest.approx(1)


@each_kind
def test_registered_on_any_stochastic_matrix(kind):
    layer = torch.nn.Linear(3, 4, dtype=torch.float64)
    layer.weight.data = random_table(0)
    parametrize.register_parametrization(layer, "weight", kind())
    torch.testing.assert_close(layer.weight, random_table(0))
    layer.weight[:, 0].sum().backward()
    torch.optim.SGD(layer.parameters(), lr=0.1).step()
    assert (layer.weight[:, 0] < random_table(0)[:, 0]).all()
    assert layer.weight.sum(1).tolist() == pytest.approx([1] * 4)
    layer.weight = random_table(1)
    torch.testing.assert_close(layer.weight, random_table(1))


@pytest.mark.parametrize("name", ["exponential", "spherical"])
def test_masked_action_has_probability_zero_and_finite_entropy(name):
    policy = TabularPolicy(1, 3, name, mask=[[True, False, True]])
    distribution = policy(torch.tensor([0]))
    assert distribution.probs[0, 1] == 0
    assert distribution.entropy().item() == pytest.approx(0.693147)
    assert gradient(distribution.entropy().sum(), policy).isfinite().all()


def test_bad_tables_are_refused():
    with pytest.raises(InputError, match="sums to 1.1"):
        TabularPolicy.from_probabilities([[0.5, 0.6]])
    with pytest.raises(InputError, match="masked"):
        TabularPolicy.from_probabilities([[0.5, 0.5]], mask=[[1, 0]])
    with pytest.raises(InputError, match="limit"):
        TabularPolicy(10**9, 10)
