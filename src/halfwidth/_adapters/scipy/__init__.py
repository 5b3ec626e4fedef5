"""The adapter for programs written against `scipy.stats.bootstrap`."""
