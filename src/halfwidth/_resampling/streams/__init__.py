"""The bootstrap of rows that arrive in chunks."""
