"""From a surrogate loss to a step of the policy."""
