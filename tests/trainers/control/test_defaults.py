"""`train` with no other argument, on the benchmarks' problems, under their independent scorers."""

import sys

import pytest

from support import ROOT
from torchsa.models.problems.standard import STANDARD
from torchsa.trainers import train

sys.path.append(str(ROOT / "benchmarks"))
import scorer
import solvable
from exact import Exact

pytestmark = pytest.mark.slow
TARGETS = {
    "lost-sales-2": 0.001,
    "lost-sales-4": 0.001,
    "lost-sales-geometric": 0.002,
    "dual-sourcing": 0.0004,
    "serial": 0.005,
    "five-periods": 0.002,
    "criss-cross-medium": 0.002,
    "criss-cross-heavy": 0.015,
    "six-class": 0.003,
}
SOLVABLE = solvable.TUNED_ON | solvable.HELD_OUT


@pytest.mark.parametrize("name", STANDARD)
@pytest.mark.usefixtures("rough_scores")
def test_a_standard_problem_is_within_its_target(name):
    """The target is for the median seed. So if the first just misses it, two more must meet it."""

    def excess(seed):
        gap, error = scorer.gap(name, train(STANDARD[name].make(), seed=seed).act, share=0.5)
        print(f"{name}, seed {seed}: {gap:.3%} ± {error:.3%}")
        assert error < TARGETS[name]
        return (gap - 2 * error) / TARGETS[name]

    if (first := excess(0)) >= 1:
        assert first < 2 and excess(1) < 1 and excess(2) < 1


@pytest.mark.parametrize("name", SOLVABLE)
@pytest.mark.usefixtures("rough_scores")
def test_a_solvable_problem_is_near_its_optimum(name):
    """The helper is a known weak point."""
    simulator = SOLVABLE[name]
    gap = Exact(simulator).gap(train(simulator).act)
    print(f"{name}: {gap:.3%}")
    assert gap < (0.04 if name == "helper" else 0.01)
