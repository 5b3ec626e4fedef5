"""Built-in statistics of arrays that are already on an accelerator, and stay there."""
