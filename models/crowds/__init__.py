"""Populations of agents. Their public names are exported by `torchsa.models`."""
