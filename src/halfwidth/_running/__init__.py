"""Running work in batches, on threads and devices, with progress and checkpoints."""
