"""Q-learning, from a model, an environment or a log."""
