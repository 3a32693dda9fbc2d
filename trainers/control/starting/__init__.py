"""What `train` does before its first batch."""
