"""Resampling schemes: one file for each way of drawing a resample."""
