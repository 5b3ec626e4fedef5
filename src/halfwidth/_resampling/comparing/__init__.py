"""Experiments: each arm set against the control."""
