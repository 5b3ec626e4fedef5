"""The path for any statistic, which builds or weights each resample."""
