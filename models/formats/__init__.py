"""Files: .pomdp and .npz models, edge lists, and saved modules."""
