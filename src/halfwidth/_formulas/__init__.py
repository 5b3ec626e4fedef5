"""Distributions, moments, bounds and simultaneous levels."""
