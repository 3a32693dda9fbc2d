"""Timing and memory, measured the same way for torchsa and for its peers."""

import multiprocessing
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
    result = function(*arguments)
    status = pathlib.Path("/proc/self/status").read_text()  # getrusage would count the parent too
    return result, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def table(header, rows):
    def cell(value):
        if not isinstance(value, float):
            return f"{value:,}" if isinstance(value, int) else str(value)
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(cell, line)) + " |" for line in lines)
