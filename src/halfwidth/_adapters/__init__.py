"""Other libraries' interfaces and data."""
