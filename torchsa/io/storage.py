"""The one file format: tensors and built-in values, versioned, and written atomically."""

import contextlib
import io
import os
import pathlib
import pickle
import zipfile
from collections.abc import Iterator, Mapping
from typing import Any, BinaryIO

import numpy as np
import torch

from torchsa.core.errors import InputError
from torchsa.io.migrations import MIGRATIONS

FORMAT = 2
"""The version that `save` writes. Each earlier one has an entry in `MIGRATIONS`."""
File = str | os.PathLike[str]

_DAMAGE = (zipfile.BadZipFile, pickle.PickleError, RuntimeError, EOFError, ValueError, OSError)
"""What zipfile and torch raise on a file that is cut short, corrupt, or of another kind."""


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
    torch.save({"torchsa": FORMAT, "kind": kind, **plain(content)}, buffer)
    write_atomically(file, buffer.getbuffer())


def load(file: File, kind: str) -> dict[str, Any]:
    """Read what `save` wrote. Only tensors and built-in values are ever constructed."""
    content = _read(file)
    if not isinstance(content, dict) or not isinstance(content.get("torchsa"), int):
        raise InputError(
            f"{file} is damaged or is not a torchsa {kind}; restore it from a copy, or start again"
        )
    version = content["torchsa"]
    if version > FORMAT:
        raise InputError(
            f"{file} has format {version}, and this torchsa reads up to {FORMAT}; upgrade torchsa"
        )
    if content.get("kind") != kind:
        raise InputError(f"{file} holds a {content.get('kind')}, but a {kind} is needed here")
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
            return torch.load(stream, map_location="cpu", weights_only=True)
        except _DAMAGE:
            return None


def _check_archive(stream: BinaryIO) -> None:
    """`torch.load` skips the checksums, and would inflate whatever is compressed."""
    with zipfile.ZipFile(stream) as archive:
        if any(item.compress_type != zipfile.ZIP_STORED for item in archive.infolist()):
            raise zipfile.BadZipFile("compressed, so its size in memory is unbounded")
        if archive.testzip() is not None:
            raise zipfile.BadZipFile("wrong checksum")


def plain(value: Any) -> Any:
    """The same state in types that load with ``weights_only=True``."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        return torch.tensor(value)
    if isinstance(value, dict):
        return {plain(key): plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [plain(item) for item in value]
    if isinstance(value, tuple):
        return tuple(plain(item) for item in value)
    if value is None or isinstance(value, torch.Tensor | bool | int | float | str):
        return value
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
