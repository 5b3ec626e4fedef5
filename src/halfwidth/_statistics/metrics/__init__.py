"""Metrics of a classifier, as scikit-learn defines them, from rows ranked once."""
