"""The path for order statistics, and its kernels."""
