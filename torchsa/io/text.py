"""Text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
from collections.abc import Iterator
from typing import BinaryIO

from torchsa.core.errors import InputError

_BLOCK = 2**16
"""Bytes to read at a time: what a pipe holds."""
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_ARCHIVE_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
"""How zip files (.xlsx among them), .xls files and gzip files begin."""
_LONGEST_LINE = 2**26
"""In characters. Without a limit, a file with no line ends would be held in memory whole."""


def _windows_1252(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252"), error.end


codecs.register_error("torchsa-windows-1252", _windows_1252)


def line_blocks(stream: BinaryIO) -> Iterator[list[str]]:
    """Whole lines with their ends, as they arrive. Bytes that are not UTF-8 are Windows-1252."""
    read = getattr(stream, "read1", stream.read)
    block = stream.read(4)  # the longest mark or signature
    decoder = _decoder_for(block)
    unfinished = ""
    while True:
        at_end = not block
        try:
            text = unfinished + decoder.decode(block, final=at_end)
        except UnicodeError:
            raise InputError(
                "it is not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8"
            ) from None
        if "\0" in text or len(text) > _LONGEST_LINE:
            raise InputError("it is not a text file, or has a line of over 64 million characters")
        lines, unfinished = _split_lines(text, at_end)
        if lines:
            yield lines
        if at_end:
            return
        block = read(max(_BLOCK, len(unfinished)))  # doubling keeps a long line's cost linear


def _decoder_for(head: bytes) -> codecs.IncrementalDecoder:
    if head.startswith(_ARCHIVE_SIGNATURES):
        raise InputError("it is a workbook or an archive; unpack it, or save it as text (CSV)")
    encoding = _encoding_of(head)
    errors = "torchsa-windows-1252" if encoding.startswith("utf-8") else "strict"
    return codecs.getincrementaldecoder(encoding)(errors)


def _encoding_of(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if 0 in head[:2]:  # UTF-16 without a mark: half of an ASCII character is zero
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"


def _split_lines(text: str, at_end: bool) -> tuple[list[str], str]:
    """The whole lines, each ending in a line feed, and the text after them."""
    held = ""
    if text.endswith("\r") and not at_end:  # its line feed may follow
        held = "\r"
    text = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n")
    *lines, unfinished = text.split("\n")
    if at_end and unfinished:
        lines.append(unfinished)
        unfinished = ""
    return [f"{line}\n" for line in lines], unfinished + held
