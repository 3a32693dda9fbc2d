"""Systems that can be restarted from any state: users' simulators, and POMDPs."""
