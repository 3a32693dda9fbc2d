"""Numba's cache on disk, made safe against upgrades and against damage."""

import contextlib
import hashlib
import logging
import pathlib
import pickle
from collections.abc import Callable, Iterator
from types import CodeType, ModuleType
from typing import Any

from numba import config
from numba.core.caching import FunctionCache, IndexDataCacheFile

_DIGESTS: dict[str, str] = {}
"""Of each file with compiled code, as it was when it was imported."""
_DECORATORS = pathlib.Path(__file__).with_name("compiling.py")


class Cache(FunctionCache):
    """Numba checks only a function's own file. This checks all that it calls, and its constants.

    A cache is only a convenience, so one that cannot be read or written is passed over.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._function = function
        _digest(function.__code__.co_filename)
        _digest(str(_DECORATORS))

    def load_overload(self, signature: Any, context: Any) -> Any:
        """None has numba compile. That is logged, so that a command can say why it is slow."""
        loaded = self._load(signature, context)
        if loaded is None:
            logging.getLogger(__name__).info("compiling %s", self._function.__qualname__)
        return loaded

    def _load(self, signature: Any, context: Any) -> Any:
        try:
            self._choose_files(signature)
            return super().load_overload(signature, context)
        except Exception:  # a damaged pickle can raise anything
            with contextlib.suppress(Exception):
                self.flush()
            return None

    def save_overload(self, signature: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            self._choose_files(signature)
            super().save_overload(signature, data)

    def _choose_files(self, signature: Any) -> None:
        """Each signature has its own. Two processes that numbered shared ones could swap them."""
        arguments = tuple(getattr(signature, "args", signature)), config.BOUNDSCHECK
        name = f"{self._impl.filename_base}.{_hash(repr(arguments).encode())[:12]}"
        parts = {_digest(str(_DECORATORS)), *_dependencies(self._function, set())}
        stamp = _hash("\n".join(sorted(parts)).encode())
        self._cache_file = _Checked(self._cache_path, name, stamp)


class _Checked(IndexDataCacheFile):
    """Machine code is run only if it is whole, and was made from the present source.

    The index cannot vouch for that: it is written first, and names a file that may be older.
    """

    def save(self, key: Any, data: Any) -> None:
        content = self._dump(data)
        super().save(key, (self._seal(key, content), content))

    def load(self, key: Any) -> Any:
        seal, content = super().load(key) or (None, b"")
        return pickle.loads(content) if seal == self._seal(key, content) else None

    def _seal(self, key: Any, content: bytes) -> str:
        return _hash(f"{self._version} {self._source_stamp} {key[1:]}".encode() + content)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _digest(file: str) -> str:
    if file not in _DIGESTS:
        try:
            _DIGESTS[file] = _hash(pathlib.Path(file).read_bytes())
        except OSError:
            _DIGESTS[file] = ""
    return _DIGESTS[file]


def _dependencies(function: Any, visited: set[Any]) -> Iterator[str]:
    """Its file's digest, the values that are frozen into it, and the same for what it calls."""
    if function in visited:
        return
    visited.add(function)
    yield _digest(function.__code__.co_filename)
    names = set(_names(function.__code__))
    scopes = [function.__globals__]
    for name in names:
        value = function.__globals__.get(name)
        if isinstance(value, ModuleType) and value.__name__.startswith("torchsa."):
            scopes.append(vars(value))
    for name, value in ((n, scope[n]) for scope in scopes for n in names if n in scope):
        if hasattr(value, "py_func"):
            yield from _dependencies(value.py_func, visited)
        elif isinstance(value, int | float | str) or getattr(value, "shape", None) == ():
            yield f"{name} = {value!r}"
    for name, value in function.__globals__.items():  # the layouts of its arguments
        if isinstance(value, type) and hasattr(value, "_fields"):
            yield f"{name}{value._fields}"


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
