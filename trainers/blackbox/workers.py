"""Calling a slow function in several processes. They import torch only if the function does."""

import copyreg
import functools
import gc
import os
import pathlib
import pickle
import random
import secrets
import shutil
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
import loky
import numpy as np

from torchsa.trainers.blackbox.calling import Caller
from torchsa.trainers.blackbox.sending import packed

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_IDLE_SECONDS = 60
"""Workers wait so long for another run, which then need not start them."""
_DEEPEST = 8
"""How far into untracked containers to look for generators."""

Calls = Sequence[tuple[Any, ...]]


@contextmanager
def workers(caller: Caller, count: int, seeded: bool) -> Iterator[Callable[[Calls], list[Any]]]:
    """Yields a function from the arguments of some calls to their results, in order."""
    threads = str(max(1, loky.cpu_count() // count))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    pool = loky.get_reusable_executor(
        count, timeout=_IDLE_SECONDS, initializer=_begin, initargs=(os.getpid(),), env=limits
    )
    with tempfile.TemporaryDirectory(prefix=f"torchsa-{os.getpid()}-") as folder:
        file = os.path.join(folder, "function")
        with open(file, "wb") as stream:
            pickle.dump((os.getcwd(), sys.path, seeded, packed(caller)), stream)
        try:
            yield functools.partial(_map, pool, file)
        except BaseException:
            pool.shutdown(kill_workers=True)
            raise


def _map(pool: Any, file: str, calls: Calls) -> list[Any]:
    try:
        futures = [pool.submit(_call, file, *arguments) for arguments in calls]
        return [future.result() for future in futures]
    except loky.BrokenProcessPool as error:
        raise ChildProcessError(
            "a worker died, perhaps for lack of memory or in a crash of the function. "
            "With a logdir, --resume (resume=True) carries on from the last checkpoint"
        ) from error


def _begin(parent: int) -> None:
    """A worker leaves Ctrl-C to the run, and ends with it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with, args=[parent], daemon=True).start()


def _end_with(parent: int) -> None:
    """An orphan gets another parent, as a rule process 1."""
    first = os.getppid()
    while os.getppid() == first and (first != 1 or parent == 1):
        time.sleep(0.2)
    for folder in pathlib.Path(tempfile.gettempdir()).glob(f"torchsa-{parent}-*"):
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def _call(file: str, *arguments: Any) -> Any:
    try:
        return _load(file)(*arguments)
    except Exception as error:
        if not _travels(error):  # its class takes other arguments than it keeps
            copyreg.pickle(type(error), lambda e: (_rebuilt, (type(e), e.args), vars(e)))
        if _travels(error):
            raise
        raise RuntimeError(f"{type(error).__name__}: {error}") from error


def _travels(error: Exception) -> bool:
    """Whether the run would get it back. If it cannot be unpickled, that breaks the pool."""
    try:
        return str(pickle.loads(cloudpickle.dumps(error))) == str(error)
    except Exception:
        return False


def _rebuilt(kind: type[Exception], arguments: tuple[Any, ...]) -> Exception:
    return kind.__new__(kind, *arguments)


@functools.lru_cache(maxsize=1)
def _load(file: str) -> Caller:
    """A worker reads the function once. The file is this run's own, in a private folder."""
    with open(file, "rb") as stream:
        folder, sys.path[:], seeded, parcel = pickle.load(stream)
    os.chdir(folder)
    caller = parcel.opened()
    if not seeded:
        _reseed_generators()
    return caller


def _every_object() -> Iterator[Any]:
    """With those that the collector does not track, such as torch's generators."""
    waiting = gc.get_objects()
    for _ in range(_DEEPEST):
        yield from waiting
        waiting = [each for each in gc.get_referents(*waiting) if not gc.is_tracked(each)]


def _reseed_generators() -> None:
    """Or each worker's copy of a generator would repeat the others' noise."""
    torch = sys.modules.get("torch")
    if torch:
        torch.manual_seed(secrets.randbits(63))
    for item in _every_object() if torch else gc.get_objects():
        kind = type(item)
        if issubclass(kind, np.random.BitGenerator):
            item.state = kind().state
        elif issubclass(kind, random.Random):
            if kind is random.Random:  # a subclass seeds itself in its own way
                item.seed()
        elif torch and issubclass(kind, torch.Generator):
            item.seed()
