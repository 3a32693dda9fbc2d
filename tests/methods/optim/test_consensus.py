import networkx
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st

from support import seeded, tensor
from torchsa import InputError
from torchsa.optim import add_consensus, mixing_weights


@given(st.integers(0, 999))
def test_weights_of_a_graph_are_symmetric_stochastic_and_positive_definite(seed):
    graph = networkx.connected_watts_strogatz_graph(8, 4, 0.5, seed=seed)
    mixing = mixing_weights(graph).to_dense()
    assert torch.equal(mixing, mixing.T) and mixing.sum(0).tolist() == pytest.approx([1] * 8)
    assert torch.linalg.eigvalsh(mixing).min() > 0
    assert torch.equal(mixing > 0, tensor(networkx.to_numpy_array(graph)) + torch.eye(8) > 0)


@pytest.mark.parametrize(("diffusion", "expected"), [(False, [1 - 4, 3]), (True, [-2, 2])])
def test_one_step_by_hand(diffusion, expected):
    x = tensor([0, 4], grad=True)
    add_consensus(
        optimizer := torch.optim.SGD([x], lr=0.5), networkx.path_graph(2), diffusion=diffusion
    )
    x.grad = tensor([8, 0])
    optimizer.step()
    assert x.tolist() == expected


def test_identity_is_the_plain_algorithm():
    xs = [torch.randn(3, 2, generator=seeded(), requires_grad=True) for _ in range(2)]
    optimizers = [torch.optim.Adam([x], lr=0.1) for x in xs]
    add_consensus(optimizers[0], torch.eye(3))
    for x, optimizer in 5 * list(zip(xs, optimizers, strict=True)):
        x.grad = x.detach().sin()
        optimizer.step()
    assert torch.equal(*xs)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (networkx.Graph([(0, 1), (2, 3)]), "disconnected: it has 2 parts, and agent 2"),
        (networkx.DiGraph([(0, 1)]), "undirected"),
        ([[0.5, 0.5], [0.9, 0.1]], "column"),
        (networkx.path_graph(3), "first axis"),
    ],
)
def test_bad_networks(network, message):
    with pytest.raises(InputError, match=message):
        add_consensus(torch.optim.SGD([tensor([0, 0], grad=True)]), network)


def test_node_numbers_are_agent_numbers_and_a_matrix_may_be_sparse():
    path = mixing_weights(networkx.path_graph(3)).to_dense()
    assert torch.equal(mixing_weights(networkx.Graph([(1, 2), (0, 1)])).to_dense(), path)
    assert mixing_weights(networkx.Graph([("b", "c"), ("a", "b")])).to_dense()[0].all()
    torch.testing.assert_close(mixing_weights(scipy.sparse.csr_matrix(path)).to_dense(), path)
