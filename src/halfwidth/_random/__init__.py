"""The generator, keys and variates."""
