"""Running a simulation: batched from the host in a concrete call, or as one traced loop."""
