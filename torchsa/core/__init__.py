"""The contracts that the rest is written against: paths, policies, objectives, surrogates."""
