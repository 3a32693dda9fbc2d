"""Calling a slow function in several processes. They import torch only if the function does."""

import functools
import gc
import os
import pickle
import random
import secrets
import signal
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cloudpickle
import loky
import numpy as np

from torchsa.core.errors import InputError
from torchsa.trainers.blackbox.calling import Caller

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
_IDLE_SECONDS = 60
"""Workers wait so long for another run, which then need not start them."""

Calls = Sequence[tuple[Any, ...]]


@contextmanager
def workers(caller: Caller, count: int, seeded: bool) -> Iterator[Callable[[Calls], list[Any]]]:
    """Yields a function from the arguments of some calls to their results, in order."""
    threads = str(max(1, loky.cpu_count() // count))
    limits = {name: os.environ.get(name, threads) for name in _THREAD_LIMITS}
    pool = loky.get_reusable_executor(
        count, timeout=_IDLE_SECONDS, initializer=_leave_ctrl_c_to_the_run, env=limits
    )
    with tempfile.TemporaryDirectory(prefix="torchsa-") as folder:
        file = os.path.join(folder, "function")
        with open(file, "wb") as stream:
            pickle.dump((os.getcwd(), sys.path, seeded, _pickled(caller)), stream)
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


def _pickled(caller: Caller) -> bytes:
    """With the present values of the function's globals, which a worker's import would miss."""
    function = getattr(caller.function, "func", caller.function)  # inside a functools.partial
    module = sys.modules.get(getattr(function, "__module__", ""))
    if module and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
        cloudpickle.register_pickle_by_value(module)
        try:
            return cloudpickle.dumps(caller)
        except (pickle.PicklingError, TypeError, ValueError):
            pass  # a global such as a connection, which the import makes anew
        finally:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(caller)
    except (pickle.PicklingError, TypeError, ValueError) as error:
        raise InputError(
            f"the function cannot be sent to workers ({error}); open files, locks and connections "
            "inside it, or leave out workers="
        ) from None


def _leave_ctrl_c_to_the_run() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _call(file: str, *arguments: Any) -> Any:
    return _load(file)(*arguments)


@functools.lru_cache(maxsize=1)
def _load(file: str) -> Caller:
    """A worker reads the function once. The file is this run's own, in a private folder."""
    with open(file, "rb") as stream:
        folder, sys.path[:], seeded, content = pickle.load(stream)
    os.chdir(folder)
    caller = pickle.loads(content)
    if not seeded:
        _reseed_generators()
    return caller


def _reseed_generators() -> None:
    """Or each worker's copy of a generator would repeat the others' noise."""
    torch = sys.modules.get("torch")
    if torch:
        torch.manual_seed(secrets.randbits(63))
    for item in gc.get_objects():
        kind = type(item)
        if issubclass(kind, np.random.BitGenerator):
            item.state = kind().state
        elif issubclass(kind, random.Random):
            if kind is random.Random:  # a subclass seeds itself in its own way
                item.seed()
        elif torch and issubclass(kind, torch.Generator):
            item.seed()
