"""The spread of a product or an infection, in a well-mixed crowd or on a social network."""

import csv
import itertools
import os
import re
from typing import Any

import torch
from torch import Tensor, nn

from torchsa.core.checks import as_floats, check_size, number
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.io.text import line_blocks

_MOST_CLASSES = 1000
_HEADINGS = re.compile(
    r"(source|target|from|to|src|dst|(node|vertex|user|id)[ _]?[12ab]"
    r"|(from|to)[ _]?node[ _]?(id)?)",
    re.IGNORECASE,
)


class Adoption(nn.Module):
    """A rule for `Population`. An agent's state is 2 × its degree class, plus 1 if it adopted.

    It adopts by itself with probability `spontaneous`, and otherwise with probability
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
            self.logits[name] = nn.Parameter(
                torch.tensor(chances, dtype=torch.float64).logit().clamp(-1e4, 1e4)
            )
        lengths = {len(logits) for logits in self.logits.values()} - {1}
        if len(lengths) > 1 or 0 in lengths:
            raise InputError("give each probability once, or once for each state of nature")
        every = torch.tensor([1] if network is None else _degrees(network), dtype=torch.float64)
        degrees, counts = every.unique(return_counts=True)
        check_size(len(degrees), "the degree classes", "Use a sparser graph.", _MOST_CLASSES)
        self.nodes = None if network is None else len(every)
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
        chances = self.probabilities()
        if any(1 < len(chance) <= nature for chance in chances.values()):
            raise InputError(f"the rule has no probabilities for state of nature {nature}")
        now = {name: chance[nature % len(chance)] for name, chance in chances.items()}
        alone, back = now["spontaneous"], now["recovery"]
        base = torch.stack([1 - alone, alone, back, 1 - back]).view(2, 2)
        pull = (1 - alone) * now["infection"] * self.degrees / self.degrees.max()
        weights = torch.stack([0 * self.degrees, self.degrees], 1).flatten() / (
            self.degrees @ self.shares
        )
        eye, push = torch.eye(len(pull)).to(pull), pull.new_tensor([[-1, 1], [0, 0]])
        return torch.kron(eye, base), torch.kron(pull.diag(), push), weights


def _degrees(network: Any) -> list[int]:
    """Neighbours, counted once each, whatever the edges' direction."""
    import networkx

    if isinstance(network, str | os.PathLike):
        network = _read_edges(network)
    try:
        if not hasattr(network, "edges"):
            network = [tuple(map(_plain, edge[:2])) for edge in network]
        graph = networkx.Graph(network)
    except (networkx.NetworkXError, TypeError):
        raise InputError(
            "network must be a networkx graph, a list of pairs, or a file's name"
        ) from None
    graph.remove_edges_from(list(networkx.selfloop_edges(graph)))
    if not graph.number_of_edges():
        raise InputError("the network has no edges between different nodes")
    return [degree for _, degree in graph.degree]


def _plain(node: Any) -> Any:
    return node.item() if hasattr(node, "item") else node


def _read_edges(file: File) -> list[tuple[str, str]]:
    """Two nodes a line, and anything after them. Comments, a title and a header are passed over."""
    try:
        with open(file, "rb") as stream:
            lines = enumerate(itertools.chain.from_iterable(line_blocks(stream)), 1)
            kept = [
                (n, line.strip())
                for n, line in lines
                if line.strip(' \t\n,;|"') and line.lstrip()[0] not in "#%"
            ]
        separator = next((s for s in "\t;|," if kept and s in kept[-1][1]), " ")
        rows = [(n, _first_two(line, separator)) for n, line in kept]
    except (InputError, csv.Error) as error:
        raise InputError(f"{file}: {error}") from None
    above = [
        k + 1
        for k, (_, row) in enumerate(rows[:10])
        if len(row) == 2 and all(map(_HEADINGS.fullmatch, row))
    ]
    numbered = [all(cell.isdecimal() for cell in row) for _, row in rows]
    if not above and any(numbered[:10]) and all(numbered[numbered.index(True) :]):
        above = [numbered.index(True)]
    rows = rows[above[0] if above else 0 :]
    for line, row in rows:
        if len(row) < 2 or not all(row):
            raise InputError(
                f"{file}: line {line} must hold two nodes; put # before a title or a comment"
            )
    return [(row[0], row[1]) for _, row in rows]


def _first_two(line: str, separator: str) -> list[str]:
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    return [cell.strip() for cell in cells[:2]]
