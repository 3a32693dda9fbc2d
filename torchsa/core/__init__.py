"""The contracts that the rest is written against: paths, policies, actions and surrogates."""
