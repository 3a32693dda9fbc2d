"""What ``torchsa hmm`` prints: a table to publish, and the same as JSON."""

import math
from typing import TYPE_CHECKING, Any

from torchsa.trainers.cli import output

if TYPE_CHECKING:
    from torchsa.models.hmm.model import HMM
    from torchsa.trainers.series.regimes import Regimes

_MOST_FORECASTS = 10


def regimes_data(regimes: "Regimes") -> dict[str, Any]:
    model = regimes.hmm
    fit = regimes.fit
    data: dict[str, Any] = {
        "states": model.num_states,
        "observations": regimes.observations,
        "log_likelihood": regimes.log_likelihood,
    }
    if fit is not None:
        data |= {"aic": fit.aic, "bic": fit.bic, "converged": fit.converged}
        data["standard_errors"] = fit.standard_errors
    if fit is not None and fit.candidates:
        names = "log_likelihood", "bic", "floored"
        data["candidates"] = [
            {"states": each.hmm.num_states} | {name: getattr(each, name) for name in names}
            for each in fit.candidates
        ]
    moves = model.transition.tolist()
    leaving = [math.fsum(row[:k] + row[k + 1 :]) for k, row in enumerate(moves)]
    return data | {
        "initial": model.initial.tolist(),
        "transition": moves,
        "emission": model.emission.describe(),
        "expected_stay": [1 / chance if chance > 1e-12 else None for chance in leaving],
        "forecast": regimes.forecasts.get(None, regimes.forecasts),
    }


def regimes_text(regimes: "Regimes", data: dict[str, Any]) -> list[str]:
    facts: dict[str, Any] = {"column": ", ".join(data["columns"])}
    for name in "states", "observations", "log_likelihood", "aic", "bic", "converged":
        value = data.get(name)
        facts[name.replace("_", "-")] = f"{value:.3f}" if isinstance(value, float) else value
    parts = [output.facts(facts)]
    if "candidates" in data:
        parts.append(_candidates_table(data))
    table = _estimates_table(regimes, data)
    if data.get("standard_errors"):
        table += "\nStandard errors are in brackets. One on a boundary has none."
    elif regimes.fit is not None:
        table += "\nThe model is too large for standard errors."
    return [*parts, table, _forecast_table(regimes)]


def _candidates_table(data: dict[str, Any]) -> str:
    rows = []
    for each in data["candidates"]:
        remark = "a variance is floored" if each["floored"] else ""
        remark = "chosen" if each["states"] == data["states"] else remark
        rows.append([each["states"], f"{each['log_likelihood']:.3f}", f"{each['bic']:.3f}", remark])
    return output.table(["states", "log-likelihood", "bic", ""], rows)


def _estimates_table(regimes: "Regimes", data: dict[str, Any]) -> str:
    """A column for each state."""
    model = regimes.hmm
    states = range(model.num_states)
    names = data["columns"], regimes.regressors
    unknown = [None] * model.num_states
    errors = data.get("standard_errors")
    emission_errors = model.emission.table(errors["emission"], *names) if errors else {}
    move_errors = errors["transition"] if errors else [unknown] * model.num_states
    resolution = _resolution(model)
    rows = []
    for name, values in model.emission.table(data["emission"], *names).items():
        pairs = zip(values, emission_errors.get(name, unknown), strict=True)
        rows.append([name, *(_with_error(value, error, resolution) for value, error in pairs)])
    rows.append(["start", *(f"{chance:.4f}" for chance in data["initial"])])
    for to in states:
        cells = ((data["transition"][k][to], move_errors[k][to]) for k in states)
        rows.append([f"to {to}", *(f"{p:.4f}" + f" ({e or 0:.4f})" * bool(e) for p, e in cells)])
    stays = [_stay(stay, move_errors[k][k]) for k, stay in enumerate(data["expected_stay"])]
    return output.table(["", *(f"state {k}" for k in states)], [*rows, ["expected stay", *stays]])


def _stay(rows: float | None, error: float | None) -> str:
    """It is 1 / (1 - p) for the chance p to stay, so its error is p's times its square."""
    if rows is None or (error is None and rows > 1e6):
        return "for good"
    return _with_error(rows, error and error * rows**2, 1.0)


def _forecast_table(regimes: "Regimes") -> str:
    model = regimes.hmm
    resolution = _resolution(model)
    rows = []
    for key, forecast in list(regimes.forecasts.items())[:_MOST_FORECASTS]:
        means = forecast["mean"] if isinstance(forecast["mean"], list) else [forecast["mean"]]
        shown = ["-" if mean is None else output.resolved(mean, resolution) for mean in means]
        chances = (f"{chance:.4f}" for chance in forecast["states"])
        rows.append(["next row" if key is None else f"next of {key}", *chances, ", ".join(shown)])
    header = ["forecast", *(f"state {k}" for k in range(model.num_states)), "mean"]
    hidden = len(regimes.forecasts) - len(rows)
    return output.table(header, rows) + f"\nand {hidden:,} more; --json has all" * bool(hidden)


def _resolution(model: "HMM") -> float:
    """A tenth of the least deviation, or 1 for counts."""
    return min((unit.min().item() / 10 for unit in model.emission.units().values()), default=1.0)


def _with_error(value: float, error: float | None, resolution: float) -> str:
    if error is None:
        return output.resolved(value, resolution)
    return f"{output.resolved(value, min(resolution, error / 10))} ({output.resolved(error, 1, 3)})"
