"""The paths that rank the rows once, and then only count them for each resample."""
