"""Each benchmark's result as data, with its commit and hardware, and the docs' tables from that."""

import json
import os
import pathlib
import platform
import re
import subprocess
from importlib.metadata import version

import torchsa

ROOT = pathlib.Path(__file__).parent.parent
FOLDER = ROOT / "benchmarks" / "results"
PAGE = ROOT / "docs" / "benchmarks.md"
MARKER = re.compile(r"(\n<!-- \w+ -->\n)")


def circumstances():
    processor = re.search(r"model name\s*: (.*)", pathlib.Path("/proc/cpuinfo").read_text())
    commit = subprocess.check_output(["git", "rev-parse", "--short", "HEAD"], cwd=ROOT, text=True)
    return {
        "commit": commit.strip(),
        "version": torchsa.__version__,
        "hardware": f"{processor[1] if processor else platform.machine()}, {os.cpu_count()} cores",
        "software": f"Python {platform.python_version()}, torch {version('torch')}",
    }


def blocks_of(text):
    """A paragraph stays text, and a table becomes its header and its rows."""
    blocks = []
    for block in text.strip().split("\n\n"):
        if block.startswith("|"):
            header, _, *rows = (
                [c.strip() for c in row[1:-1].split("|")] for row in block.split("\n")
            )
            block = {"header": header, "rows": rows}
        blocks.append(block)
    return blocks


def store(name, section, measured):
    content = measured | {"blocks": blocks_of(section)}
    text = json.dumps(content, indent=1, ensure_ascii=False)
    text = re.sub(
        r"\[\n +(\"[^{}]*?\")\n +\]", lambda m: "[" + re.sub(r"\n +", " ", m[1]) + "]", text
    )
    (FOLDER / f"{name}.json").write_text(text + "\n", "utf-8")


def load(name):
    return json.loads((FOLDER / f"{name}.json").read_text("utf-8"))


def section(name):
    def shown(block):
        if isinstance(block, str):
            return block
        lines = [block["header"], ["---"] * len(block["header"]), *block["rows"]]
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    found = load(name)
    footer = "*torchsa {version} at `{commit}`. {hardware}. {software}.*".format(**found)
    return "\n\n".join([*map(shown, found["blocks"]), footer]) + "\n"


def pages():
    """The text of each page that has results. A section runs from its marker to the next."""
    texts = {page: page.read_text("utf-8") for page in sorted(PAGE.parent.glob("*.md"))}
    for file in sorted(FOLDER.glob("*.json")):
        marker = f"\n<!-- {file.stem} -->\n"
        if not any(marker in text for text in texts.values()):
            texts[PAGE] += marker
    for page, text in texts.items():
        head, *parts = MARKER.split(text)
        if parts:
            yield page, head + "".join(marker + section(marker.split()[1]) for marker in parts[::2])


def write():
    for page, text in pages():
        page.write_text(text, "utf-8")
