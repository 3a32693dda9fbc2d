"""Whether torchrun started this process. It does not import torch, so any command can ask."""

import os

from torchsa.core.errors import InputError

_NEEDED = ("RANK", "MASTER_ADDR", "MASTER_PORT")


def launched_size() -> int:
    """How many ranks the environment asks for. Joining them needs four variables together."""
    text = os.environ.get("WORLD_SIZE", "").strip() or "1"
    if not text.isdecimal():
        raise InputError(f"WORLD_SIZE is {text!r}, which is no number of processes; unset it")
    missing = [name for name in _NEEDED if not os.environ.get(name, "").strip()]
    if int(text) > 1 and missing:
        raise InputError(
            f"WORLD_SIZE is {text}, but {', '.join(missing)} is not set; start the processes with "
            "torchrun, or unset WORLD_SIZE to run alone"
        )
    return max(1, int(text))


def launched_rank() -> int:
    """0 for a process that runs alone, whatever `RANK` holds."""
    size = launched_size()
    text = os.environ["RANK"].strip() if size > 1 else "0"
    if not text.isdecimal() or int(text) >= size:
        raise InputError(f"RANK is {text!r}, but must be a whole number below WORLD_SIZE, {size}")
    return int(text)
