"""A simulator that is one plain function."""

import difflib
from collections.abc import Callable
from typing import Any

from torchsa.core.checks import integer
from torchsa.core.errors import InputError
from torchsa.models.functions.prepared import FUNCTIONS
from torchsa.models.functions.system import PlainSystem
from torchsa.models.functions.values.declared import as_declared
from torchsa.models.recorded.system import RecordedSystem
from torchsa.models.simulators.simulation import Simulation

_MEMBERS = [
    *("actions", "parts", "static_features", "data"),
    *("num_actions", "action_size", "action_bounds", "discount", "time_limit", "limits"),
    *("maximize", "markov", "num_states", "observation_names", "action_names", *FUNCTIONS),
]


class FunctionSimulator(Simulation):
    """A system given by one step of it, in ordinary Python. It is compiled if numba can do so.

    Args:
        step: ``step(state, action, rng)`` gives ``(next_state, cost)``, or ``(next_state, cost,
            terminated)``. A state is a number, a tuple, a list, a named tuple, a dict or a NumPy
            array, and may be changed in place. `rng` has the methods of NumPy's `Generator`. A dict
            of named numbers may come last. They are scored, and `limits` can bound them by name.
        start: the first state, or a function of `rng` that gives one.
        members: those of a `Simulation`, such as `discount`. Here ``action_mask(state)`` and
            ``observe(state)`` take one state, and ``duration(state, action, rng)`` gets the same
            random numbers as `step`. There are four more.

    - ``actions``: a `Real`, an `Integer`, a `Choice` or a `MultiBinary`, a tuple or dict of them,
      or a Gymnasium space. `step` gets the same structure, and never a value outside it.
    - ``parts``: how many like parts the system has. An array in the state or the decisions whose
      first axis is that long has an entry for each, and a `Choice` of that count picks one.
    - ``static_features``: a dict of arrays, each with a constant fact for every part.
    - ``data``: `Recorded` series. `step` gets the present row after `rng`. A rule gets a dict of
      the recent rows after the state, and `start` may take one after `rng`.

    A rule for it takes one state, and `act` takes a list of them. With ``actions``, `act` gives a
    list of them as `step` takes them.

    >>> from torchsa.models import Integer
    >>> def step(stock, order, rng):
    ...     left = stock + order - rng.poisson(2)
    ...     return max(left, 0), max(0.2 * left, -3 * left)
    >>> shop = FunctionSimulator(step, start=0, actions=Integer(0, 5))
    >>> round(shop.evaluate(lambda stock: 4 - stock).value, 2)
    0.64
    """

    def __init__(self, step: Callable[..., Any], start: Any, **members: Any) -> None:
        if not callable(step):
            raise InputError("step must be a function: step(state, action, rng)")
        members = {name: value for name, value in members.items() if value is not None}
        for name, value in members.items():
            if name not in _MEMBERS:
                close = difflib.get_close_matches(name, _MEMBERS, 1)
                fix = f"spell it {close[0]}" if close else f"it has {', '.join(_MEMBERS)}"
                raise InputError(f"a simulator has no member {name!r}; {fix}")
            if name in FUNCTIONS and not callable(value):
                raise InputError(f"{name} must be a function of one state, not {value!r}")
            if name in ("time_limit", "num_states", "parts"):
                integer(value, name)
        if "parts" in members or "data" in members:
            members = as_declared(members)
        system = RecordedSystem if "data" in members else PlainSystem
        super().__init__(system(step, start, members))
