"""Learning a policy: `train`, its recipes, and their steppers."""
