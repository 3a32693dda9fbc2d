"""Fixtures that spare `train` the work that a test does not look at."""

import pytest


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr(
        "torchsa.trainers.running.policies.reporting.PolicyReport._draw", lambda *_, **__: None
    )


@pytest.fixture
def rough_scores(monkeypatch):
    """Unless more are asked for, a score has 200 runs of a simulator or 20 live episodes."""
    monkeypatch.setattr("torchsa.models.simulators.scoring._EFFORT", 0)
    monkeypatch.setattr("torchsa.models.gym.environment._EVALUATION_RUNS", 20)


@pytest.fixture
def few_phantoms(monkeypatch):
    """`PolicyIteration` gets a fifth of its usual steps in each batch."""
    monkeypatch.setattr("torchsa.trainers.control.recipes.policy_iteration._PHANTOM_STEPS", 40_000)
