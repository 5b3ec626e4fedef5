"""The path for functions of means, and its kernels."""
