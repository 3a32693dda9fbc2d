"""Policies: tables, networks and Q-factors, and the parametrizations of their probabilities."""
