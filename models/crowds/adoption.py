"""The spread of a product or an infection, in a well-mixed crowd or on a social network."""

import os
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.checks import MAX_DENSE, as_floats, check_size, number
from torchsa.core.errors import InputError
from torchsa.models.formats.edge_lists import read_edges
from torchsa.numerics.rounding import LOG_OF_ZERO


class Adoption(nn.Module):
    """The SIS epidemic model with degree classes (Pastor-Satorras and Vespignani, 2001).

    It is a rule for `Population`. An agent's state is 2 × its degree class, plus 1 if it adopted.
    The agent adopts by itself with probability `spontaneous`, and otherwise with probability
    `infection` × α × its degree / the greatest degree, where α is the chance that a link leads to
    an adopter. An adopter gives up with probability `recovery`. Each is a number, or one for each
    state of nature, and is a parameter unless it is 0 or 1.

    Args:
        network: a networkx graph, a list of edges, or an edge-list file. Only the degrees matter.
            With None all agents are alike.

    Attributes:
        degrees: of each class.
        shares: of the agents in each class.
    """

    degrees: Tensor
    shares: Tensor

    def __init__(
        self, infection: Any, recovery: Any, spontaneous: Any = 0.0, *, network: Any = None
    ) -> None:
        super().__init__()
        self.logits = nn.ParameterDict()
        given = {"infection": infection, "recovery": recovery, "spontaneous": spontaneous}
        for name, value in given.items():
            chances = [number(p, name, 0, 1) for p in as_floats(value, name).flatten().tolist()]
            logits = torch.tensor(chances, dtype=torch.float64).logit()
            self.logits[name] = nn.Parameter(logits.clamp(LOG_OF_ZERO, -LOG_OF_ZERO))
        lengths = {len(logits) for logits in self.logits.values()} - {1}
        if len(lengths) > 1 or 0 in lengths:
            raise InputError("give each probability once, or once for each state of nature")
        node_degrees = [1] if network is None else _degrees(network)
        degrees, counts = torch.tensor(node_degrees, dtype=torch.float64).unique(return_counts=True)
        most = MAX_DENSE // 2  # each class is two states of a population
        check_size(len(degrees), "the degree classes", "Use a sparser graph.", most)
        self.nodes = None if network is None else len(node_degrees)
        self.register_buffer("degrees", degrees)
        self.register_buffer("shares", counts / counts.sum().double())

    def probabilities(self) -> dict[str, Tensor]:
        return {name: logits.sigmoid() for name, logits in self.logits.items()}

    def start(self, adopted: float) -> Tensor:
        """The fractions when this share of every class has adopted."""
        share = number(adopted, "adopted", 0, 1)
        return torch.stack([(1 - share) * self.shares, share * self.shares], 1).flatten()

    @staticmethod
    def adopted(fractions: Tensor) -> Tensor:
        """The share of all agents who have adopted."""
        return fractions[..., 1::2].sum(-1)

    def forward(self, fractions: Tensor, nature: int = 0) -> Tensor:
        base, slope, weights = self.linear_form(nature)
        return base + (fractions @ weights)[..., None, None] * slope

    def linear_form(self, nature: int) -> tuple[Tensor, Tensor, Tensor]:
        """base, slope and weights, with P = base + (weights · fractions) slope."""
        spontaneous = self._probability("spontaneous", nature)
        infection = self._probability("infection", nature)
        recovery = self._probability("recovery", nature)

        # Each degree class has a 2 × 2 block on the diagonal.
        unaided = torch.stack([1 - spontaneous, spontaneous, recovery, 1 - recovery]).view(2, 2)
        contagion = (1 - spontaneous) * infection * self.degrees / self.degrees.max()
        to_adopted = contagion.new_tensor([[-1, 1], [0, 0]])
        base = torch.kron(torch.eye(len(contagion)).to(contagion), unaided)
        slope = torch.kron(contagion.diag(), to_adopted)

        # α = weights · fractions is the adopters' share of all the links.
        adopter_links = torch.stack([torch.zeros_like(self.degrees), self.degrees], 1).flatten()
        mean_degree = self.degrees @ self.shares
        return base, slope, adopter_links / mean_degree

    def _probability(self, name: str, nature: int) -> Tensor:
        chances = self.logits[name].sigmoid()
        if 1 < len(chances) <= nature:
            raise InputError(f"the rule has no probabilities for state of nature {nature}")
        return chances[nature % len(chances)]  # a single one serves every state


def _degrees(network: Any) -> list[int]:
    """Neighbours, counted once each, whatever the edges' direction."""
    if isinstance(network, str | os.PathLike):
        network = read_edges(network)
    is_graph = hasattr(network, "edges")
    neighbours: dict[Any, set[Any]] = {node: set() for node in network} if is_graph else {}
    try:
        for edge in network.edges if is_graph else network:
            first, second = map(_plain, edge[:2])
            for node, other in (first, second), (second, first):
                neighbours.setdefault(node, set()).update({other} - {node})
    except (TypeError, ValueError):
        raise InputError(
            "network must be a networkx graph, a list of pairs, or a file's name"
        ) from None
    if not any(neighbours.values()):
        raise InputError("the network has no edges between different nodes")
    return list(map(len, neighbours.values()))


def _plain(node: Any) -> Any:
    """A tensor is hashed by its identity, so equal nodes would count as different ones."""
    return node.item() if hasattr(node, "item") else node
