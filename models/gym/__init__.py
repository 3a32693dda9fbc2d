"""Gymnasium: live environments, and the tables that some of them publish."""
