"""Carrying a stored run from a recipe that is retired into the one that succeeds it."""

from typing import Any

State = dict[str, Any]

SUCCESSORS = {"lookahead-1": "lookahead-2", "proximal-1": "proximal-2"}
"""A successor builds the same policy."""
_RENEWED = ("optimizer", "scheduler")


def carry_over(old: State, fresh: State, batches: int) -> State:
    """A learner's `fresh` state, with all of a retired one's that still has a meaning.

    That is the policy and its average, the chains, the critic, the multipliers and the counts of
    steps. The optimizer begins again, at the rate that its scheduler has after so many `batches`.
    """
    if "loss" not in fresh:  # the recipe had handed the run to another learner, which remains
        return old
    state = _overlaid(fresh, old)
    state["loss"] = _overlaid(fresh["loss"], old | {"lookahead": old.get("estimator")})
    state["scheduler"] = fresh["scheduler"] | {"last_epoch": batches, "_step_count": batches + 1}
    averages = old["average"]["values"]
    missing = fresh["average"]["values"][len(averages) :]  # the multipliers, where there are none
    state["average"] = old["average"] | {"values": [*averages, *missing]}
    return state


def _overlaid(fresh: State, old: State) -> State:
    state = fresh | {name: old[name] for name in fresh if name in old and name not in _RENEWED}
    return state | {"clock": {name: old["clock"][name] for name in fresh["clock"]}}
