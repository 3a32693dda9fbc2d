"""Showing a policy to its owner: as a picture, and as a list of decisions."""
