"""Compiled loops, random numbers, threads, and the linear algebra of Markov chains."""
