"""Replicators that wrap other replicators, whatever their kind."""
