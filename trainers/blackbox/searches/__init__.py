"""The searches that `minimize` drives, and their parts."""
