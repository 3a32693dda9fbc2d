"""Writing TensorBoard's event files."""

import pathlib
import struct
import time
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsa.io.storage import naming

_PICTURE_SIDE = 480
"""In pixels. A small table is enlarged towards this, and a large one shrunk to twice this."""
_LARGEST_CELL = 40
"""In pixels, so that a table of a few cells does not fill the screen."""
_INK = (0.97, 0.81, 0.58)
"""The red, green and blue that a full cell takes out of white, which leaves dark blue."""
_BINS = 30
_PNG_SIZE_OFFSET = 16
"""Where a PNG file states its width and height."""


class Board:
    """Writes in the caller's thread, so that a full disk raises where it can be reported."""

    def __init__(self, folder: pathlib.Path, first_step: int) -> None:
        from tensorboard.compat.proto import event_pb2
        from tensorboard.summary.writer.record_writer import RecordWriter
        from torch.utils.tensorboard import summary

        self._event = event_pb2.Event
        self._summary = summary
        name = f"events.out.tfevents.{time.time_ns() / 1e9:.6f}.torchsa"
        self.file = folder / name
        self._records = RecordWriter(open(self.file, "xb"))  # noqa: SIM115
        self._write(0, file_version="brain.Event:2")
        # This hides whatever a killed run logged after its last checkpoint.
        self._write(first_step, session_log=event_pb2.SessionLog(status=event_pb2.SessionLog.START))

    def scalars(self, step: int, values: Mapping[str, float]) -> None:
        entries = [{"tag": tag, "simple_value": float(value)} for tag, value in values.items()]
        self._write(step, summary={"value": entries})

    def histogram(self, step: int, tag: str, values: Tensor) -> None:
        values = values.detach().cpu().double().flatten()
        values = values[values.isfinite()]
        if len(values):
            self._write(step, summary=self._summary.histogram(tag, values.numpy(), _BINS))

    def hparams(self, step: int, settings: Mapping[str, Any], results: Mapping[str, float]) -> None:
        shown = {
            name: value if isinstance(value, int | float) else str(value)
            for name, value in settings.items()
            if value is not None
        }
        # Without the first, an experiment of its own, TensorBoard lists the settings of all runs.
        for summary in self._summary.hparams(shown, dict(results))[1:]:
            self._write(step, summary=summary)
        self.scalars(step, results)

    def text(self, step: int, tag: str, text: str) -> None:
        """Indented as a code block, so that Markdown and HTML in it stay text."""
        block = "\n".join(f"    {line}" for line in text.splitlines())
        self._write(step, summary=self._summary.text(tag, block))

    def picture(self, step: int, tag: str, table: Tensor) -> None:
        """A matrix of numbers from 0 (white) to 1 (dark blue), resized to be legible."""
        shades = table.detach().cpu().float()[None]
        rows, columns = table.shape
        size = (_pixels(rows), _pixels(columns))
        shades = torch.nn.functional.adaptive_avg_pool2d(shades, size).clamp(0, 1)
        ink = torch.tensor(_INK)[:, None, None]
        self._write(step, summary=self._summary.image(tag, 1 - ink * shades, dataformats="CHW"))

    def image(self, step: int, tag: str, png: bytes) -> None:
        width, height = struct.unpack_from(">II", png, _PNG_SIZE_OFFSET)
        image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png}
        self._write(step, summary={"value": [{"tag": tag, "image": image}]})

    def _write(self, step: int, **content: Any) -> None:
        event = self._event(wall_time=time.time(), step=step, **content)
        with naming(self.file):
            self._records.write(event.SerializeToString())

    def flush(self) -> None:
        with naming(self.file):
            self._records.flush()

    def close(self) -> None:
        with naming(self.file):
            self._records.close()


def _pixels(cells: int) -> int:
    """The length of a picture's side. Unless it is shrunk, each cell has whole pixels."""
    cell = max(1, min(_LARGEST_CELL, _PICTURE_SIDE // cells))
    return min(2 * _PICTURE_SIDE, cells * cell)
