"""Fixtures that spare `train` the work that a test does not look at."""

import pytest


@pytest.fixture
def few_phantoms(monkeypatch):
    """`PolicyIteration` gets a fifth of its usual steps in each batch."""
    monkeypatch.setattr("torchsa.trainers.control.recipes.policy_iteration._PHANTOM_STEPS", 40_000)
