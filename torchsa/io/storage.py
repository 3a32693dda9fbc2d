"""The one file format: tensors and built-in values, versioned, and written atomically."""

import contextlib
import io
import os
import pathlib
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import torch

from torchsa.core.errors import InputError
from torchsa.io.migrations import MIGRATIONS

FORMAT = 3
"""The version that `save` writes. Each earlier one has an entry in `MIGRATIONS`."""
_MOST_GROWTH = 256
"""Entries for each byte of a file. Only tensors that share their memory give more than one."""
MISFIT = (LookupError, RuntimeError, TypeError, AttributeError, ValueError, ArithmeticError)
"""What loading raises on a state that has other parts than it should."""
File = str | os.PathLike[str]


@contextlib.contextmanager
def naming(file: File) -> Iterator[None]:
    """A failed write, as on a full disk, does not say which file it was."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(file)) from None


def write_atomically(file: File, content: bytes | memoryview) -> None:
    """After a crash or a full disk, `file` holds either all that it held or all of `content`."""
    partial = pathlib.Path(f"{os.fspath(file)}.partial")
    try:
        with naming(file):
            with open(partial, "wb") as stream:
                stream.write(content)
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(partial, file)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def save(file: File, kind: str, content: dict[str, Any]) -> None:
    buffer = io.BytesIO()
    torch.save(stamped(content, kind), buffer)
    write_atomically(file, buffer.getbuffer())


def load(file: File, kind: str) -> dict[str, Any]:
    """Read what `save` wrote. Only tensors and built-in values are ever constructed."""
    return migrated(_read(file), kind, str(file))


def stamped(content: dict[str, Any], kind: str) -> dict[str, Any]:
    """A `plain` copy with its format and its kind, as whatever is stored must have."""
    return {"torchsa": FORMAT, "kind": kind, **plain(content)}


def migrated(content: Any, kind: str, source: str) -> dict[str, Any]:
    """Bring what was `stamped` up to the present format, in place. Errors name the `source`."""
    if not isinstance(content, dict) or not isinstance(content.get("torchsa"), int):
        raise InputError(
            f"{source} is damaged or is not a torchsa {kind}; restore it from a copy, or start "
            "again"
        )
    version = content["torchsa"]
    if version > FORMAT:
        raise InputError(
            f"{source} has format {version}, and this torchsa reads up to {FORMAT}; upgrade torchsa"
        )
    if content.get("kind") != kind:
        raise InputError(f"{source} holds a {content.get('kind')}, but a {kind} is needed here")
    for number, migrate in MIGRATIONS.items():
        if version <= number:
            migrate(content)
    return content


def _read(file: File) -> Any:
    """The file's content, or None if it is damaged."""
    with open(file, "rb") as stream:
        try:
            _check_archive(stream)
            stream.seek(0)
            with warnings.catch_warnings(action="ignore"):  # of a damaged pickle's protocol
                content = torch.load(stream, map_location="cpu", weights_only=True)
            _check_content(content, _MOST_GROWTH * os.fstat(stream.fileno()).st_size)
        except Exception:  # zipfile and torch raise almost any kind on a file that is corrupt
            return None
        return content


def _check_content(content: Any, most: int) -> None:
    """A few bytes can describe a list that holds itself, or a vast view of one number."""
    items = [content]
    while items:
        item = items.pop()
        if isinstance(item, torch.Tensor):
            most -= item.numel() if item.layout == torch.strided else 0
        elif isinstance(item, dict | list | tuple):
            most -= len(item)
            items += item.values() if isinstance(item, dict) else item
        if most < 0:
            raise ValueError("it holds far more than its size")


def _check_archive(stream: BinaryIO) -> None:
    """`torch.load` skips the checksums, and would inflate whatever is compressed."""
    with zipfile.ZipFile(stream) as archive:
        if any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist()):
            raise zipfile.BadZipFile("compressed, so its size in memory is unbounded")
        if sum(item.file_size for item in archive.infolist()) > os.fstat(stream.fileno()).st_size:
            raise zipfile.BadZipFile("its members overlap, or are cut short")
        if archive.testzip() is not None:
            raise zipfile.BadZipFile("wrong checksum")


def plain(value: Any) -> Any:
    """The same state in types that load with ``weights_only=True``."""
    if isinstance(value, np.generic):
        return plain(value.item()) if value.dtype != np.longdouble else float(value)
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(plain(item) for item in value)
    if isinstance(value, torch.Tensor):
        return value.cpu()
    if value is None or isinstance(value, bool):
        return value
    for kind in int, float:
        if isinstance(value, kind):  # a subclass, such as an IntEnum, would be pickled by its name
            return kind(value)
    if isinstance(value, str):
        return str.__str__(value)  # an Enum's own would give its name
    raise InputError(
        f"a {type(value).__name__} cannot be saved; keep state in tensors, numbers, strings, "
        "lists and dictionaries"
    )


def with_arrays(value: Any) -> Any:
    """A copy of what `plain` gave, with an array in place of each tensor."""
    if isinstance(value, torch.Tensor):
        return value.numpy().copy()
    if isinstance(value, dict):
        return {key: with_arrays(item) for key, item in value.items()}
    if isinstance(value, list):
        return [with_arrays(item) for item in value]
    return value


def state_of(parts: Mapping[str, Any]) -> dict[str, Any]:
    """Each part is a generator, a tensor, a dictionary, or an object with ``state_dict``."""
    state: dict[str, Any] = {}
    for name, part in parts.items():
        if isinstance(part, torch.Generator):
            state[name] = part.get_state()
        elif isinstance(part, torch.Tensor):
            state[name] = part.detach()
        elif isinstance(part, dict):
            state[name] = part
        else:
            state[name] = part.state_dict()
    return plain(state)


def restore(parts: Mapping[str, Any], state: Mapping[str, Any]) -> None:
    """Put back in place what `state_of` gave."""
    for name, part in parts.items():
        if isinstance(part, torch.Generator):
            part.set_state(state[name])
        elif isinstance(part, torch.Tensor):
            part.data.copy_(state[name])
        elif isinstance(part, dict):
            part.update(state[name])
        else:
            part.load_state_dict(state[name])
