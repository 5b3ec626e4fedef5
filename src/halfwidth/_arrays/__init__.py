"""What lets one formula serve NumPy in a concrete call and JAX under tracing."""
