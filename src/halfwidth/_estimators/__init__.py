"""Layer 5: the estimators."""
