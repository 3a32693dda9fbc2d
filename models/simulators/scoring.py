"""Scoring a policy on a simulator, from independent runs that go on for as long as they need.

The runs are independent, so their spread gives a true error bar however slowly each one mixes.
What the error bar cannot show is a bias from stopping too soon. That is what `settled` reports.
"""

import math

import torch
from torch import Tensor

from torchsa.core.errors import InputError
from torchsa.core.objective import Objective
from torchsa.core.policy import Policy
from torchsa.models.scores.runs import Runs, StepSample, ratio_terms
from torchsa.models.simulators.replications import Replications
from torchsa.numerics.random import derive_seed

_EFFORT = 30_000_000
"""Steps, times the numbers in a state, of an evaluation that settles at once."""
_FIRST_CHECK = 1024
_LONGEST_AVERAGE = 2**14
_LONGEST_RUN = 2**15
"""A merely slow run stops at the former. One that drifts, or an episode, gets the latter."""
_FIRST_STRETCH = 16
_NEGLIGIBLE = 1e-4
"""A run is cut once the discount leaves this weight, unless its costs have grown to match."""
_TOLERANCE = 1e-3
"""A bias below this share of the value does not count as unsettled."""
_MOST_CORRELATION = 0.15
_FEW_RUNS = 30
"""An error bar is not true if fewer runs carry the variance, and they are under 1 in 40."""


def usual_runs(objective: Objective, numbers: int, work: float = 1) -> int:
    """The default count of runs, given the `numbers` that a step shows, and its `work`."""
    steps = min(objective.steps_until(_NEGLIGIBLE), objective.time_limit or 2 * _FIRST_CHECK)
    return int(min(max(_EFFORT / steps / work / (16 + numbers), 200), 50_000))


def settled_runs(runs: Replications, kinds: int, at_least: int) -> Runs:
    """Runs that go on until their first `kinds` of columns settle. Any others are only flagged.

    For the long-run average, they take `at_least` so many steps.
    """
    is_average = runs.dynamics.objective.discount is None
    found = _long_run(runs, kinds, at_least) if is_average else _episodes(runs)
    unsettled = _has_heavy_tail(found.costs)
    if not found.doubt and unsettled[:kinds].any():
        doubt = (
            f"a few of the {len(found.costs):,} runs carry nearly all the variance, so the cost "
            "has a heavy tail, or depends on a rare event. Ask for more runs, or bound the cost"
        )
        found = found._replace(doubt=doubt)
    if found.unsettled is not None:
        unsettled |= found.unsettled
    return found._replace(taken=runs.taken, unsettled=unsettled)


def rough_runs(runs: Replications, steps: int) -> Runs:
    """Pilot runs. A long-run average takes so many `steps`, with a `doubt` if they seem too few."""
    if runs.dynamics.objective.discount is not None:
        return _episodes(runs)._replace(doubt=None)
    smooth_window(runs, steps // 4)
    earlier = smooth_window(runs, steps // 4)
    later = smooth_window(runs, steps // 2)
    drifts = _drifts(earlier, later, torch.zeros(()), errors=_errors(3, later.shape[1]))
    slow = drifts.any() or _remembers(earlier, later)
    return Runs((earlier + 2 * later) / 3, None, "too short" if slow else None, steps)


def _long_run(runs: Replications, kinds: int, at_least: int) -> Runs:
    """Double the length until the last half agrees with the quarter before, and has forgotten it.

    The last half is the estimate, and all before it the warm-up.
    """
    smooth_window(runs, _FIRST_CHECK // 4)
    earlier = smooth_window(runs, runs.steps)
    states = [runs.states]
    later = smooth_window(runs, runs.steps)
    while True:
        last_drift = (later - earlier).mean(0)
        states = [states[-1], runs.states]
        earlier = later
        later = smooth_window(runs, runs.steps)
        patient = runs.steps < _LONGEST_AVERAGE
        judged = earlier[:, :kinds], later[:, :kinds], last_drift[:kinds]
        drifts = _drifts(*judged, errors=_errors(2.5 if patient else 3.5, kinds))
        unsure = _remembers(*judged[:2]) or _grows(*states, runs.states)
        if runs.steps < at_least or (patient and unsure):
            continue
        unsettled = _drifts(earlier, later, last_drift, errors=_errors(3.5, len(last_drift)))
        if not drifts.any():
            return Runs(later, steps=runs.steps, unsettled=unsettled)
        if runs.steps >= _LONGEST_RUN or (not patient and _diverges(*judged)):
            kind = int(drifts.byte().argmax())
            before, after = (abs(window[:, kind].mean().item()) for window in (earlier, later))
            doubt = (
                f"the system has not settled in {runs.steps:,} steps: the size of its mean went "
                f"from {before:.4g} to {after:.4g} as the run doubled. It is unstable under this "
                "policy, or mixes very slowly"
            )
            return Runs(later, doubt=doubt, steps=runs.steps, unsettled=unsettled)


def _errors(alone: float, columns: int) -> float:
    """A threshold of `alone` standard errors, corrected for testing so many columns at once."""
    return math.sqrt(alone**2 + 2 * math.log(columns))


def smooth_window(runs: Replications, steps: int) -> Tensor:
    """``[runs, kinds]``: each run's cost per unit of time over its next steps.

    The weights rise and fall smoothly, or a cycle that the window cuts would look like a drift.
    With durations the estimate is a ratio of means, so each run gives its term in the delta method.
    """
    taper = torch.hann_window(steps + 2, periodic=False, dtype=torch.float64)[1:-1].clamp(max=0.5)
    totals = runs.run(steps, taper)
    costs, times = totals[:, :-2], totals[:, -2:-1]
    if not times.any():
        raise InputError("no time passed under this policy; give the steps durations above 0")
    return ratio_terms(costs, times)


def _grows(*states: Tensor) -> bool:
    """Whether an entry moves in proportion to the time, as wear does, and may yet tell."""
    first, second, third = (each.cpu().double().reshape(len(each), -1) for each in states)
    change = third - second
    is_clear = change.mean(0).abs() > 4 * change.std(0) / len(change) ** 0.5
    return bool((is_clear & ((change.mean(0) / (second - first).mean(0) - 2).abs() < 0.5)).any())


def _has_heavy_tail(costs: Tensor) -> Tensor:
    """For each column, whether few runs carry its variance. (Σ d²)² / Σ d⁴ counts them."""
    deviations = (costs - costs.mean(0)) / costs.std(0)
    carriers = deviations.square().sum(0).square() / deviations.pow(4).sum(0)
    matters = costs.std(0) / len(costs) ** 0.5 > _TOLERANCE * costs.abs().mean(0)
    return matters & (carriers < min(_FEW_RUNS, len(costs) / 40))


def _drifts(earlier: Tensor, later: Tensor, last_drift: Tensor, errors: float) -> Tensor:
    """For each kind of cost: the mean has moved by more than noise, and is not dying away."""
    change = later - earlier
    drift = change.mean(0).abs()
    size = later.abs().mean(0)
    noise = errors * change.std(0) / len(change) ** 0.5 + 1e-7 * size
    dying = (drift <= _TOLERANCE * size) & (drift <= last_drift.abs() / 2)
    return (drift > noise) & ~dying


def _diverges(earlier: Tensor, later: Tensor, last_drift: Tensor) -> bool:
    """Whether the drift doubles with the length, as an unstable queue's does."""
    return bool(((later - earlier).mean(0).abs() >= 1.8 * last_drift.abs()).all())


def _remembers(earlier: Tensor, later: Tensor) -> bool:
    """Whether the two windows are correlated, so that a slow drift could hide in the noise."""
    a = earlier - earlier.mean(0)
    b = later - later.mean(0)
    varies = b.std(0) > 1e-7 * later.abs().mean(0)
    correlation = (a * b).sum(0) / (a.norm(dim=0) * b.norm(dim=0))
    limit = max(_MOST_CORRELATION, _errors(3, a.shape[1]) / len(a) ** 0.5)
    return bool((varies & (correlation > limit)).any())


def _episodes(runs: Replications) -> Runs:
    """Each run goes on until it ends, or until what the discount leaves of it cannot matter."""
    objective = runs.dynamics.objective
    if objective.time_limit:
        totals = runs.run(objective.time_limit)
        return Runs(totals[:, :-2], totals[:, -1])
    totals = latest = runs.run(_FIRST_STRETCH)
    while (weight := runs.weights.max().item()) > 0:
        # An end may bring a sum that dwarfs the steps' costs, and so may the first cost of all.
        is_unforeseen = runs.dynamics.terminates or not totals[:, :-2].any()
        still_adds = (latest.abs().sum(0) > _TOLERANCE * totals.abs().sum(0))[:-2].any()
        if weight <= _NEGLIGIBLE ** (3 if is_unforeseen else 1) and not still_adds:
            break
        if runs.steps >= _LONGEST_RUN:
            doubt = (
                f"{runs.weights.count_nonzero():,} of {len(totals):,} episodes were cut after "
                f"{runs.steps:,} steps, and the rest of them still counts. Give a time_limit, or "
                "a lower discount"
            )
            return Runs(totals[:, :-2], doubt=doubt if still_adds or weight > _TOLERANCE else None)
        latest = runs.run(max(_FIRST_STRETCH, runs.steps // 4))
        totals = totals + latest
    return Runs(totals[:, :-2])


def step_sample(runs: Replications, policy: Policy, seed: int) -> StepSample:
    """Single steps, for quantiles: more of those of the scored runs, or those of new episodes."""
    objective = runs.dynamics.objective
    count = len(runs.weights)
    rows = runs.sample_size
    if objective.discount is None:
        return runs.each_step(min(math.ceil(rows / count), runs.steps // 4))
    steps = int(min(runs.steps, objective.time_limit or objective.effective_horizon))
    episodes = min(count, max(_FEW_RUNS, int(rows / min(steps, runs.taken / count))))
    return Replications(runs.dynamics, policy, derive_seed(seed, 1), episodes).each_step(steps)
