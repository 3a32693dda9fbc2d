"""Text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
from collections.abc import Iterator
from typing import BinaryIO

from torchsa.core.errors import InputError

_BLOCK = 2**16
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LONGEST_LINE = 2**26


def _windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("torchsa-windows-1252", _windows_1252)


def line_blocks(stream: BinaryIO) -> Iterator[list[str]]:
    """Whole lines with their ends, as they arrive. Bytes that are not UTF-8 are Windows-1252."""
    read = getattr(stream, "read1", stream.read)
    block = stream.read(4)
    if block.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError("it is a workbook or an archive; unpack it, or save it as text (CSV)")
    encoding = next((name for mark, name in _MARKS.items() if block.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in block[:2]:  # UTF-16 without a mark
        encoding = "utf-16-le" if block[0] else "utf-16-be"
    errors = "torchsa-windows-1252" if encoding.startswith("utf-8") else "strict"
    decoder, rest = codecs.getincrementaldecoder(encoding)(errors), ""
    while True:
        try:
            text = rest + decoder.decode(block, final=not block)
        except UnicodeError:
            raise InputError(
                "it is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8"
            ) from None
        if "\0" in text or len(text) > _LONGEST_LINE:
            raise InputError("it is not a text file, or has a line of over 64 million characters")
        held = "\r" if block and text.endswith("\r") else ""  # its line feed may follow
        *lines, rest = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n").split("\n")
        rest += held
        if lines := [f"{line}\n" for line in lines + [rest] * (bool(rest) and not block)]:
            yield lines
        if not block:
            return
        block = read(max(_BLOCK, len(rest)))
