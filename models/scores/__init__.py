"""Scores: the cost, the named metrics and the limits, each with its error."""
