"""The adapters for programs written against `scipy.stats`."""
