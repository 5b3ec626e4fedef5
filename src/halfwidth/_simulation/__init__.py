"""Output analysis: intervals for a mean, and simulations run to a target precision."""
