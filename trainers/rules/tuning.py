"""Finding the parameters of a user's own rule."""

import contextlib
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsa.core.checks import check_size, positive
from torchsa.core.errors import InputError
from torchsa.core.policy import Likeliest, Policy, call_policy
from torchsa.models.adapting import as_problem
from torchsa.models.functions import purity
from torchsa.models.problem import Problem, Score, Unsettled
from torchsa.models.scores.limits import MARGIN, rounding, warn_of_broken
from torchsa.numerics.random import derive_seed, resolve_seed
from torchsa.trainers.blackbox.parameters import Parameters
from torchsa.trainers.rules.direct_search import DirectSearch, Sample

_MOST_PARAMETERS = 100
_FIRST_RUNS = 128
_FIRST_STEPS = 128
_GROWTH = 4
_STAGES = 6
_SCATTERED = 8
"""Points for each parameter that are tried all over the box."""
_OTHER_STARTS = 3
_RIVALS = 4
_NO_DRAWS = "To tune a random policy, make it a module and pass it to train"


@dataclass(frozen=True, kw_only=True, repr=False)
class Tuned(Score):
    """What `tune_rule` found: the rule's `Score`, from runs that played no part in the search."""

    x: Any
    """A dict or an array if `x0` is one, and otherwise a tensor."""
    act: Callable[..., Tensor]
    """``act(observations)``: the rule with these parameters."""
    feasible: bool = field()
    evaluations: int
    stopped: str
    """Why: ``"converged"``, ``"iterations"`` or ``"seconds"``."""

    def facts(self) -> dict[str, str]:
        x = self.x.tolist() if hasattr(self.x, "tolist") else self.x
        search = f"{self.stopped}, after {self.evaluations:,} evaluations"
        return {"x": str(x)} | super().facts() | {"stopped": search}


def tune_rule(
    problem: Any,
    rule: Callable[[Any, Any], Any],
    x0: Any,
    *,
    bounds: Any = None,
    integers: Any = None,
    seed: int | None = 0,
    seconds: float = 20.0,
) -> Tuned:
    """Find the best parameters of a rule such as (s, S), within the problem's limits.

    Every point meets the same random numbers. The search goes on with four times as many of them,
    drawn anew, until they could not show a neighbour to be better.

    Args:
        problem: whatever `train` takes.
        rule: ``rule(observations, x)`` gives the actions, and draws no random numbers. For a
            `FunctionSimulator` it takes one state, and plain numbers.
        x0: where to start: a number, a list, an array, or a dict of named numbers.
        bounds: ``(lower, upper)``, or for a dict a pair by name. The search also starts from
            points all over that box.
        integers: the names or positions of the whole numbers, or True for all.
        seconds: the most time to search for. Scoring comes on top.

    >>> from torchsa.models import problems
    >>> def base_stock(states, x):
    ...     return (x["level"] - states.sum(1)).clamp(0, 15)
    >>> tune_rule(problems.LostSales(), base_stock, {"level": 2}, integers=["level"]).x
    {'level': 16}
    """
    if not callable(rule):
        raise InputError("rule must be a function: rule(observations, x)")
    problem = as_problem(problem)
    parameters = Parameters(x0, bounds, integers)
    check_size(len(parameters.start), "the rule", "Train a module.", _MOST_PARAMETERS)
    seed = resolve_seed(seed)
    family = problem.rule_family(rule, parameters.as_plain(parameters.start))

    def policy_at(x: np.ndarray) -> Likeliest:
        if family is not None:
            return Likeliest(lambda observations: family(observations, x))
        return Likeliest(lambda observations: rule(observations, parameters.as_given(x)))

    _check_draws_nothing(problem, policy_at(parameters.start), seed)
    trials = _Trials(problem, policy_at, time.perf_counter() + positive(seconds, "seconds"))
    with warnings.catch_warnings(action="ignore", category=Unsettled):  # only the answer matters
        x, stopped = _search(parameters, trials, seed)
    if trials.refusals:
        count, reason = len(trials.refusals), trials.refusals[0]
        warnings.warn(f"{count} of the points tried were passed over, since {reason}", stacklevel=2)
    policy = policy_at(x)
    score = problem.judged(problem.evaluate(policy, seed=derive_seed(seed, _STAGES)))
    warn_of_broken(score.verdicts, "loosen them, or give the rule more freedom", stacklevel=2)
    return Tuned(
        **vars(score),
        x=parameters.as_given(x),
        act=problem.controller(policy),
        evaluations=trials.count,
        stopped=stopped,
    )


def _check_draws_nothing(problem: Problem, rule: Likeliest, seed: int) -> None:
    """A state's action is remembered, so a draw would be made only once for each state."""

    def twice(observations: Tensor) -> Any:
        with purity.no_global_draws(f"the rule draws from {{}}. {_NO_DRAWS}"):
            first, again = (call_policy(rule, observations).mode for _ in range(2))
        if not first.equal(again):
            raise InputError(f"the rule gave two actions for one observation. {_NO_DRAWS}")
        return first

    problem.glimpse(Likeliest(twice), seed, steps=4)


def _search(parameters: Parameters, trials: "_Trials", seed: int) -> tuple[np.ndarray, str]:
    """A system that is still drifting gets longer runs, and any other gets more of them.

    Short runs flatter a queue that grows for ever, so on longer ones it meets its old rivals again.
    """
    runs = _FIRST_RUNS
    steps = _FIRST_STEPS
    trials.begin(derive_seed(seed, 0), runs, steps)
    search = _best_of_starts(parameters, trials, seed)
    sure = False
    try:
        for stage in range(1, _STAGES):
            drifted = trials.drifted(search.x)
            if drifted:
                steps *= _GROWTH
            elif sure:
                break
            else:
                runs *= _GROWTH
            trials.begin(derive_seed(seed, stage), runs, steps)
            trials.sample(search.x)
            if drifted:
                points = search.x, *trials.rivals(search.x)
                best = min(points, key=lambda x: trials.sample(x).rank)
                search = search if best is search.x else DirectSearch(parameters, best)
            sure = search.improve(trials.sample) or trials.exact
    except TimeoutError:
        return search.x, "seconds"
    return search.x, "converged" if sure else "iterations"


def _best_of_starts(parameters: Parameters, trials: "_Trials", seed: int) -> DirectSearch:
    """On the first few runs, search from the user's point, and from the best scattered ones."""
    trials.sample(parameters.start)
    searches = [DirectSearch(parameters, parameters.start)]
    with contextlib.suppress(TimeoutError):
        searches[0].improve(trials.sample)
        points = _scattered(parameters, searches[0].x, seed)
        for point in sorted(points, key=lambda point: trials.sample(point).rank)[:_OTHER_STARTS]:
            searches.append(DirectSearch(parameters, point))
            searches[-1].improve(trials.sample)
    return min(searches, key=lambda each: trials.sample(each.x).rank)


def _scattered(parameters: Parameters, found: np.ndarray, seed: int) -> np.ndarray:
    """Sobol points in the box. An open side is closed at some way from the point `found`."""
    count = len(found)
    engine = torch.quasirandom.SobolEngine(count, scramble=True, seed=seed % 2**63)
    shares = engine.draw(_SCATTERED * count, dtype=torch.float64).numpy()
    reach = np.maximum(np.abs(found), np.abs(found - parameters.start))
    lower = np.where(np.isfinite(parameters.lower), parameters.lower, found - reach)
    upper = np.where(np.isfinite(parameters.upper), parameters.upper, found + reach)
    return np.unique(parameters.nearest(lower + shares * (upper - lower)), axis=0)


class _Trials:
    """Simulates each point once in a stage. It raises `TimeoutError` after the `deadline`."""

    def __init__(
        self, problem: Problem, policy_at: Callable[[np.ndarray], Policy], deadline: float
    ) -> None:
        self._problem = problem
        self._policy_at = policy_at
        self._deadline = deadline
        self.exact = problem.exact
        self.count = 0
        self._units: Any = None
        self.refusals: list[InputError] = []
        self._latest: dict[bytes, tuple[bool, tuple[float, float]]] = {}  # drifted, and rank

    def begin(self, seed: int, runs: int, steps: int) -> None:
        self._size = seed, runs, steps
        self._known: dict[bytes, tuple[Sample, bool]] = {}

    def sample(self, x: np.ndarray) -> Sample:
        key = x.tobytes()
        if key not in self._known:
            if self.count and time.perf_counter() > self._deadline:
                raise TimeoutError
            sample, drifted = self._known[key] = self._simulate(x)
            self._latest[key] = drifted, sample.rank
            self.count += 1
        return self._known[key][0]

    def drifted(self, x: np.ndarray) -> bool:
        return self._known[x.tobytes()][1]

    def rivals(self, x: np.ndarray) -> list[np.ndarray]:
        """A few points that cost less, when last tried, than x does now. Steady ones go first."""
        rank = self.sample(x).rank
        cheaper = [key for key, (_, own) in self._latest.items() if own < rank]
        cheaper.sort(key=self._latest.__getitem__)
        return [np.frombuffer(key).copy() for key in cheaper[:_RIVALS]]

    def _simulate(self, x: np.ndarray) -> tuple[Sample, bool]:
        """A point at which the rule leaves the actions' range counts as out of bounds."""
        try:
            runs = self._problem.rough_runs(self._policy_at(x), *self._size)
        except InputError as error:
            if not self._known:
                raise
            self.refusals.append(error.with_traceback(None))
            return Sample(np.zeros(1), np.array([np.inf])), False
        sample = Sample(runs.costs[:, 0].numpy())
        if (limits := self._problem.limits) is not None:
            constraints = runs.costs[:, 1:]
            margins = MARGIN * runs.errors(constraints).numpy()
            excess = (constraints.mean(0) - limits).numpy() - list(map(rounding, limits.tolist()))
            if self._units is None:
                self._units = np.maximum(limits.abs().numpy(), np.abs(excess) + margins)
            sample = Sample(sample.costs, (excess + margins) / self._units, margins / self._units)
        return sample, runs.doubt is not None
