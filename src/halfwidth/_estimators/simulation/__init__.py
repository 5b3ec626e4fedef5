"""Estimators that draw from a model, or summarise its draws."""
