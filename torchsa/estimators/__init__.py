"""Gradient estimators. Their public names are exported by `torchsa` itself."""
