"""Hidden Markov models. Their public names are exported by `torchsa.models`."""
