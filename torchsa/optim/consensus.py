"""Consensus and diffusion between agents that each run the same optimizer."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from torchsa.core.checks import as_distributions, check_shape
from torchsa.core.errors import InputError
from torchsa.io.ranks import Ranks


def mixing_weights(network: Any) -> Tensor:
    """A checked, sparse, doubly stochastic matrix, from a networkx graph or a dense matrix.

    A graph gets half of its Metropolis weights, 1 / (1 + the greater degree), on each edge, which
    makes the matrix symmetric and positive definite. Agents are numbered in the order of its nodes.

    >>> import networkx
    >>> mixing_weights(networkx.path_graph(2)).to_dense().tolist()
    [[0.75, 0.25], [0.25, 0.75]]
    """
    import scipy.sparse as sp

    if hasattr(network, "is_directed"):
        import networkx

        if network.is_directed() or not len(network):
            raise InputError(
                "the graph must be undirected and have nodes; use graph.to_undirected()"
            )
        links = sp.coo_array(networkx.to_scipy_sparse_array(network, weight=None))
        row, column = (side[links.row != links.col] for side in (links.row, links.col))
        degree = np.bincount(row, minlength=len(network))
        matrix = sp.coo_array(
            (0.5 / (1 + np.maximum(degree[row], degree[column])), (row, column)), links.shape
        )
        matrix = sp.coo_array(matrix + sp.diags_array(1 - matrix.sum(1)))
    else:
        given = network.to_dense() if isinstance(network, Tensor) else network
        dense = as_distributions(given, "the mixing matrix").detach().cpu().double()
        check_shape(dense, "the mixing matrix", agents=len(dense), neighbours=len(dense))
        as_distributions(dense.T, "the mixing matrix's column")
        if not torch.equal(dense > 0, dense.T > 0) or not dense.diagonal().any():
            raise InputError(
                "the mixing matrix must link agents both ways, and keep some weight on its diagonal"
            )
        matrix = sp.coo_array(dense.numpy())
    parts, label = sp.csgraph.connected_components(matrix)
    if parts > 1 and (hasattr(network, "is_directed") or parts < len(label)):  # A = I is meant
        raise InputError(
            f"the graph is disconnected: it has {parts} parts, and agent "
            f"{(label != label[0]).argmax()} cannot hear from agent 0; add edges"
        )
    index, values = torch.tensor(np.array(matrix.coords)).long(), torch.tensor(matrix.data)
    return torch.sparse_coo_tensor(index, values, matrix.shape, check_invariants=True).coalesce()


def add_consensus(
    optimizer: Optimizer, network: Any, *, diffusion: bool = False, distributed: bool = False
) -> None:
    """Make each ``optimizer.step()`` θ ← Aθ + εH, where εH is the step it would have taken.

    Args:
        network: as for `mixing_weights`.
        diffusion: mix after the step instead, θ ← A(θ + εH), which stays stable at larger steps.
        distributed: each rank of a torchrun job is one agent, and talks only to its neighbours.
            Otherwise the agents are the first axis of every parameter. Sum their losses, and use
            an optimizer that treats each entry alone, such as SGD or Adam.

    >>> x = torch.tensor([0.0, 4.0], requires_grad=True)
    >>> add_consensus(optimizer := torch.optim.SGD([x], lr=0.1), [[0.75, 0.25], [0.25, 0.75]])
    >>> optimizer.step()
    >>> x.tolist()
    [1.0, 3.0]
    """
    mixing, ranks = mixing_weights(network), Ranks(distributed)
    params = [param for group in optimizer.param_groups for param in group["params"]]
    agents = len(mixing)
    if distributed and ranks.size != agents:
        raise InputError(
            f"the graph has {agents} agents, but there are {ranks.size} ranks; start one for each"
        )
    if not distributed and any(param.shape[:1] != (agents,) for param in params):
        raise InputError(f"every parameter needs a first axis for the {agents} agents")
    weights = mixing[ranks.rank].to_dense().tolist()
    neighbours = [other for other, weight in enumerate(weights) if weight and other != ranks.rank]
    pulls: list[Tensor] = []

    @torch.no_grad()
    def measure(*_: object) -> None:
        if distributed:
            own = torch.cat([param.flatten() for param in params])
            pull = torch.zeros_like(own)
            for other, theirs in zip(neighbours, ranks.exchange(own, neighbours), strict=True):
                pull += weights[other] * (theirs - own)
            pulls[:] = pull.split([param.numel() for param in params])
        else:
            rows = [param.reshape(agents, -1) for param in params]
            pulls[:] = [mixing.to(row) @ row - row for row in rows]

    @torch.no_grad()
    def apply(*_: object) -> None:
        for param, pull in zip(params, pulls, strict=True):
            param += pull.view(param.shape)

    (optimizer.register_step_post_hook if diffusion else optimizer.register_step_pre_hook)(measure)
    optimizer.register_step_post_hook(apply)
