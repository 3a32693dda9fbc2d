"""Reading a finite MDP from NumPy's ``.npz`` format."""

import math
import zipfile
from typing import Any

import numpy as np

from torchsa.core.checks import check_size
from torchsa.core.errors import InputError
from torchsa.io.storage import File
from torchsa.io.text import errors_in
from torchsa.models.finite.mdp import FiniteMDP

_OPTIONAL = ("discount", "initial", "terminal", "mask", "constraint_costs", "limits")
_KEYS = ("transitions", "costs", "rewards", *_OPTIONAL)
_HOW = "write it with numpy.savez(file, transitions=..., costs=...)"
_NUMERIC_KINDS = "biuf"
"""NumPy's codes for booleans, signed and unsigned integers, and floats."""


def read_npz(file: File, *, discount: float | None = None) -> FiniteMDP:
    """A problem whose arrays are named as `FiniteMDP`'s arguments. Nothing is ever unpickled.

    `discount` overrides the file's own.
    """
    with errors_in(file):
        arrays = _read_arrays(file)
        if "transitions" not in arrays:
            raise InputError(f"it has no array named transitions; {_HOW}")
        if discount is None and "discount" in arrays:
            if arrays["discount"].size != 1:
                raise InputError("discount must be a single number")
            discount = arrays["discount"].item()
        arrays["discount"] = discount
        return FiniteMDP(**arrays)


def _read_arrays(file: File) -> dict[str, Any]:
    with open(file, "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as archive:
                return _read_members(archive)
        except InputError:
            raise
        except Exception as error:  # zipfile and NumPy raise almost any kind on a corrupt file
            raise InputError(f"it is damaged or is not an .npz file ({error}); {_HOW}") from None


def _read_members(archive: zipfile.ZipFile) -> dict[str, Any]:
    """The arrays by name, whatever the case of their names and the spaces round them."""
    arrays = {}
    for member in archive.namelist():
        name = member.removesuffix(".npy")
        key = name.strip().lower()
        if key not in _KEYS:
            raise InputError(f"unknown array {name!r}; the names are {', '.join(_KEYS)}")
        if key in arrays:
            raise InputError(f"it holds {key} twice; keep one")
        _check_header(archive, member, name)
        with archive.open(member) as stream:
            arrays[key] = np.lib.format.read_array(stream, allow_pickle=False)
    return arrays


def _check_header(archive: zipfile.ZipFile, member: str, name: str) -> None:
    """Refuse an array by its declared type and size, before any memory is taken for it."""
    with archive.open(member) as stream:
        version = np.lib.format.read_magic(stream)
        if version == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if dtype.kind not in _NUMERIC_KINDS:
        raise InputError(f"{name} holds {dtype} values; save it as a plain array of numbers")
    check_size(math.prod(shape), name, "Build the problem in Python, from sparse matrices.")
    if math.prod(shape) * dtype.itemsize > archive.getinfo(member).file_size:
        raise EOFError(f"{name} is cut short")
