"""The work of ``torchsa track``."""

import pathlib
from typing import Any

import numpy as np

from torchsa.core.checks import as_floats, check_finite, number
from torchsa.core.errors import InputError
from torchsa.lms import LMS
from torchsa.models.formats.csv_series import Annotated, Series
from torchsa.trainers.cli import output
from torchsa.trainers.cli.output import Report
from torchsa.trainers.running import plots
from torchsa.trainers.running.run import Run


def track(series: Series, flags: dict[str, Any], folder: pathlib.Path, resume: bool) -> Report:
    if len(series.columns) > 1:
        raise InputError("track follows one --column")
    lms = LMS(1, 1.0)
    rows = Annotated(folder / "track.csv", series, ["estimate", "state"])
    sketch = plots.Sketch()
    now: dict[str, Any] = {"observations": 0, "squares": 0.0}
    with Run(
        folder, {"lms": lms, "rows": rows, "sketch": sketch, "now": now}, flags, resume=resume
    ) as run:
        for step, chunk in zip(run.steps(None), rows.unwritten(), strict=False):
            y = series.numbers(chunk)
            if not step:
                now |= _calibrate(y, flags)
                lms.weight.fill_(y[~np.isnan(y)][0])
            lms.step_size, before = now["step_size"], lms.weight.item()
            estimates = lms.track(y).numpy()
            errors = (y - np.append(before, estimates[:-1]))[~np.isnan(y)]
            states = _nearest(estimates, np.array(now["levels"]))
            sketch.add(y, states, estimates)
            rows.write(chunk.rows, np.column_stack([estimates, states]))
            now["observations"] += len(errors)
            now["squares"] += float(errors @ errors)
            run.log(
                {
                    "track/estimate": estimates[-1],
                    "track/squared_error": errors @ errors / max(1, len(errors)),
                }
            )
        run.save()
    plots.save_png(sketch.figure(series.columns[0], len(now["levels"])), folder / "track.png")
    data = {key: now[key] for key in ("observations", "step_size", "levels")}
    data |= {
        "estimate": lms.weight.item(),
        "prediction_error": (now["squares"] / now["observations"]) ** 0.5,
    }
    files = {"states": str(rows.file), "plot": str(folder / "track.png")}
    shown = {key.replace("_", " "): value for key, value in data.items() if key != "levels"}
    view = {"to view": output.tensorboard_command(folder)}
    parts = [
        output.facts(shown),
        output.table(["state", "level"], enumerate(now["levels"])),
        output.facts(files | view),
    ]
    return Report(data | {"files": files, "logdir": str(folder)}, "\n\n".join(parts))


def _calibrate(y: np.ndarray, flags: dict[str, Any]) -> dict[str, Any]:
    """The step that predicts the first rows best, and levels by k-means on its estimates."""
    seen = y[~np.isnan(y)]
    if len(seen) < 2:
        raise InputError("the column needs at least two numbers among its first rows")

    def follow(step: float) -> np.ndarray:
        return LMS(1, step).track(seen - seen[0]).numpy() + seen[0]

    if flags["step_size"] is None:
        step = min(
            np.geomspace(1e-3, 1, 61).tolist(),
            key=lambda s: np.square(seen[1:] - follow(s)[:-1]).sum(),
        )
    else:
        step = number(flags["step_size"], "--step-size", 0, 1, above=True)
    if flags["levels"]:
        check_finite(as_floats(flags["levels"], "--level"), "--level")
        if flags["states"] not in (None, len(flags["levels"])):
            raise InputError("give one --level for each of the --states")
        return {"step_size": step, "levels": sorted(flags["levels"])}
    estimates, count = follow(step), flags["states"] or 2
    if count > len(seen):
        raise InputError(f"{len(seen)} observations cannot show {count} states; use fewer")
    levels = np.linspace(np.quantile(estimates, 0.02), np.quantile(estimates, 0.98), count)
    for _ in range(50):
        states = _nearest(estimates, levels)
        sizes = np.bincount(states, minlength=count)
        levels = np.sort(
            np.where(sizes, np.bincount(states, estimates, count) / sizes.clip(1), levels)
        )
    return {"step_size": step, "levels": levels.tolist()}


def _nearest(values: np.ndarray, levels: np.ndarray) -> np.ndarray:
    return np.searchsorted((levels[1:] + levels[:-1]) / 2, values)
