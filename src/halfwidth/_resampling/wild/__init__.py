"""Bootstraps of a regression that keep the regressors and disturb the residuals."""
