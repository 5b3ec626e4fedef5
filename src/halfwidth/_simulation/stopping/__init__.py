"""When a simulation stops: what it estimates, when it looks, and the rules that it applies."""
