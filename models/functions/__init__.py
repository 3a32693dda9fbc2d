"""Simulators that are plain functions of one system, compiled where numba can."""
