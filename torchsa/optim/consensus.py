"""Consensus and diffusion between agents that each run the same optimizer."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsa.core.checks import as_floats, check_rows, to_numpy
from torchsa.core.errors import InputError
from torchsa.core.modes import widened
from torchsa.core.parameters import held_by
from torchsa.io.ranks import Ranks

if TYPE_CHECKING:
    from scipy.sparse import coo_array


def mixing_weights(network: Any) -> Tensor:
    """A checked, sparse, doubly stochastic matrix, from a networkx graph or a matrix.

    A graph gets half of its Metropolis weights, 1 / (1 + the greater degree), on each edge, which
    makes the matrix symmetric and positive definite. If its nodes are 0 to n - 1, node i is agent
    i. Otherwise agents are numbered in the order of its nodes.

    >>> import networkx
    >>> mixing_weights(networkx.path_graph(2)).to_dense().tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """
    from scipy.sparse.csgraph import connected_components

    is_graph = hasattr(network, "is_directed")
    matrix = _metropolis_weights(network) if is_graph else _checked_weights(network)
    parts, label = connected_components(matrix)
    is_identity = not is_graph and parts == len(label)  # agents who are meant to work alone
    if parts > 1 and not is_identity:
        raise InputError(
            f"the graph is disconnected: it has {parts} parts, and agent "
            f"{(label != label[0]).argmax()} cannot hear from agent 0; add edges"
        )
    index = torch.tensor(np.array(matrix.coords)).long()
    values = torch.tensor(matrix.data)
    return torch.sparse_coo_tensor(index, values, matrix.shape, check_invariants=True).coalesce()


def _metropolis_weights(graph: Any) -> "coo_array":
    import networkx  # whoever holds a graph has it
    import scipy.sparse as sp

    if graph.is_directed() or not len(graph):
        raise InputError("the graph must be undirected and have nodes; use graph.to_undirected()")
    numbers = range(len(graph))
    nodes = list(numbers if set(graph) == set(numbers) else graph)
    links = sp.coo_array(networkx.to_scipy_sparse_array(graph, nodes, weight=None))
    not_loop = links.row != links.col
    row = links.row[not_loop]
    column = links.col[not_loop]
    degree = np.bincount(row, minlength=len(graph))
    weights = 0.5 / (1 + np.maximum(degree[row], degree[column]))
    between = sp.coo_array((weights, (row, column)), links.shape)
    return sp.coo_array(between + sp.diags_array(1 - between.sum(1)))


def _checked_weights(matrix: Any) -> "coo_array":
    import scipy.sparse as sp

    if isinstance(matrix, Tensor):
        matrix = matrix.to_dense()
    if not sp.issparse(matrix):
        matrix = to_numpy(as_floats(matrix, "the mixing matrix"))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
        raise InputError(f"the mixing matrix must be square, but has shape {list(matrix.shape)}")
    weights = sp.csr_array(matrix, dtype=np.float64, copy=True)
    weights.eliminate_zeros()
    for rows, name in (weights, "the mixing matrix"), (weights.T, "the mixing matrix's column"):
        lowest = rows.min(1).toarray().ravel()
        check_rows(rows.sum(1), lowest, partial("{}{}".format, name))
    if ((weights > 0) != (weights.T > 0)).nnz or not weights.diagonal().any():
        raise InputError(
            "the mixing matrix must link agents both ways, and keep some weight on its diagonal"
        )
    return sp.coo_array(weights / weights.sum(1)[:, None])


def add_consensus(
    optimizer: Optimizer, network: Any, *, diffusion: bool = False, distributed: bool = False
) -> None:
    """Make each ``optimizer.step()`` θ ← Aθ + εH, where εH is the step it would have taken.

    This is consensus stochastic approximation (Krishnamurthy, 2015), with A the mixing matrix.

    Args:
        network: as for `mixing_weights`.
        diffusion: mix after the step instead, θ ← A(θ + εH), which stays stable at larger steps.
        distributed: each rank of a torchrun job is one agent, and talks only to its neighbours.
            Otherwise the agents are the first axis of every parameter. Sum their losses, and use
            an optimizer that treats each entry alone, such as SGD or Adam.

    >>> x = torch.tensor([0.0, 4.0], requires_grad=True)
    >>> optimizer = torch.optim.SGD([x], lr=0.1)
    >>> add_consensus(optimizer, [[0.75, 0.25], [0.25, 0.75]])
    >>> optimizer.step()
    >>> x.tolist()
    [1.0, 3.0]
    """
    mixing = mixing_weights(network)
    ranks = Ranks(distributed)
    params = held_by(optimizer)
    agents = len(mixing)
    if distributed and ranks.size != agents:
        raise InputError(
            f"the graph has {agents} agents, but there are {ranks.size} ranks; start one for each"
        )
    if not distributed and any(param.shape[:1] != (agents,) for param in params):
        raise InputError(f"every parameter needs a first axis for the {agents} agents")
    own_weights = mixing[ranks.rank].to_dense().tolist()
    pulls: list[Tensor] = []  # Aθ - θ, for each parameter

    @torch.no_grad()
    def measure(*_: object) -> None:
        if distributed:
            pulls[:] = _pulls_between_ranks(params, own_weights, ranks)
        else:
            rows = [widened(param.reshape(agents, -1)) for param in params]
            with torch.autocast(rows[0].device.type, enabled=False):
                pulls[:] = [mixing.to(row) @ row - row for row in rows]

    @torch.no_grad()
    def apply(*_: object) -> None:
        for param, pull in zip(params, pulls, strict=True):
            param += pull.view(param.shape)

    if diffusion:
        optimizer.register_step_post_hook(measure)
    else:
        optimizer.register_step_pre_hook(measure)
    optimizer.register_step_post_hook(apply)


def _pulls_between_ranks(params: list[Tensor], weights: list[float], ranks: Ranks) -> list[Tensor]:
    """Σ_j A_ij (θ_j - θ_i) for this rank i, whose row of A is `weights`."""
    neighbours = [other for other, weight in enumerate(weights) if weight and other != ranks.rank]
    own = torch.cat([param.flatten() for param in params])
    pull = torch.zeros_like(own)
    for other, theirs in zip(neighbours, ranks.exchange(own, neighbours), strict=True):
        pull += weights[other] * (theirs - own)
    return list(pull.split([param.numel() for param in params]))
