"""A tree policy as the text of a Python function, which imports nothing."""

from collections.abc import Iterator

import numpy as np

from torchsa.models.functions.values.groups import Group
from torchsa.models.functions.values.layouts import Layout
from torchsa.models.problem import Problem
from torchsa.trainers.shipping.forms import Identifiers, shape_of
from torchsa.trainers.shipping.tree_policy import Decider, Entry, TreePolicy
from torchsa.trainers.shipping.trees import Leaf, Split, Tree

_RESERVED = "rule state rows min max round sum list int float getattr"
_INDENT = "    "


def code_of(problem: Problem, policy: TreePolicy) -> str:
    writer = _Writer(policy)
    deciders = policy.deciders
    first = deciders[0]
    layout = problem.layouts[1] if problem.layouts else None
    is_lone = len(deciders) == 1 and _assembled(layout, iter("x"), problem) == "x"
    if is_lone and first.low is None and first.high is None:
        body = list(writer.tree(first.tree, first.entry, "return"))
    else:
        targets = [writer.identifier(decider.entry.name) for decider in deciders]
        body = []
        for decider, target in zip(deciders, targets, strict=True):
            body += writer.decider(decider, target)
        body.append(f"return {_assembled(layout, iter(targets), problem)}")
    arguments = "state" if problem.data is None else "state, rows"
    lines = (_INDENT + line for line in [*writer.readings(), *body])
    return "\n".join([f"def rule({arguments}):", *lines, ""])


def _assembled(layout: Layout | None, names: Iterator[str], problem: Problem) -> str:
    """The action in the form that a rule gives it, from the names of its numbers."""
    if layout is None:
        listed = ", ".join(names)
        return listed if isinstance(problem.num_actions, int) else f"[{listed}]"
    if isinstance(layout, Group):
        parts = [_assembled(part, names, problem) for part in layout.parts]
        if layout.container is not dict:
            return f"({', '.join(parts)}{',' * (len(parts) == 1)})"
        pairs = zip(layout.keys, parts, strict=True)
        return "{" + ", ".join(f"{key!r}: {part}" for key, part in pairs) + "}"
    cells = np.array([next(names) for _ in range(layout.size)]).reshape(shape_of(layout))
    return str(cells.tolist()).replace("'", "")


class _Writer:
    def __init__(self, policy: TreePolicy) -> None:
        self._features = policy.features
        self.identifier = Identifiers(_RESERVED)
        self._names: dict[int, str] = {}

    def readings(self) -> Iterator[str]:
        """Of the features that have been used."""
        for feature, name in sorted(self._names.items()):
            if name != self._features[feature].source:
                yield f"{name} = {self._features[feature].source}"

    def _name(self, index: int) -> str:
        if index not in self._names:
            name, source, *_ = self._features[index]
            self._names[index] = name if name == source == "state" else self.identifier(name)
        return self._names[index]

    def decider(self, decider: Decider, target: str) -> Iterator[str]:
        yield from self.tree(decider.tree, decider.entry, f"{target} =")
        for bound, side in (decider.low, "max"), (decider.high, "min"):
            if bound is not None:
                yield f"{target} = {side}({target}, {self._leaf(bound, decider.entry)})"

    def tree(self, tree: Tree, entry: Entry, lead: str) -> Iterator[str]:
        """One chain of if and elif, for as long as the upper sides go on splitting."""
        keyword = "if"
        while isinstance(tree, Split):
            while isinstance(tree.below, Split) and tree.below.feature == tree.feature:
                inner = tree.below
                tree = inner._replace(above=tree._replace(below=inner.above))
            name = self._name(tree.feature)
            is_flag = self._features[tree.feature].equals is not None
            test = f"not {name}" if is_flag else f"{name} <= {_number(tree.threshold)}"
            yield f"{keyword} {test}:"
            yield from (_INDENT + line for line in self.tree(tree.below, entry, lead))
            tree, keyword = tree.above, "elif"
        if keyword == "elif":
            yield "else:"
        yield f"{_INDENT * (keyword == 'elif')}{lead} {self._leaf(tree, entry)}"

    def _leaf(self, leaf: Leaf, entry: Entry) -> str:
        line = _number(leaf.intercept)
        if not leaf.slopes:
            return repr(entry.values[int(leaf.intercept)]) if entry.values else line
        for feature, slope in leaf.slopes:
            factor = "" if abs(slope) == 1 else f"{_number(abs(slope))} * "
            line += f" {'-' if slope < 0 else '+'} {factor}{self._name(feature)}"
        line = f"round({line})" if entry.whole else line
        return f"min(max({line}, {_number(leaf.low)}), {_number(leaf.high)})"


def _number(value: float) -> str:
    return repr(int(value) if value % 1 == 0 else float(value))
