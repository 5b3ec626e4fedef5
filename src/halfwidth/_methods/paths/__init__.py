"""Paths: each pairs a kind of statistic with the fastest exact way to replicate it."""
