"""Statistics, each of which tells the kernels as much of its structure as it has."""
