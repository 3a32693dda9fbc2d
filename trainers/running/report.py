"""A run's result as one page, which needs no other file."""

import base64
import html
import pathlib
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from torchsa.io.storage import write_atomically
from torchsa.io.tables import with_error
from torchsa.models.scores.score import limits_text

if TYPE_CHECKING:
    from torchsa.trainers.control.result import Trained

REPORT_FILE = "report.html"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 56em; margin: 2em auto;
       padding: 0 1em }
h1 { font-size: 1.5em; overflow-wrap: anywhere }
h2 { font-size: 1.15em; margin: 1.6em 0 .4em }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2em 1.4em .2em 0; border-bottom: 1px solid #ddd }
section { overflow-x: auto }
img, svg { max-width: 100%; max-height: 36em }
svg text { font-size: 12px; fill: #555 }
.lead { font-size: 1.15em; padding: .6em 1em; background: #eef7ee; border-left: 4px solid #3a8a3a }
.bad { background: #fdeeee; border-color: #c03030 }
.note { color: #666; font-size: .9em }
"""
_NOTES = {
    "Limits": "A limit is broken if it is passed by more than three standard errors. The last "
    "column says what would be gained for each unit by which the limit were loosened.",
    "Learning": "Each batch's figure includes the trials of other actions, so it is noisier than "
    "the result, and often worse.",
}
_WIDTH, _HEIGHT, _EDGE = 720, 240, 60
_MOST_POINTS = 600


def write_report(
    folder: pathlib.Path,
    problem: str,
    result: "Trained",
    picture: bytes | None,
    curve: tuple[Sequence[int], Sequence[float]],
) -> None:
    """`curve` holds some batches' numbers, and their values."""
    sections = {table.title or "Result": table.as_html() for table in result.tables() if table.rows}
    if picture is not None:
        source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
        sections["Policy"] = f'<img alt="What the policy does in each state" src="{source}">'
    if len(curve[0]) > 1:
        sections["Learning"] = _curve(np.array(curve[0]), np.array(curve[1]), result.criterion)
    title = html.escape(f"The policy of {folder.resolve().name}")
    problem = html.escape(problem)
    is_bad = not (result.feasible and result.settled)
    lines = [
        '<!doctype html>\n<html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{title}</title><style>{_STYLE}</style><h1>{title}</h1>",
        f'<p class="lead{" bad" * is_bad}">{html.escape(_summary(result))}</p>',
        f'<p class="note">{problem}. The number after ± is one standard error.</p>',
    ]
    for heading, content in sections.items():
        note = f'<p class="note">{_NOTES[heading]}</p>' if heading in _NOTES else ""
        lines.append(f"<section><h2>{heading}</h2>{content}{note}</section>")
    page = "\n".join([*lines, "</html>\n"])
    write_atomically(folder / REPORT_FILE, page.encode(errors="replace"))


def _summary(result: "Trained") -> str:
    sentences = [f"The policy's {result.criterion} is {result.value_text()}."]
    if (rule := result.start_score) is not None:
        saving = result.saving or 0.0
        amount = with_error(abs(saving), result.saving_error or 0.0)
        share = f", or {abs(saving / rule.value):.1%}" if rule.value else ""
        side = "better" if saving > 0 else "worse"
        sentences.append(
            f"That is {side} than your rule by {amount}{share}."
            if saving
            else "Training found nothing better than your rule."
        )
        if not rule.feasible:
            sentences.append(f"Your rule's limits: {limits_text(rule)}.")
    if any(each.is_past for each in result.verdicts):
        sentences.append(f"The policy's limits: {limits_text(result)}.")
    elif result.verdicts:
        sentences.append("The policy keeps every limit.")
    if result.training_value is not None:
        sentences.append("These figures are of the last periods, which training never saw.")
    if result.doubt:
        sentences.append(f"The figure has no true error bar: {result.doubt}.")
    return " ".join(sentences)


def _curve(batches: np.ndarray, values: np.ndarray, label: str) -> str:
    """As SVG. The scale leaves out the first few batches, if they are far from the rest."""
    pieces = min(len(values), _MOST_POINTS)
    x, y = ([part.mean() for part in np.array_split(each, pieces)] for each in (batches, values))
    low, high = np.quantile(y, [0.05, 0.95], method="nearest")
    low, high = max(min(y), 2 * low - high), min(max(y), 2 * high - low)
    across = np.interp(x, [x[0], x[-1]], [_EDGE, _WIDTH - _EDGE])
    up = np.interp(y, [low, high], [_HEIGHT - _EDGE, _EDGE / 2])
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(across, up, strict=True))
    base = _HEIGHT - _EDGE
    texts = [
        (_EDGE - 6, base, "end", f"{low:.4g}"),
        (_EDGE - 6, _EDGE / 2 + 8, "end", f"{high:.4g}"),
        (_EDGE, base + 18, "middle", f"{batches[0]:,}"),
        (_WIDTH / 2, base + 18, "middle", "batch"),
        (_WIDTH - _EDGE, base + 18, "middle", f"{batches[-1]:,}"),
        (_EDGE, _EDGE / 4, "start", html.escape(label)),
    ]
    return (
        f'<svg viewBox="0 0 {_WIDTH} {base + 30}" role="img" aria-label="The learning curve">'
        f'<path d="M{_EDGE} {_EDGE / 2}V{base}H{_WIDTH - _EDGE}" fill="none" stroke="#999"/>'
        f'<polyline points="{points}" fill="none" stroke="#2a6fb0" stroke-width="1.5"/>'
        + "".join(f'<text x="{a}" y="{b}" text-anchor="{at}">{t}</text>' for a, b, at, t in texts)
        + "</svg>"
    )
