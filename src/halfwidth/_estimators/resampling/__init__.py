"""Estimators that resample data."""
