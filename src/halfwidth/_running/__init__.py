"""Running work in batches, on threads and devices, with progress and checkpoints."""

import numpy as np

# Until it has freed one large block, glibc hands each batch's arrays back to the system, and
# faulting them in again can double a small job's time. This block is never touched.
np.empty(2**23, np.uint8)
