"""Text files, in whichever encoding an editor or a spreadsheet saved them."""

import codecs
import contextlib
import csv
import re
import warnings
from collections.abc import Callable, Iterator
from typing import BinaryIO

from torchsa.core.errors import InputError

_BLOCK = 2**20
"""The most bytes to read at a time. A pipe gives what it has."""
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
LONGEST_LINE = 2**26
"""In characters. Without a limit, a file with no line ends would be held in memory whole."""

_STRAY_BYTE = re.compile("[\udc80-\udcff]")
"""As the handler "surrogateescape" keeps a byte that is not UTF-8."""
_AS_WINDOWS_1252 = {0xDC00 + k: bytes([k]).decode("cp1252", "replace") for k in range(128, 256)}
_WORD = re.compile(r"[^\x00-@\[-`{-\x7f\xa0]+")
_ACCENTED = "[À-ÖØ-öø-ÿŒœŠšŽž]"
_NOT_WESTERN = re.compile(
    rf"{_ACCENTED}{{4}}|^{_ACCENTED}{{2,}}$|[�¤¦¨¬¯¸¶ˆ˜ƒ]|[‰†‡‚‹¢][A-Za-z]"
    rf"|{_ACCENTED}[¡¢£¥§©«±¼½¾¿×÷]|^[^A-Za-z]*[°µ²³¹·´»]{_ACCENTED}"
    rf"|[A-Za-z][¡¿¥£¹¾³][a-zÀ-ÿ]|^{_ACCENTED}[^A-Za-z]$"
)
"""Words that Western text hardly has: mostly accents, or letters run together with signs."""


@contextlib.contextmanager
def errors_in(source: object) -> Iterator[None]:
    """Inside, whatever is wrong with the content is said of `source`, such as a file's name."""
    try:
        yield
    except (InputError, csv.Error) as error:
        raise InputError(f"{source}: {error}") from None


def text_blocks(stream: BinaryIO, goes_on: Callable[[], bool] = lambda: True) -> Iterator[str]:
    """Whole lines as they arrive, each ending in a line feed. A block may be empty.

    Bytes that are not UTF-8 are read as Windows-1252, with a warning if the result looks wrong.
    If `goes_on` says False, the text ends there, without the line that is unfinished.
    """
    read = getattr(stream, "read1", stream.read)
    block = stream.read(4)  # the longest mark or signature
    decoder = _decoder_for(block)
    unfinished = ""
    lines = 0
    may_warn = True
    while True:
        at_end = not block
        try:
            text, unfinished = _whole_lines(unfinished + decoder.decode(block, at_end), at_end)
        except UnicodeError:
            raise InputError("it is not text in UTF-8 or UTF-16; save it as UTF-8") from None
        _check_text(text + unfinished, lines)
        if not text.isascii() and _STRAY_BYTE.search(text):
            may_warn = may_warn and not _warned_of_encoding(text, lines)
            text = text.translate(_AS_WINDOWS_1252)
        lines += text.count("\n")
        yield text
        if at_end:
            return
        size = max(_BLOCK, len(unfinished))  # doubling keeps a long line's cost linear
        block = read(size) if goes_on() else b""
        if not block and not goes_on():
            return


def lines_of(stream: BinaryIO) -> Iterator[str]:
    for text in text_blocks(stream):
        yield from text.split("\n")[:-1]


def _decoder_for(head: bytes) -> codecs.IncrementalDecoder:
    if head.startswith(_ARCHIVE_SIGNATURES):
        raise InputError("it is a workbook or an archive; unpack it, or save it as text (CSV)")
    encoding = _encoding_of(head)
    errors = "surrogateescape" if encoding.startswith("utf-8") else "strict"
    return codecs.getincrementaldecoder(encoding)(errors)


def _encoding_of(head: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    if 0 in head[:2]:  # UTF-16 without a mark: half of an ASCII character is zero
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8"


def _whole_lines(text: str, at_end: bool) -> tuple[str, str]:
    """The whole lines, and the text after them."""
    held = "\r" if text.endswith("\r") and not at_end else ""  # its line feed may follow
    if "\r" in text:
        text = text.removesuffix(held).replace("\r\n", "\n").replace("\r", "\n")
    if at_end and text and not text.endswith("\n"):
        text += "\n"
    end = text.rfind("\n") + 1
    return text[:end], text[end:] + held


def _check_text(text: str, lines_before: int) -> None:
    if "\0" in text:
        row = lines_before + text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"row {row} holds a NUL character; remove it, unless it is not a text file"
        )
    if len(text) > LONGEST_LINE:
        raise InputError("it is not a text file, or has a line of over 64 million characters")


def _warned_of_encoding(text: str, lines_before: int) -> bool:
    """A detector needs far more text than a few labels give, so this only says that it doubts."""
    for word in dict.fromkeys(_WORD.findall(text)):
        if not _STRAY_BYTE.search(word):
            continue
        shown = word.translate(_AS_WINDOWS_1252)
        partly_utf8 = not _STRAY_BYTE.sub("", word).isascii()
        if partly_utf8 or _NOT_WESTERN.search(shown):
            row = lines_before + text.count("\n", 0, text.index(word)) + 1
            warnings.warn(
                f"the file is not UTF-8, and in the encoding Windows-1252 row {row} reads "
                f"{shown[:40]!r}; if that is wrong, save it as UTF-8",
                stacklevel=2,
            )
            return True
    return False
