"""How reading recorded data, and learning from them, grow with the file."""

import pathlib
import tempfile
import time

import numpy as np
import pyarrow as pa
import pyarrow.csv
from harness import in_new_process, resident, table

from torchsa.models import FunctionSimulator, Real, Recorded
from torchsa.trainers import train

WEEKS = 200


def step(stock, order, rng, week):
    net = stock + order - week.units
    return max(net, 0.0), max(net, -9 * net)


def _write(file, rows):
    rng = np.random.default_rng(0)
    product, week = np.divmod(np.arange(rows), WEEKS)
    units = rng.poisson(rng.lognormal(3, 1.5, rows // WEEKS)[product])
    pyarrow.csv.write_csv(pa.table({"product": product, "week": week, "units": units}), file)


def _learn(data, batches):
    model = FunctionSimulator(step, 0.0, actions=Real(0, 1e6), data=data)
    return train(model, iterations=batches)


def _measure(file):
    _learn(Recorded({"units": np.ones(WEEKS, int) * 2}), 1)  # compiles
    before, began = resident("VmRSS"), time.perf_counter()
    data = Recorded(file, id_column="product", time_column="week")
    read = time.perf_counter()
    _learn(data, 100)
    return read - began, time.perf_counter() - read, round(resident("VmHWM") - before)


def recorded_rows():
    """Ten times the recorded data.

    A CSV file with a row for each of 200 weeks of each product, on two cores. `train` has 100
    batches, one check on the validation periods, and its scores on the others. Memory is the most
    that the process grew.
    """
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        file = pathlib.Path(folder) / "sales.csv"
        for count in 10**6, 10**7:
            _write(file, count)
            rows.append([count, *in_new_process(_measure, file)[0]])
    return table(["rows", "seconds to read", "seconds in `train`", "MB"], rows)


BENCHMARKS = [recorded_rows]
