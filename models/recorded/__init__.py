"""Recorded series as a simulator's source of chance, split into training and test."""
