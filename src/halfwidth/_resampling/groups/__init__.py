"""The bootstrap of each group of rows, as one result."""
