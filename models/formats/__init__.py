"""Files: .pomdp and .npz models, saved modules, and series in CSV."""
