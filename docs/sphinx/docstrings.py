"""A Sphinx extension that reads the library's docstrings, which are plain text, as reST."""

import inspect
import pkgutil
import re
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx

import public

_CODE = re.compile(r"(``.+?``|`[^`]+`)")
_BEFORE_NAPOLEON = 400


def _inherited(name: str) -> list[str]:
    """The docstring that a member has in the nearest of the library's own base classes."""
    owner, _, member = name.rpartition(".")
    for base in public.own_bases(pkgutil.resolve_name(owner)):
        if member in vars(base) and (text := getattr(base, member).__doc__):
            return inspect.cleandoc(text).splitlines()
    return []


def _escaped(line: str) -> str:
    """Outside code, the bars and stars of a formula are no markup."""
    parts = _CODE.split(line)
    parts[::2] = [re.sub(r"([|*])", r"\\\1", part) for part in parts[::2]]
    return re.sub(r"\^(?=`)", r"^\\ ", "".join(parts))  # or code after a ^ is not seen as such


def _as_rest(paragraph: str) -> str:
    if paragraph.startswith(">>>"):
        return f".. rubric:: Example\n\n{paragraph}"
    if paragraph.startswith("    "):  # an equation
        return f"::\n\n{paragraph}"
    return "\n".join(map(_escaped, paragraph.splitlines()))


def _on_docstring(_: Sphinx, what: str, name: str, __: Any, ___: Any, lines: list[str]) -> None:
    if what in ("method", "property") and not any(lines):
        lines[:] = _inherited(name)
    text = "\n".join(lines)
    if text.startswith("Alias for field number"):  # what Python says of a named tuple's field
        text = ""
    if text and what in ("attribute", "property"):
        text = f": {text}"  # or napoleon takes all before a colon for a type
    lines[:] = [*"\n\n".join(map(_as_rest, text.split("\n\n"))).splitlines(), ""]


def _on_epilog(_: Sphinx, __: Any, lines: list[str]) -> None:
    """Keep the columns that --help shows, which sphinx-click gives as a line block."""
    kept = []
    in_block = False
    for line in lines:
        if line.startswith("| ") and not in_block:
            kept += ["::", ""]
        in_block = line.startswith("| ")
        kept.append(f"    {line[2:]}" if in_block else line)
    lines[:] = kept


def _on_doctree(_: Sphinx, tree: nodes.document) -> None:
    """A colon after each argument's name, where Sphinx leaves two hyphens."""
    for text in list(tree.findall(nodes.Text)):
        if text == " -- ":
            text.parent.replace(text, nodes.Text(": "))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-docstring", _on_docstring, priority=_BEFORE_NAPOLEON)
    app.connect("doctree-read", _on_doctree)
    app.connect("sphinx-click-process-epilog", _on_epilog)
