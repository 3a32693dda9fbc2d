"""A user's states, actions and results, as rows of numbers."""
