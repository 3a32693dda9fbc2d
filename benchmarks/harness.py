"""Timing and memory, measured the same way for torchsa and for its peers."""

import multiprocessing
import os
import pathlib
import statistics
import time
from concurrent.futures import ProcessPoolExecutor


def seconds(*functions, repeats=9):
    """Each function's median time, after one warm-up call. They take turns, to share any noise."""
    times = [[] for _ in functions]
    for _ in range(repeats + 1):
        for function, record in zip(functions, times, strict=True):
            began = time.perf_counter()
            function()
            record.append(time.perf_counter() - began)
    return [statistics.median(record[1:]) for record in times]


def in_new_process(function, *arguments):
    """The function's result, and the peak resident megabytes of a process that only ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function, *arguments):
    return function(*arguments), resident("VmHWM")


def resident(key):
    """Megabytes: VmRSS now, or VmHWM at the peak. getrusage would count the parent too."""
    status = pathlib.Path("/proc/self/status").read_text()
    return int(status.split(f"{key}:")[1].split()[0]) * 1024 / 1e6


def two_at_a_time(function, jobs, prepare=None):
    """The results by job, from two processes that are each held to a core of their own."""
    context = multiprocessing.get_context("spawn")
    cores = context.SimpleQueue()
    for core in (2 * sorted(os.sched_getaffinity(0)))[:2]:
        cores.put(core)
    with ProcessPoolExecutor(2, context, _take_a_core, (cores, prepare)) as pool:
        return dict(zip(jobs, pool.map(function, jobs), strict=True))


def _take_a_core(cores, prepare):
    import torch

    os.sched_setaffinity(0, {cores.get()})
    torch.set_num_threads(1)
    if prepare is not None:
        prepare()


def table(header, rows):
    def cell(value):
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)
