"""Standard workloads, timed and checked on the devices that are present."""
