"""A Sphinx extension that adds what plain Markdown cannot hold: navigation, and the reference.

The navigation follows the headings and links of index.md. The reference is a page of autodoc's
directives for each section of public.py, written to the ignored folder docs/reference.
"""

import dataclasses
import inspect
import pathlib
import re
from typing import Any

from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

import public

_COMMANDS = """\
Command line
============

.. click:: torchsa.trainers.cli:_commands
   :prog: torchsa
   :nested: full
"""


def _page_name(title: str) -> str:
    return f"reference/{title.lower().replace(' ', '-')}"


def _module(title: str, item: Any) -> str:
    return title if title in public.MODULES else item.__module__


def _fields(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ()))


def _entry(title: str, name: str, item: Any) -> str:
    lines = [f".. currentmodule:: {_module(title, item)}", ""]
    if not inspect.isclass(item):
        return "\n".join([*lines, f".. autofunction:: {name}"])
    lines += [f".. autoclass:: {name}", ""]
    lines += [f"   .. autoattribute:: {field}\n      :no-value:" for field in _fields(item)]
    for key, member in public.members(item).items():
        directive = "autoproperty" if public.is_property(member) else "automethod"
        lines.append(f"   .. {directive}:: {key}")
    return "\n".join(lines)


def _write_reference(app: Sphinx) -> None:
    pages = {"reference/commands": _COMMANDS}
    for title, items in public.sections().items():
        functions_first = sorted(items, key=lambda name: inspect.isclass(items[name]))
        entries = [_entry(title, name, items[name]) for name in functions_first]
        pages[_page_name(title)] = "\n\n".join([f"{title}\n{'=' * len(title)}", *entries])
    for name, text in pages.items():
        file = pathlib.Path(app.srcdir, f"{name}.rst")
        file.parent.mkdir(exist_ok=True)
        file.write_text(text, encoding="utf-8")


def _toctree(pages: list[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["", "```{toctree}", *options, "", *pages, "```", ""])


def _with_navigation(index: str) -> str:
    for section in index.split("\n## ")[1:]:
        caption, _, body = section.partition("\n")
        index += _toctree(re.findall(r"^\| \[.+?\]\(([\w-]+)\.md\)", body, re.MULTILINE), caption)
    return index


def _with_links(overview: str) -> str:
    """In api.md, each heading leads to its page of the reference, and each name to its entry."""
    sections = public.sections()
    parts = overview.split("\n## ")
    for number, part in enumerate(parts):
        title, _, body = part.partition("\n")
        for name, item in sections.get(title, {}).items():
            body = body.replace(f"`{name}`", f"{{py:obj}}`~{_module(title, item)}.{name}`")
        if title == "Command line":
            title = "{doc}`reference/commands`"
        elif title in sections:
            title = f"{{doc}}`{_page_name(title)}`"
        parts[number] = f"{title}\n{body}"
    return "\n## ".join(parts) + _toctree(["reference/commands", *map(_page_name, sections)])


def _on_source(_: Sphinx, page: str, source: list[str]) -> None:
    if page == "index":
        source[0] = _with_navigation(source[0])
    elif page == "api":
        source[0] = _with_links(source[0])


def _check_reference(_: Sphinx, environment: BuildEnvironment) -> None:
    documented = environment.domains.python_domain.objects
    for title, items in public.sections().items():
        for name, item in items.items():
            members = public.members(item) if inspect.isclass(item) else {}
            for key in [name, *(f"{name}.{member}" for member in members)]:
                if f"{_module(title, item)}.{key}" not in documented:
                    logging.getLogger(__name__).warning("%s is missing from the reference", key)


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", _write_reference)
    app.connect("source-read", _on_source)
    app.connect("env-check-consistency", _check_reference)
