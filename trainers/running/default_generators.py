"""The process's own random generators, on which a user's loop may draw without naming them."""

import random
from typing import Any

import numpy as np
import torch

from torchsa.io import storage


class DefaultGenerators:
    """Those of torch, NumPy and Python. Only one that has moved since this was made is saved."""

    def __init__(self) -> None:
        self._first = _states()

    def state_dict(self) -> dict[str, Any]:
        return {
            name: state
            for name, state in _states().items()
            if name not in self._first or not _same(state, self._first[name])
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, saved in state.items():
            self._first.pop(name, None)
            if name == "python":
                random.setstate(saved)
            elif name == "numpy":
                np.random.set_state(storage.with_arrays(saved))
            elif name == "cpu":
                torch.set_rng_state(saved)
            elif torch.cuda.is_available():
                torch.cuda.set_rng_state(saved)


def _states() -> dict[str, Any]:
    states = {"cpu": torch.get_rng_state(), "python": random.getstate()}
    states["numpy"] = storage.plain(np.random.get_state(legacy=False))
    if torch.cuda.is_initialized():
        states["cuda"] = torch.cuda.get_rng_state()
    return states


def _same(first: Any, second: Any) -> bool:
    if isinstance(first, dict):
        return all(_same(item, second.get(key)) for key, item in first.items())
    return first.equal(second) if isinstance(first, torch.Tensor) else first == second
