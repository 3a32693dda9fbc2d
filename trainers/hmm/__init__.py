"""Fitting hidden Markov models. The public names are exported by `torchsa.trainers`."""
