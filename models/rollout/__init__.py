"""Running a policy on a simulator: the one rollout behind paths, phantoms, scores and pictures."""
