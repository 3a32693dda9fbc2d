"""Comparing policies and rules, and tuning a rule's parameters."""
