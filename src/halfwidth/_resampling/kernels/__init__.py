"""The ways to draw replicates, each the fastest exact one for its kind of statistic."""
