"""Objectives that give several losses a batch, for any optimizer to descend."""
