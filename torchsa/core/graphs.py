"""Questions about the graph that autograd has recorded."""

import torch
from torch import Tensor


def leaves(*tensors: Tensor) -> list[Tensor]:
    """The parameters from which autograd says that they were computed, in a repeatable order."""
    found = {tensor: None for tensor in tensors if tensor.is_leaf and tensor.requires_grad}
    nodes = [tensor.grad_fn for tensor in tensors]
    visited = set()
    while nodes:
        node = nodes.pop()
        if node is None or node in visited:
            continue
        visited.add(node)
        nodes += [parent for parent, _ in node.next_functions]
        if hasattr(node, "variable"):
            found[node.variable] = None
    return list(found)


def moves(entries: Tensor, least_slope: float = 0.0) -> bool:
    """Whether any of the entries changes with a parameter. A mask times a weight may not."""
    if not (entries.requires_grad and entries.numel()):
        return False
    weights = torch.linspace(1, 2, entries.numel()).square()  # so that none cancel
    upstream = weights.to(entries).view_as(entries)
    slopes = torch.autograd.grad(
        entries, leaves(entries), upstream, retain_graph=True, materialize_grads=True
    )
    return any((slope.to_dense().abs() > least_slope).any() for slope in slopes)
