"""Layer 3: statistics, resampling schemes, kernels and stopping rules."""
