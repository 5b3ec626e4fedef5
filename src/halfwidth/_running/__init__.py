"""Layer 4: running work in batches, on threads and devices, with progress and checkpoints."""
